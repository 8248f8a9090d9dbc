// Finds and removes unseen modes: those that cost nothing and drive nothing that costs, such as a
// free angle. The maximal X is zero on them. Only plain cases are found here, and _qz/modes.py
// finds the rest.
#pragma once

#include "boundary.hpp"
#include "first_guess.hpp"
#include "rules.hpp"

namespace riccatix {
namespace {

struct UnseenStates {
  // 1 for such a state, and else 0.
  Matrix marks;
  // Whether one of them is a mode on the boundary.
  Mask on_boundary;
};

// Finds unseen states from exact zeros alone. A state without a weight is marked once every state
// that it drives has been marked. Its mode is then A's diagonal entry.
RX_FUNCTION UnseenStates find_unseen_states(const Equation& eq, Mask wanted, Arena& arena) {
  const int n = eq.n;
  UnseenStates unseen{arena.vector(n), nowhere()};
  clear(unseen.marks);
  if (eq.e) return unseen;
  for (int round = 0; round < n; ++round) {
    Mask peeled = nowhere();
    for (int j = 0; j < n; ++j) {
      const Real margin = eq.discrete ? 1 - magnitude(eq.a(j, j)) : -eq.a(j, j);
      Mask is_free = wanted & (eq.q(j, j) == 0) & (margin >= 0) & (unseen.marks[j] == 0);
      if (!any(is_free)) continue;
      for (int i = 0; i < n; ++i) {
        is_free &= eq.q(i, j) == 0;
        if (i != j) is_free &= (eq.a(i, j) == 0) | (unseen.marks[i] == 1);
      }
      for (int i = 0; i < eq.s.columns; ++i) is_free &= eq.s(j, i) == 0;
      unseen.marks[j] = select(is_free, 1, unseen.marks[j]);
      unseen.on_boundary |= is_free & (margin == 0);
      peeled |= is_free;
    }
    if (!any(peeled)) break;
  }
  return unseen;
}

// Computes the orthogonal projector onto the subspace that Q and S do not see, directly or through
// A. Each step removes the direction that is seen best, and then follows A from that direction.
RX_FUNCTION void project_on_unseen(Matrix unseen, const Equation& eq, Real a_size, double tolerance,
                                   Mask running, Arena arena) {
  const int n = eq.n;
  const Matrix seen = arena.matrix(n, n + eq.s.columns);
  for (int j = 0; j < seen.columns; ++j) {
    const Matrix column = j < n ? eq.q.block(0, j, n, 1) : eq.s.block(0, j - n, n, 1);
    const Real length = norm(column);
    for (int i = 0; i < n; ++i) seen(i, j) = ratio(column(i, 0), length);
  }
  const Matrix direction = arena.vector(n);
  const Matrix next = arena.vector(n);
  const Matrix along = arena.vector(seen.columns);
  clear(unseen);
  add_to_diagonal(unseen, 1);
  for (int step = 0; step < n; ++step) {
    clear(along);
    RX_EACH_PACK(i, j, seen) along.pack(0, j) += seen.pack(i, j) * seen.pack(i, j);
    running &= largest(along) > tolerance * tolerance;
    if (!any(running)) break;
    const Real chosen = choose_pivot(along.transposed(), 0, 0, 1);
    for (int j = 0; j < seen.columns; ++j) {
      copy_where(chosen == j, next, seen.block(0, j, n, 1).transposed());
    }
    product(direction, next, unseen);
    multiply(direction, 1 / norm(direction));
    fill_where(!running, direction, 0);
    product(unseen, direction.transposed(), direction, kSubtract);
    product(along, direction, seen);
    product(seen, direction.transposed(), along, kSubtract);
    product(next, direction, eq.a);
    product(direction, next, unseen);
    multiply(direction, 1 / a_size);
    for (int j = 0; j < seen.columns; ++j) {
      copy_where(running & (chosen == j), seen.block(0, j, n, 1).transposed(), direction);
    }
  }
}

// Finds unseen modes in any basis, to within rounding, and puts the projector onto them into
// `unseen`. Returns the members that have one on the boundary, and none beyond it.
RX_FUNCTION Mask find_unseen_modes(Matrix unseen, const Equation& eq, double eps, Mask wanted,
                                   Arena arena) {
  // The projector's error is about this many eps for each state, on top of the data's own rounding.
  constexpr double kProjectorRounding = 32;
  if (eq.e || !any(wanted)) return nowhere();
  const int n = eq.n;
  const Real a_size = select(norm(eq.a) > 0, norm(eq.a), 1);
  const double tolerance = n * (kProjectorRounding * kDoubleEps + eps);
  project_on_unseen(unseen, eq, a_size, tolerance, wanted, arena);
  wanted &= squared_norm(unseen) > 0.5;
  if (!any(wanted)) return wanted;

  // Form a matrix that acts as A on the unseen modes, and has a stable pole on the others.
  const Matrix restricted = copy_of(eq.a, arena);
  const Matrix terms = magnitudes(eq.a, arena);
  apply_congruence(restricted, unseen, arena, kAssign);
  Arena scratch = arena;
  const Matrix shares = magnitudes(unseen, scratch);
  apply_congruence(terms, shares, scratch, kAssign);
  if (!eq.discrete) {
    RX_EACH(i, j, restricted) {
      const Real pole = a_size * (unseen(i, j) - (i == j));
      restricted(i, j) += pole;
      terms(i, j) += magnitude(pole);
    }
  }
  scratch = arena;
  const Matrix matrix = copy_of(restricted, scratch);
  const Outermost outermost = find_outermost(matrix, eq.discrete, wanted, scratch);
  // Rounding moves a double eigenvalue by the square root of the error.
  wanted &= magnitude(outermost.margin) <= root(tolerance);
  if (!any(wanted)) return wanted;
  const Complex point = onto_boundary(outermost.value, eq.discrete);
  return wanted & is_singular(examine_point(restricted, terms, {}, point, arena).sensitivity, eps);
}

// The same plant with definite weights in place of its own, which may be indefinite. This equation
// has a stabilizing solution exactly if the plant is stabilizable.
RX_FUNCTION Equation with_definite_weights(Equation eq, double share, Arena& arena) {
  const auto identity = [&](int order) {
    const Matrix matrix = arena.matrix(order, order);
    clear(matrix);
    add_to_diagonal(matrix, 1);
    return matrix;
  };
  eq.given_g = false;
  eq.s = {};
  eq.r = identity(eq.m);
  const Real weight = share * typical_weight(eq);
  eq.q = identity(eq.n);
  multiply(eq.q, weight);
  return eq;
}

// Decouples the unseen modes and makes them stable, which leaves X unchanged, and guesses that X.
// Returns the members that have a guess and whose whole plant is stabilizable, as a maximal X
// requires.
RX_FUNCTION Mask deflate_and_guess(const Equation& eq, In<Matrix> unseen, Iterate& guess,
                                   double tolerance, Mask wanted, StepLimit& limit, Arena arena) {
  // Doubling converges only if the plant is stabilizable, and a loose tolerance is enough to see
  // that.
  constexpr double kRough = 1e-3;
  Arena scratch = arena;
  Equation weighted = with_definite_weights(eq, kRough, scratch);
  const Mask stabilizable = solve_reduced(weighted, guess, kRough, wanted, limit, scratch);

  const Matrix rest = copy_of(unseen, arena);
  multiply(rest, -1);
  add_to_diagonal(rest, 1);
  scratch = arena;
  copy(eq.a, product_of(rest, eq.a, scratch));
  copy(eq.b, product_of(rest, eq.b, scratch));
  if (eq.given_g) apply_congruence(eq.b, rest, scratch);
  // Give the unseen modes a weight, for the guess only. That keeps Q definite, and so the doubling
  // cheap.
  weighted = eq;
  weighted.q = copy_of(eq.q, arena);
  const Real pole = eq.discrete ? 0 : -guess.shift;
  const Real q_size = largest(eq.q);
  RX_EACH(i, j, unseen) {
    eq.a(i, j) += pole * unseen(i, j);
    weighted.q(i, j) += q_size * unseen(i, j);
  }
  // Doubling also fails if Q does not see some unstable mode. The weight that cures that is not far
  // above the rounding errors, so that a feasible γ stays feasible.
  constexpr double kLeastWeight = kIsExtended ? 1e-20 : 1e-12;
  weighted = regularized(weighted, kLeastWeight, arena);
  const Mask settled = first_guess(weighted, guess, tolerance, stabilizable, limit, arena);
  apply_congruence(guess.x, rest, arena);
  return settled;
}

}  // namespace
}  // namespace riccatix
