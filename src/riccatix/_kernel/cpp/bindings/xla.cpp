// The CPU kernel as an XLA custom call.
//
// It calls Python itself for members that it leaves unsettled. So the compiled program holds no JAX
// callback, and can be cached.
//
// The structs below mirror the parts of XLA's C interface that we read, so that the build needs no
// JAX. Python registers the handler only for the interface versions that they are known to fit.
#include <cstddef>
#include <cstdint>
#include <vector>

#include "cpu.hpp"
#include "subnormals.hpp"

namespace riccatix {
namespace {

// Most structs of the interface start with these two fields.
struct Prefix {
  size_t size;
  void* extension;
};

struct Version {
  Prefix prefix;
  int major, minor;
};

struct Metadata {
  size_t size;
  Version version;
  uint32_t traits;
};

struct Extension {
  size_t size;
  int type;
  void* next;
  Metadata* metadata;
};

struct ErrorRequest {
  Prefix prefix;
  const char* message;
  int code;
};

struct Api {
  Prefix prefix;
  Version version;
  const void* internal;
  void* (*create_error)(ErrorRequest*);
};

struct Buffer {
  Prefix prefix;
  int dtype;
  void* data;
  int64_t rank;
  const long long* shape;
};

struct Buffers {
  Prefix prefix;
  int64_t count;
  int* kinds;
  Buffer** items;
};

struct Text {
  const char* data;
  size_t length;
};

struct Numbers {
  int dtype;
  size_t count;
  const int64_t* data;
};

struct Attributes {
  Prefix prefix;
  int64_t count;
  int* kinds;
  void* names;
  void** items;
};

struct Frame {
  Prefix prefix;
  const Api* api;
  void* context;
  int stage;
  Buffers arguments, results;
  Attributes attributes;
};

constexpr int kMetadataExtension = 1;
constexpr int kResourceExhausted = 8;
constexpr int kInternal = 13;

// The custom call's attributes, which XLA sorts by name, and the numbers in kSettings. xla.py
// writes them.
enum Attribute { kDescription, kSettings };
enum Setting { kWorkers, kOperandBits, kResultBits, kFinishes, kHead };

int reported_minor_version = 0;

void* fail(const Frame* frame, const char* message, int code) {
  ErrorRequest request{{sizeof(ErrorRequest), nullptr}, message, code};
  return frame->api->create_error(&request);
}

int run_kernel(const Frame* frame, const int64_t* settings) {
  Buffer* const* argument = frame->arguments.items;
  Job job = start_job(settings + kHead);
  for (int slot = 0; slot < kSlotCount; ++slot) {
    if (!(settings[kOperandBits] >> slot & 1)) continue;
    const Buffer& buffer = **argument++;
    describe<long long>(job, slot, buffer.data, int(buffer.rank), buffer.shape, nullptr);
  }
  Buffer* const* result = frame->results.items;
  for (int i = 0; i < kMaxResults; ++i) {
    if (settings[kResultBits] >> i & 1) job.results[i] = static_cast<char*>((*result++)->data);
  }
  Index count = 1;
  for (int axis = 0; axis < job.rank; ++axis) count *= job.shape[axis];
  return run(job, 0, count, int(settings[kWorkers]));
}

void* handle(Frame* frame) {
  const auto* extension = static_cast<Extension*>(frame->prefix.extension);
  if (extension && extension->type == kMetadataExtension) {
    extension->metadata->version = {{sizeof(Version), nullptr}, 0, reported_minor_version};
    extension->metadata->traits = 0;
    return nullptr;
  }
  const int64_t* settings = static_cast<Numbers*>(frame->attributes.items[kSettings])->data;
  int summary = kPythonOnly;
  if (settings[kHead] != kPythonOnly) {
    summary = run_kernel(frame, settings);
    if (summary & kOutOfMemory) {
      return fail(frame, "riccatix: no memory for the kernel's workspace", kResourceExhausted);
    }
    if (!settings[kFinishes] || !(summary & kSomeUnsettled)) return nullptr;
  }

  // This is a vector, because a higher derivative has more operands than any job of the kernel.
  std::vector<Span> spans;
  const Buffers* const sides[] = {&frame->arguments, &frame->results};
  for (const Buffers* side : sides) {
    for (int i = 0; i < side->count; ++i) {
      const Buffer& buffer = *side->items[i];
      spans.push_back({buffer.data, buffer.dtype, int(buffer.rank), buffer.shape});
    }
  }
  const KeepSubnormals subnormals;
  const Text& description = *static_cast<Text*>(frame->attributes.items[kDescription]);
  if (call_python(description.data, Index(description.length), spans.data(), int(spans.size()),
                  summary))
    return nullptr;
  return fail(frame, "riccatix: the work on the host failed, as printed above", kInternal);
}

}  // namespace

void* xla_handler(int minor_version) {
  reported_minor_version = minor_version;
  return reinterpret_cast<void*>(handle);
}

}  // namespace riccatix
