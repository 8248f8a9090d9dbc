// The fused solver for small real equations: scaling, doubling, the check and refinement.
// It is templated on a lane: a SIMD vector of equations on a CPU, or one equation as a scalar.
// Twin of _numerics/attempt.py, held to it by the tests.
#pragma once

#include "newton.hpp"

namespace riccatix {
namespace {

// How many lanes of scratch memory a solve needs at its deepest.
template <class L> RX_INLINE constexpr int workspace_size(int n, int m) {
  const int square = n * row_length<L>(n), wide = m * row_length<L>(n), tall = n * row_length<L>(m);
  const int vector = row_length<L>(n > m ? n : m), panel = 2 * n > m ? 2 * n : m;
  const int panels = panel > 8 ? kMaxPanel * row_length<L>(panel) : 0;
  return 17 * square + 10 * wide + 3 * tall + 4 * m * row_length<L>(m) + 10 * vector + panels;
}

// The order in which a member's attempts are made. kHasty may hand a slow member to kPatient.
enum Pass { kHasty, kPatient, kRegularized, kSettled };

// Writes lane `lane` of a matrix as member `index` of a contiguous result.
template <class L, class... A> RX_INLINE void store(void* results, Index index, RX_MATRIX(A) matrix, int lane) {
  Real<L>* to = static_cast<Real<L>*>(results) + index * matrix.rows * matrix.columns;
  RX_EACH(i, j, matrix) *to++ = member(matrix(i, j), lane);
}

// One attempt on a lane of members. Tells each member's next pass, and returns summary bits.
template <class L, class N, class M>
RX_FUNCTION int attempt(const Job& job, const Index* members, N n, M m, Pass pass, Pass* next, Arena<L> arena) {
  using T = Real<L>;
  const Equation<L, N, M> eq(job, members, n, m, arena);
  Patience<L> patience{pass != kHasty || Lane<L>::kWidth == 1};
  Newton<L, N, M> newton(eq, job.flags & kRefine, patience, arena);
  const T amount = pass == kRegularized ? Limits<L>::kRegularization : 0;
  newton.refine(first_guess(eq, newton.x, newton.k, newton.shift, amount, patience, arena), arena);
  L residual = newton.relative_residual(arena), status = newton.status, error = newton.kept_error;

  // A solution that is in range when scaled can overflow or underflow in the user's units.
  const auto x = newton.kept_x;
  const auto k = newton.kept_k;
  const L scaled_size = largest(x);
  L* per_state = arena.vector(n);
  for (int i = 0; i < n; ++i) per_state[i] = T(1) / eq.states[i];
  scale_between(eq.rows, x, eq.rows), scale_between(eq.inputs, k, per_state), mirror_lower(x);
  const L size = largest(x);
  const Mask<L> in_range = is_finite(size + largest(k)) & ((size >= Limits<L>::kSmallest) | (scaled_size == L{}));
  status = select<L>((status <= T(kMarginal)) & !in_range, constant<L>(kNotConverged), status);
  const Mask<L> failed = status > T(kMarginal);
  if (any(failed)) {
    const L nothing = select<L>(failed, not_a_number<L>(), constant<L>(1));
    multiply(x, nothing), multiply(k, nothing), residual *= nothing, error *= nothing;
  }

  int summary = eq.asymmetric;
  L deferred = select<L>(patience.deferred, constant<L>(1), L{});
  for (int lane = 0; lane < Lane<L>::kWidth; ++lane) {
    const Index index = members[lane];
    const int code = int(member(status, lane));
    T& stored_error = static_cast<T*>(job.error)[index];
    const bool rough = code == kMarginal && !(member(error, lane) <= T(1e-9));
    const bool needs_more = code == kNotConverged || code == kInaccurate || rough;
    next[lane] = member(deferred, lane) != 0 ? kPatient : needs_more && pass != kRegularized ? kRegularized : kSettled;
    if (next[lane] == kPatient) continue;
    const bool short_of_digits = (job.flags & kRefine) && member(error, lane) > 8 * Limits<L>::kEps;
    if (next[lane] == kSettled && (code != kOk || short_of_digits)) summary |= kSomeNotOk;
    if (pass == kRegularized && code != kOk && job.status[index] <= kMarginal && !(member(error, lane) < stored_error)) continue;
    store(job.x, index, x, lane);
    if (!eq.given_g) store(job.gain, index, k, lane);
    job.status[index] = code;
    static_cast<T*>(job.residual)[index] = member(residual, lane);
    stored_error = member(error, lane);
  }
  return summary;
}

// The Lyapunov equation of a derivative. X is NaN where A is not stable, unless Q is zero.
template <class L, class N> RX_FUNCTION void lyapunov(const Job& job, const Index* members, N n, Arena<L> arena) {
  const Equation<L, N, int> eq(job, members, n, 1, arena);
  const auto scratch = arena.matrix(n, n);
  Mask<L> unused = !nowhere<L>();
  RX_EACH(i, j, eq.q) unused &= eq.q(i, j) == L{};
  L shift{};
  if (!eq.discrete) copy(scratch, eq.reduced_a), shift = invert<true>(scratch, arena);
  Patience<L> patience{true};
  const auto smith = solve_lyapunov(eq.q, eq.reduced_a, eq.discrete, shift, L{}, !unused, patience, arena);
  eq.lift(eq.q, arena), scale_between(eq.rows, eq.q, eq.rows);
  multiply(eq.q, select<L>(smith.stable, constant<L>(1), not_a_number<L>())), clear_where(unused, eq.q);
  for (int lane = 0; lane < Lane<L>::kWidth; ++lane) store(job.x, members[lane], eq.q, lane);
}

}  // namespace
}  // namespace riccatix
