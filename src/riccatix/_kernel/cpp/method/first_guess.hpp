// Computes a first X and gain, for Newton's method to check and refine.
#pragma once

#include "cyclic_reduction.hpp"
#include "residual.hpp"

namespace riccatix {
namespace {

// The relative error at which doubling stops. Newton's step squares it, with digits to spare.
RX_INLINE double guess_tolerance(double eps) {
  if (kIsExtended) return 1e-20;
  return eps > kDoubleEps ? 1e-7 : 2e-11;
}

struct Iterate {
  Matrix x, k;
  // The shift of the Cayley transform, in continuous time.
  Real shift;

  RX_INLINE Iterate(const Equation& eq, Arena& arena)
      : x(arena.matrix(eq.n, eq.n)), k(arena.matrix(eq.m, eq.n)), shift(0) {}
};

// The size of a weight on the states that moves the poles by about their own size.
RX_INLINE Real typical_weight(const Equation& eq) {
  const Real b_size = largest(eq.reduced_b);
  const Real g_size = eq.given_g ? b_size : b_size * b_size;
  const Real speed = largest(eq.reduced_a);
  const Real size = largest(eq.q) + select(g_size > 0, speed * (speed / g_size), 0);
  return select(size > 0, size, 1);
}

// A nearby equation that has a stabilizing solution whenever (A, B) is stabilizable.
// More weight on every state cures an undetectable pair and poles on the boundary. More weight on
// every input cures a singular R in discrete time. The units must be balanced.
RX_FUNCTION Equation regularized(Equation eq, double amount, Arena& arena) {
  eq.q = copy_of(eq.q, arena);
  add_to_diagonal(eq.q, amount * typical_weight(eq));
  if (eq.discrete && !eq.given_g) {
    eq.r = copy_of(eq.r, arena);
    add_to_diagonal(eq.r, amount);
  }
  return eq;
}

// Finds E'XE by cyclic reduction, or where that fails by doubling. Returns the members that
// converged.
RX_FUNCTION Mask solve_reduced(const Equation& eq, Iterate& guess, double tolerance, Mask wanted,
                               StepLimit& limit, Arena arena) {
  const Hamiltonian blocks = hamiltonian_blocks(eq, arena);
  Mask settled =
      cyclic_reduction(guess.x, blocks, eq.discrete, guess.shift, tolerance, wanted, limit, arena);
  const Mask left = wanted & !settled & !limit.stopped();
  if (!any(left)) return settled;
  if (!eq.discrete) guess.shift = select(left, apply_cayley(blocks, arena), guess.shift);
  settled |= doubling(blocks, tolerance, left, limit, arena);
  copy_where(left, guess.x, blocks.q);
  return settled;
}

// Given E'XE in guess.x, computes the gain and X. The gain comes from the reduced equation, so that
// it avoids the rounding errors of X.
RX_FUNCTION void complete_guess(const Equation& eq, Iterate& guess, Arena arena) {
  Equation reduced = eq;
  reduced.a = eq.reduced_a;
  reduced.b = eq.reduced_b;
  reduced.e = reduced.b_low = {};
  const GainSystem system = gain_system(reduced, guess.x, false, arena);
  find_gain(guess.k, system, arena);
  if (eq.given_g && eq.e) copy(guess.k, product_of(eq.e_inverse.transposed(), guess.k, arena));
  lift(eq, guess.x, arena);
}

// Makes the first guess for a Riccati equation. Returns the members that have one.
RX_INLINE Mask first_guess(const Equation& eq, Iterate& guess, double tolerance, Mask wanted,
                           StepLimit& limit, Arena arena) {
  const Mask settled = solve_reduced(eq, guess, tolerance, wanted, limit, arena);
  complete_guess(eq, guess, arena);
  return settled;
}

// Chooses the Cayley shift for a guess that did not come from doubling.
RX_FUNCTION void choose_shift(const Equation& eq, Iterate& guess, Arena arena) {
  if (eq.discrete) return;
  const Matrix loop = reduced_copy(eq, closed_loop(eq, guess.k, arena), arena);
  guess.shift = cayley_shift(loop, arena);
}

}  // namespace
}  // namespace riccatix
