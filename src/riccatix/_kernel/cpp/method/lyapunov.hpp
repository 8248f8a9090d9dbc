// Factors a Lyapunov equation once, for its first X and for each refinement.
#pragma once

#include "equation.hpp"
#include "schur.hpp"

namespace riccatix {
namespace {

// A GPU leaves the Schur method to the fallback, and has no memory to spare for keeping powers.
#define RX_HAS_SCHUR (RX_VECTOR_BYTES && !RX_EXTENDED)
// How many of Smith's powers are kept. This is enough for a pole about 1e-6 from the boundary.
constexpr int kKeptPowers = RX_VECTOR_BYTES > 0 ? 24 : 1;

RX_INLINE bool tries_schur(const Job& job) { return RX_HAS_SCHUR && job.has(kTriesSchur); }

// Whether A has no more entries than blocks of order two would have, in any order of the states.
// The Schur form of such a modal plant is nearly free.
RX_FUNCTION Mask is_modal(const Equation& eq) {
  if (eq.n <= kMaxSmallOrder || eq.e) return nowhere();
  Real entries = 0;
  for (int i = 0; i < eq.n && any(entries <= 2 * eq.n); ++i) {
    for (int j = 0; j < eq.n; ++j) entries += select(eq.a(i, j) == 0, 0, 1);
  }
  return entries <= 2 * eq.n;
}

// If A's powers have not decayed after this many squarings, a Schur form is quicker than the
// series.
RX_INLINE short affordable_squarings(int n) { return n <= kMaxSmallOrder ? 20 : 12; }

// Smith's powers of E⁻¹A, or its Schur form.
struct Factors {
  Powers powers;
  // The most squarings that a first X may take, and the members that would need more.
  short most_squarings = kMaxSquarings;
  // Whether the solution is the result itself, and no gain or derivative is formed from it.
  bool is_final = false;
  Mask is_slow = nowhere();
  // The largest squared norm of a power in the last solve.
  Real peak = 0;
#if RX_HAS_SCHUR
  Schur schur;
#endif

  RX_FUNCTION void prepare(const Equation& eq, Mask wanted, Arena& arena) {
#if RX_HAS_SCHUR
    if (eq.by_schur) {
      schur = Schur(eq.reduced_a, eq.discrete, wanted, arena);
      return;
    }
#endif
    const Real shift = eq.discrete ? 0 : cayley_shift(eq.reduced_a, arena);
    const Matrix loop = copy_of(eq.reduced_a, arena);
    powers = Powers(loop, eq.discrete, shift, kKeptPowers, wanted, arena);
  }

  RX_INLINE Smith solve(Matrix x, const Equation& eq, Real tolerance, Mask running, Arena arena) {
#if RX_HAS_SCHUR
    if (eq.by_schur) return schur.solve(x, eq.symmetry(), arena);
#endif
    const Smith found = solve_by_smith(x, eq.symmetry(), powers, tolerance, running, arena,
                                       kMaxSquarings, is_final);
    peak = select(running, found.peak, peak);
    return found;
  }

  RX_INLINE Mask powers_decay(Mask running, Arena arena) {
    const Smith found = solve_by_smith({}, kSymmetric, powers, 0, running, arena, most_squarings);
    peak = select(running, found.peak, peak);
    const Mask ran_to_limit = found.length == double(1LL << most_squarings);
    if (most_squarings < kMaxSquarings) is_slow |= running & ran_to_limit & !found.stable;
    return found.stable;
  }
};

// Overwrites the right side in `x` with a first X. Returns the members that have one.
RX_FUNCTION Mask lyapunov_guess(Matrix x, const Equation& eq, Factors& factors, Mask wanted,
                                Arena arena) {
  // Test for stability first. The powers alone cost less than half of a solve, and the solve is
  // useless for an unstable A.
  if (kKeptPowers > 1 && !eq.by_schur) wanted &= factors.powers_decay(wanted, arena);
  if (!any(wanted)) return wanted;
  wanted &= factors.solve(x, eq, 0, wanted, arena).stable;
  lift(eq, x, arena);
  return wanted;
}

}  // namespace
}  // namespace riccatix
