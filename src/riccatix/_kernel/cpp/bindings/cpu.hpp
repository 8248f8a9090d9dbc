// Declares what the CPU bindings share: the compiled variants, and running a job on several
// threads.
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

// The entry point of one variant. It works on the calling thread until the queue is empty, and
// returns summary bits. kernel_build.py compiles one such function for each variant.
using Drain = int(const Job& job, Queue& queue);
Drain drain_baseline_rows, drain_baseline_extended;
Drain drain_avx2_paired, drain_avx2_across, drain_avx2_rows, drain_avx2_extended;
Drain drain_avx2_extended_rows;
Drain drain_avx512_across, drain_avx512_rows, drain_avx512_extended_rows;
Drain drain_mixed_rows;
Drain drain_baseline_across;
Drain drain_baseline_dual, drain_baseline_dual_extended, drain_avx2_dual, drain_avx2_dual_extended;

// Runs the members [start, stop) on at most `workers` threads, and returns summary bits. The
// calling thread calls `has_signal` now and then, and all threads stop early if it returns true.
int run(const Job& job, Index start, Index stop, int workers, bool (*has_signal)() = nullptr);

// Chooses the instruction set, and returns its name. `limit` names the widest that may be chosen,
// or is null.
const char* choose_instruction_set(const char* limit);

// Enters an array into a slot of the job. The axes before its core axes broadcast. Null strides
// mean that it is contiguous.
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

// Makes a job from the fields of its `Head`. Its operands are still to be entered by `describe`.
inline Job start_job(const void* head) {
  Job job{};
  std::memcpy(static_cast<Head*>(&job), head, sizeof(Head));
  for (Index& size : job.shape) size = 1;
  return job;
}

// Returns the handler of the XLA custom call. It reports `minor_version` when XLA asks for its
// version.
void* xla_handler(int minor_version);

// One of XLA's buffers, which is contiguous.
struct Span {
  void* data;
  int dtype;
  int rank;
  const long long* shape;
};

// Calls Python to run or to finish the task that `description` names. Returns false if that failed.
bool call_python(const char* description, Index length, const Span* spans, int count, int summary);

}  // namespace riccatix
