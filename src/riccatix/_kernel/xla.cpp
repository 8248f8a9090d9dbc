// The kernel as an XLA custom call.
// The structs below mirror the parts of XLA's C interface that are read, so that building needs
// no JAX. Python registers the handler only for the interface versions that they are known to fit.
#include <cstddef>
#include <cstdint>

#include "cpu.hpp"

namespace riccatix {
namespace {

// Every struct of the interface starts with these two fields.
struct Head {
  size_t size;
  void* extension;
};
struct Version { Head head; int major, minor; };
struct Metadata { size_t size; Version version; uint32_t traits; };
struct Extension { size_t size; int type; void* next; Metadata* metadata; };
struct ErrorRequest { Head head; const char* message; int code; };
struct Api { Head head; Version version; const void* internal; void* (*create_error)(ErrorRequest*); };
struct Buffer { Head head; int dtype; void* data; int64_t rank; int64_t* shape; };
struct Buffers { Head head; int64_t count; int* kinds; Buffer** items; };
struct Scalar { int dtype; void* value; };
struct Attributes { Head head; int64_t count; int* kinds; void* names; Scalar** items; };
struct Frame { Head head; const Api* api; void* context; int stage; Buffers arguments, results; Attributes attributes; };

constexpr int kMetadataExtension = 1, kFloat64 = 12, kResourceExhausted = 8;

int reported_minor_version = 0;

void* handle(Frame* frame) {
  const auto* extension = static_cast<Extension*>(frame->head.extension);
  if (extension && extension->type == kMetadataExtension) {
    extension->metadata->version = {{sizeof(Version), nullptr}, 0, reported_minor_version};
    extension->metadata->traits = 0;
    return nullptr;
  }
  // One attribute holds, a byte each: the flags, which inputs are present, the workers.
  const int64_t settings = *static_cast<int64_t*>(frame->attributes.items[0]->value);
  Buffer* const* results = frame->results.items;
  const int batch_rank = results[0]->rank - 2;
  const Index item = results[0]->dtype == kFloat64 ? 8 : 4;

  Job job{};
  job.flags = (settings & 0xff) | (item == 8 ? kDouble : 0);
  job.rank = job.shape[0] = job.inputs = 1;
  for (int axis = 0; axis < batch_rank; ++axis) job.shape[0] *= results[0]->shape[axis];
  job.states = results[0]->shape[batch_rank];
  job.x = results[0]->data;
  if (!(job.flags & kLyapunov)) {
    job.inputs = job.flags & kGivenG ? job.states : results[1]->shape[batch_rank];
    job.gain = results[1]->data, job.status = static_cast<int*>(results[2]->data);
    job.residual = results[3]->data, job.error = results[4]->data;
  }
  Buffer* const* argument = frame->arguments.items;
  for (int input = 0; input < kInputCount; ++input) {
    if (!(settings >> 8 & 1 << input)) continue;
    const Buffer& buffer = **argument++;
    const Index rows = buffer.shape[batch_rank], columns = buffer.shape[batch_rank + 1];
    job.operands[input] = {static_cast<const char*>(buffer.data), rows * columns == 1, columns * item, item, {rows * columns * item}};
  }
  if (!(run(job, 0, job.shape[0], int(settings >> 16)) & kOutOfMemory)) return nullptr;
  ErrorRequest request{{sizeof(ErrorRequest), nullptr}, "riccatix: no memory for the kernel's workspace", kResourceExhausted};
  return frame->api->create_error(&request);
}

}  // namespace

void* xla_handler(int minor_version) {
  reported_minor_version = minor_version;
  return reinterpret_cast<void*>(handle);
}

}  // namespace riccatix
