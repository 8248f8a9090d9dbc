// What the CPU bindings share: the compiled variants, and a job run on several threads.
#pragma once

#include <atomic>
#include <cstring>

#include "../job.hpp"

namespace riccatix {

// Members are handed to the threads a block at a time.
struct Queue {
  Index start, stop, block;
  // How many threads one large equation may use.
  int threads_each;
  // For each member from `start` on, whether it still needs extended precision.
  char* needs_extended;
  std::atomic<Index> next;
};

// Drains the queue on the calling thread, and returns summary bits. kernel_build.py makes them.
using Drain = int(const Job& job, Queue& queue);
Drain drain_baseline_rows, drain_baseline_extended;
Drain drain_avx2_paired, drain_avx2_across, drain_avx2_rows, drain_avx2_extended;
Drain drain_avx2_extended_rows;
Drain drain_avx512_across, drain_avx512_rows, drain_avx512_extended_rows;
Drain drain_mixed_rows;
Drain drain_baseline_across;

// Does members [start, stop) on at most `workers` threads, and returns summary bits.
// The calling thread asks `has_signal` now and then, and all threads stop early if it says yes.
int run(const Job& job, Index start, Index stop, int workers, bool (*has_signal)() = nullptr);

// The instruction set in use. `limit` names the widest that may be chosen, or is null.
const char* choose_instruction_set(const char* limit);

// An array as a binding finds it. The axes before its core axes broadcast.
// Null strides mean that it is contiguous.
template <class Integer>
void describe(Job& job, int slot, const void* data, int rank, const Integer* shape,
              const Integer* strides) {
  Operand& operand = job.operands[slot];
  operand.data = static_cast<const char*>(data);
  const int leading = rank - job.core_count(slot);
  for (Index& size : operand.sizes) size = 1;
  Index contiguous = Index(job.has(kSingle) ? 4 : 8) * job.parts();
  for (int axis = rank - 1; axis >= 0; --axis) {
    const Index stride = strides ? strides[axis] : contiguous;
    contiguous *= shape[axis];
    if (axis >= leading) {
      operand.sizes[kMaxCore - rank + axis] = shape[axis];
      operand.strides[kMaxCore - rank + axis] = stride;
    } else if (shape[axis] != 1) {
      const Index batch_axis = job.rank - leading + axis;
      operand.batch_strides[batch_axis] = stride;
      job.shape[batch_axis] = shape[axis];
    }
  }
}

// A job whose operands are still to be described, from the fields of its `Head`.
inline Job start_job(const void* head) {
  Job job{};
  std::memcpy(static_cast<Head*>(&job), head, sizeof(Head));
  for (Index& size : job.shape) size = 1;
  return job;
}

// The XLA custom call. It answers XLA's question for its version with `minor_version`.
void* xla_handler(int minor_version);

// A contiguous array of XLA's.
struct Span {
  void* data;
  int dtype;
  int rank;
  const long long* shape;
};

// Has Python do or finish the work that `description` names. Returns false if that failed.
bool call_python(const char* description, Index length, const Span* spans, int count, int summary);

}  // namespace riccatix
