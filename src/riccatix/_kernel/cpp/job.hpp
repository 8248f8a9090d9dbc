// A batch of work, as every launcher hands it to the kernel. jobs.py is its Python side.
// Every field is eight bytes wide, so that the CUDA launcher can pack it as plain integers.
#pragma once

#include "constants.hpp"

#ifdef __CUDACC__
// A module has one operation, which uses only some of the shared functions.
#pragma nv_diag_suppress 177
#define RX_INLINE __device__ __forceinline__
// With every call inlined, NVRTC takes minutes.
#define RX_FUNCTION __device__ __noinline__
#define RX_UNROLL _Pragma("unroll")
#define RX_INLINED
#elif defined(RX_CHECKS)
// Under the sanitizers, forced inlining and unrolling take the compiler many minutes.
#define RX_INLINE inline
#define RX_FUNCTION
#define RX_UNROLL
#define RX_INLINED
#else
#define RX_INLINE inline __attribute__((always_inline))
#define RX_FUNCTION __attribute__((noinline))
#define RX_UNROLL _Pragma("GCC unroll 16")
// For a lambda.
#define RX_INLINED __attribute__((always_inline))
#endif

namespace riccatix {

using Index = long long;

// Every job has the matrices of an equation, and some have its solution and a change of either.
// A tangent job has the change of each matrix. An adjoint job has the gradients in X and K.
enum Slot {
  kA,
  kB,
  kQ,
  kR,
  kE,
  kS,
  kG,
  kMatrixCount,
  kX = kMatrixCount,
  kGain,
  // The relative error of X. It is not finite where the closed loop is not stable.
  kError,
  kSeeds,
};

// Strides are in bytes, and zero along a broadcast axis. The core axes are the last of these
// three, so a vector is one row, and a number is a matrix of one entry.
struct Operand {
  const char* data;  // null if absent
  Index sizes[kMaxCore], strides[kMaxCore];
  Index batch_strides[kMaxRank];

  RX_INLINE int rows() const { return int(sizes[1]); }
  RX_INLINE int columns() const { return int(sizes[2]); }
};

struct Job : Head {
  Index shape[kMaxRank];
  Operand operands[kSlotCount];
  // Contiguous, and null if not wanted. Each job says what they are.
  char* results[kMaxResults];

  RX_INLINE bool has(int flag) const { return (flags & flag) != 0; }
  RX_INLINE bool given(int slot) const { return operands[slot].data != nullptr; }
  RX_INLINE int core_count(int slot) const { return int(cores >> 2 * slot & 3); }
  RX_INLINE double eps() const { return has(kSingle) ? 0x1p-23 : 0x1p-52; }

  RX_INLINE int parts() const { return has(kComplex) ? 2 : 1; }
  // G counts as n inputs, and a Lyapunov equation has none.
  RX_INLINE int states() const { return int(n); }
  RX_INLINE int inputs() const { return int(m); }
};

// A long recursion asks this at each step. It is false once the user has pressed Ctrl-C.
#ifdef __CUDACC__
RX_INLINE bool goes_on(const Job& /*job*/, Index /*step*/) { return true; }
#else
bool is_interrupted();
RX_INLINE bool goes_on(const Job& job, Index step) {
  // In nanoseconds. A shorter member is over soon enough in any case.
  constexpr Index kLongMember = 10000000;
  return job.cost < kLongMember || step % 16 != 0 || !is_interrupted();
}
#endif

// The attempts on a member. Each job uses some of them, and hands a member only to a later one.
// The tables in jobs/solve.hpp and jobs/lyapunov.hpp say which members a solve hands to which.
enum Pass {
  // In terms of G, for far more inputs than states.
  kManyInputs,
  kUsual,
  // From here on the equation is scaled, whatever the caller asked for.
  kScaled,
  // For a Lyapunov equation on which the Schur method should be quicker than Smith's iteration.
  kQuickSchur,
  // Without the states that cost nothing. From here on doubling takes as many steps as it needs.
  kDeflated,
  kSlow,
  // From the gain of an equation with a little more weight.
  kRegularized,
  // For a Lyapunov equation that Smith's iteration cannot solve, as where A is not stable.
  kSchur,
  // From here on the arithmetic has twice the digits.
  kExtended,
  kExtendedDeflated,
  kExtendedRegularized,
  kDone,
};

// Above this order, SIMD along the rows of one equation beats SIMD across equations.
constexpr int kMaxAcrossOrder = 40;

// Up to this order, plants are seldom stiff, and work of order n² matters beside a product.
constexpr int kMaxSmallOrder = 12;

}  // namespace riccatix
