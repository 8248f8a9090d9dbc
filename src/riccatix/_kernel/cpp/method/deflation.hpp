// States that cost nothing and drive nothing that costs, such as a free angle. The maximal X is
// zero on them. Here they are found by exact zeros alone; _qz/modes.py finds them in any basis.
#pragma once

#include "first_guess.hpp"

namespace riccatix {
namespace {

struct UnseenStates {
  // 1 for such a state, and else 0.
  Matrix marks;
  // Whether one of them is a mode on the boundary.
  Mask on_boundary;
};

// A state is peeled off once all that it drives has been. Its mode is then A's diagonal entry.
RX_FUNCTION UnseenStates find_unseen_states(const Equation& eq, Mask wanted, Arena& arena) {
  const int n = eq.n;
  UnseenStates unseen{arena.vector(n), nowhere()};
  clear(unseen.marks);
  if (eq.e || eq.m == 0) return unseen;
  for (int round = 0; round < n; ++round) {
    Mask peeled = nowhere();
    for (int j = 0; j < n; ++j) {
      const Lane margin = eq.discrete ? 1 - magnitude(eq.a(j, j)) : -eq.a(j, j);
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

// Cuts those states off and makes them stable, which leaves X as it is, and guesses that X.
// Returns where there is a guess and the whole plant is stabilizable, as a maximal X requires.
RX_FUNCTION Mask deflate_and_guess(const Equation& eq, const UnseenStates& unseen, Iterate& guess,
                                   double tolerance, StepLimit& limit, Arena arena) {
  // Doubling settles only if some gain stabilizes, and that needs few digits.
  constexpr double kRough = 1e-3;
  Arena scratch = arena;
  const Equation weighted = regularized(eq, kRough, scratch);
  const Mask stabilizable =
      solve_reduced(weighted, guess, kRough, unseen.on_boundary, limit, scratch);

  const Lane pole = eq.discrete ? 0 : -guess.shift;
  const Lane q_size = largest(eq.q);
  const auto set_diagonal = [&](Matrix matrix, Lane value) {
    for (int j = 0; j < eq.n; ++j) matrix(j, j) = select(unseen.marks[j] == 1, value, matrix(j, j));
  };
  for (int j = 0; j < eq.n; ++j) {
    const Mask is_free = unseen.marks[j] == 1;
    fill_where(is_free, eq.a.block(j, 0, 1, eq.n), 0);
    fill_where(is_free, eq.b.block(j, 0, 1, eq.m), 0);
    if (eq.given_g) fill_where(is_free, eq.b.block(0, j, eq.n, 1), 0);
  }
  set_diagonal(eq.a, pole);

  // A weight on them for the guess alone keeps Q definite, and so the doubling cheap.
  set_diagonal(eq.q, q_size);
  const Mask settled = first_guess(eq, guess, tolerance, stabilizable, limit, arena);
  set_diagonal(eq.q, 0);
  set_diagonal(guess.x, 0);
  return settled;
}

}  // namespace
}  // namespace riccatix
