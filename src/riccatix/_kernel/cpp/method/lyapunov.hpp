// A Lyapunov equation's factors, which serve its first X and each refinement.
#pragma once

#include "equation.hpp"
#include "schur.hpp"

namespace riccatix {
namespace {

// A GPU leaves the Schur method to the host, and has no memory to spare for powers.
#define RX_HAS_SCHUR (RX_VECTOR_BYTES && !RX_EXTENDED)
// Enough for a pole within about 1e-6 of the boundary.
constexpr int kKeptPowers = RX_VECTOR_BYTES > 0 ? 24 : 1;

RX_INLINE bool tries_schur(const Job& job) { return RX_HAS_SCHUR && job.has(kTriesSchur); }

// Smith's powers of E⁻¹A, or its Schur form.
struct Factors {
  Powers powers;
  // The largest squared norm of a power in the last solve.
  Lane peak = 0;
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
    const Lane shift = eq.discrete ? 0 : cayley_shift(eq.reduced_a, arena);
    const Matrix loop = copy_of(eq.reduced_a, arena);
    powers = Powers(loop, eq.discrete, shift, kKeptPowers, wanted, arena);
  }

  RX_INLINE Smith solve(Matrix x, const Equation& eq, Lane tolerance, Mask running, Arena arena) {
#if RX_HAS_SCHUR
    if (eq.by_schur) return schur.solve(x, eq.symmetry(), arena);
#endif
    const Smith found = solve_by_smith(x, eq.symmetry(), powers, tolerance, running, arena);
    peak = select(running, found.peak, peak);
    return found;
  }
};

// A first X in the place of the right side. Returns where there is one.
RX_FUNCTION Mask lyapunov_guess(Matrix x, const Equation& eq, Factors& factors, Mask wanted,
                                Arena arena) {
  // The powers alone cost less than half of a solve, which an unstable A has no use for.
  if (kKeptPowers > 1 && !eq.by_schur) wanted &= factors.solve({}, eq, 0, wanted, arena).stable;
  if (!any(wanted)) return wanted;
  wanted &= factors.solve(x, eq, 0, wanted, arena).stable;
  lift(eq, x, arena);
  return wanted;
}

}  // namespace
}  // namespace riccatix
