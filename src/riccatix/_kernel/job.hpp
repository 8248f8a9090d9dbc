// The description of a batch that the bindings hand to the kernel.
// Every field is eight bytes wide, so that the CUDA launcher can pack it as plain integers.
#pragma once

namespace riccatix {

using Index = long long;

constexpr int kMaxRank = 32;

// The values of riccatix.Status that the kernel can reach.
enum Status { kOk = 0, kInaccurate = 1, kMarginal = 2, kSingular = 4, kNotFinite = 5, kNotConverged = 6 };

enum Flag { kDiscrete = 1, kRefine = 2, kScale = 4, kGivenG = 8, kDouble = 16, kLyapunov = 32 };

// With kGivenG, G stands in the place of B. A Lyapunov equation has only A, Q and E.
enum Input { kA, kB, kQ, kR, kE, kS, kInputCount };

// The bits of a summary. Bit kQ, kR or kB is set if that weight looked asymmetric.
constexpr int kSomeNotOk = 1 << kInputCount;

// Strides are in bytes, and zero along a broadcast axis.
struct Operand {
  const char* data;  // null if absent
  Index is_scalar;   // one number, standing for that multiple of the identity
  Index row_stride, column_stride;
  Index batch_strides[kMaxRank];
};

struct Job {
  Index flags, states, inputs;
  Index rank, shape[kMaxRank];
  Operand operands[kInputCount];
  // The results are contiguous. A Lyapunov job writes only x.
  void *x, *gain;
  int* status;
  void *residual, *error;
};

}  // namespace riccatix
