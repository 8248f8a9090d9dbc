// What the CPU bindings share: the compiled variants, and a job run on several threads.
#pragma once

#include <atomic>

#include "job.hpp"

namespace riccatix {

// Above this order, SIMD along the rows of one equation beats SIMD across equations.
constexpr int kMaxLaneOrder = 40;

// Members are handed to the threads a block at a time.
struct Queue {
  std::atomic<Index> next;
  Index stop, block;
  // Whether the batch is large enough to fill SIMD lanes.
  bool fills_lanes;
};

constexpr int kOutOfMemory = kSomeNotOk << 1;

// Each drains the queue on the calling thread, and returns its summary bits.
int drain_baseline(const Job& job, Queue& queue);
int drain_avx2(const Job& job, Queue& queue);
int drain_avx512(const Job& job, Queue& queue);

// Solves members [start, stop) on at most `workers` threads, and returns the summary bits.
int run(const Job& job, Index start, Index stop, int workers);

// The instruction set in use. `limit` names the widest that may be chosen, or is null.
const char* choose_instruction_set(const char* limit);

// The XLA custom call. It answers XLA's question for its version with `minor_version`.
void* xla_handler(int minor_version);

}  // namespace riccatix
