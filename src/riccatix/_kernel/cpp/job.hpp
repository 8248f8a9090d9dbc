// Defines a job: a batch of work, as every launcher hands it to the kernel. jobs.py is its Python
// side. Every field is eight bytes wide, so that the CUDA launchers can pack it as plain integers.
#pragma once

#include "constants.hpp"

#ifndef RX_DUAL
#define RX_DUAL 0
#elif RX_DUAL
// A dual variant has only the recursions, which leaves some of the shared functions unused.
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-const-variable"
#endif

#ifdef __CUDACC__
// A CUDA module has one operation, which leaves some of the shared functions unused.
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
// The same as RX_INLINE, for a lambda.
#define RX_INLINED __attribute__((always_inline))
#endif

// The sweeps in sweeps/ run only on a CPU, in double precision. Their fused steps gain nothing from
// pairs of vectors.
#define RX_HAS_SWEEPS (RX_VECTOR_BYTES && !RX_EXTENDED && RX_ACROSS != 2)
#define RX_HAS_REGULATOR_SWEEPS (RX_HAS_SWEEPS && !RX_DUAL)

namespace riccatix {

using Index = long long;

// constants.hpp names each operation's operands and results, as in filter_operand::kY. Every job on
// an equation has those of the solve: its matrices, and then a solution kX, kGain and kError.
using namespace solve_operand;
constexpr int kMatrixCount = kX;
// A derivative's seeds follow: the changes of the matrices, or the cotangents of X and K.
constexpr int kSeeds = derivative_operand::kCount;

// One input array. Strides are in bytes, and are zero along a broadcast axis. The core axes fill
// the last of the kMaxCore places, so a vector is one row, and a scalar is a matrix of one entry.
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
  // The result arrays. Each is contiguous, or null if it is not wanted.
  char* results[kMaxResults];

  RX_INLINE bool has(int flag) const { return (flags & flag) != 0; }
  RX_INLINE bool given(int slot) const { return operands[slot].data != nullptr; }
  RX_INLINE int core_count(int slot) const { return int(cores >> 2 * slot & 3); }
  RX_INLINE double eps() const { return has(kSingle) ? kSingleEps : kDoubleEps; }

  RX_INLINE int parts() const { return has(kComplex) ? 2 : 1; }
  // The orders of the real equation. An equation in G has n inputs, and a Lyapunov equation has
  // none.
  RX_INLINE int states() const { return int(n); }
  RX_INLINE int inputs() const { return int(m); }
};

// Whether a regulator has any linear term.
RX_INLINE bool has_linear_terms(const Job& job) {
  return job.given(regulator_operand::kRLinear) || job.given(regulator_operand::kQLinear) ||
         job.given(regulator_operand::kFinalLinear) || job.given(regulator_operand::kDrift);
}

// A recursion's derivative has its operands, then in reverse mode the cotangents of its results,
// and then any tangents of its operands.
RX_INLINE int operand_count(const Job& job) {
  return job.p > 0 ? filter_operand::kCount : regulator_operand::kCount;
}
RX_INLINE int tangent_slot(const Job& job, int slot) {
  const int results =
      job.p > 0 ? filter_derivative_result::kCount : regulator_derivative_result::kCount;
  return operand_count(job) + (job.has(kAdjoint) ? results : 0) + slot;
}

// The slot of the first cotangent in the filter's reverse mode.
constexpr int kFilterCotangents = filter_operand::kCount;

// Whether a job's first pass on a CPU is one of the sweeps. Only a recursion has steps, and only
// the filter has a p.
RX_INLINE bool takes_sweeps(const Job& job) {
  if (job.steps == 0) return false;
  const bool is_adjoint = job.has(kAdjoint);
  if (job.p == 0)
    return !job.has(kTangents) && !has_linear_terms(job) &&
           !(is_adjoint && job.given(regulator_operand::kStart));
  bool has_only_loglik = true;
  for (int result = filter_result::kMean; is_adjoint && result < filter_result::kStatus; ++result)
    has_only_loglik &= !job.given(kFilterCotangents + result);
  return has_only_loglik;
}

// goes_on() is false once the user has pressed Ctrl-C. A long recursion calls it at each step.
#ifdef __CUDACC__
RX_INLINE bool goes_on(const Job& /*job*/, Index /*step*/) { return true; }
#else
bool is_interrupted();
RX_INLINE bool goes_on(const Job& job, Index step) {
  // A member that takes less than this many nanoseconds is not interrupted, because it ends soon
  // anyway.
  constexpr Index kLongMember = 10000000;
  return job.cost < kLongMember || step % 16 != 0 || !is_interrupted();
}
#endif

// A pass is one attempt at a member. Each job uses some of these, and hands a member on only to a
// later pass. The tables in jobs/solve.hpp and jobs/lyapunov.hpp say which members go to which.
enum Pass {
  // Solves in terms of G, for an equation with far more inputs than states.
  kManyInputs,
  kUsual,
  // From here on the equation is scaled, whatever the caller asked for.
  kScaled,
  // For a Lyapunov equation on which the Schur method should be quicker than Smith's iteration.
  kQuickSchur,
  // Leaves out the states that cost nothing. From here on doubling takes as many steps as it needs.
  kDeflated,
  // A recursion that the sweeps have not settled takes its general path here.
  kSlow,
  // Starts from the gain of an equation with a little more weight.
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

// Up to this order an equation counts as small: such plants are seldom stiff, and work of order n²
// is not negligible next to a matrix product.
constexpr int kMaxSmallOrder = 12;

}  // namespace riccatix
