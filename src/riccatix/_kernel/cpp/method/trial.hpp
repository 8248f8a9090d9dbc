// Estimates a derivative's error by computing it again at a nearby point. That second computation
// is called the trial. _numerics/trial.py is the same in array code.
#pragma once

#include "derivative.hpp"

namespace riccatix {
namespace {

RX_FUNCTION void scatter_entries(const Point& point, Real amount) {
  RX_EACH(i, j, point.x) point.x(i, j) += scattered_sign(i, j) * amount * point.x(i, j);
  RX_EACH(i, j, point.k) point.k(i, j) += scattered_sign(j, i + 1) * amount * point.k(i, j);
  mirror_lower(point.x);
}

// A point with errors of its own. Its entries are moved by a few times their likely error, and
// where the point was refined, so is this one.
RX_FUNCTION Point trial_point(const Equation& eq, const Point& point, double eps, Mask is_refined,
                              Arena& arena) {
  Point moved{copy_of(point.x, arena), copy_of(point.k, arena), point.error};
  scatter_entries(moved, kTrialChange * point.error);
  refine_point(eq, moved, eps, is_refined, arena);
  scatter_entries(moved, kTrialChange * kEps);
  return moved;
}

// Makes each bound the distance from the trial's result, with some slack.
RX_FUNCTION void bound_by_trial(const Derivative& found, const Derivative& trial, Mask doubted) {
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!found.values.of[i]) continue;
    const Real bound = kTrialSlack * distance(found.values.of[i], trial.values.of[i]);
    const Mask solved = is_finite(found.bounds[i] + trial.bounds[i]);
    found.bounds[i] = select(doubted, select(solved, bound, not_a_number()), found.bounds[i]);
  }
}

// A first derivative and its trial. The trial's Lyapunov solution is the first guess for the true
// one, so that both together cost little more than one.
RX_FUNCTION void differentiate_with_trial(const Derivative& found, const Derivative& trial,
                                          const Equation& eq, const Point& point, const Point& near,
                                          const Matrices& seed, const Matrices& trial_seed,
                                          bool is_adjoint, Mask wanted, Arena arena) {
  Guess guess(eq, near, trial_seed, is_adjoint, wanted, arena);
  differentiate(found, point, guess, seed, is_adjoint, arena);
  form_results(trial, guess.at, trial_seed, is_adjoint, guess.unknowns, arena);
}

// Room for matrices like these, and for their bounds.
RX_FUNCTION Derivative room_like(const Matrices& shapes, Arena& arena) {
  Derivative room{{}, arena.vector(kOfSolve + 1)};
  clear(room.bounds);
  for (int i = 0; i < kMatrixCount; ++i) {
    if (shapes.of[i]) room.values.of[i] = arena.like(shapes.of[i]);
  }
  return room;
}

// Room for the changes of X and K. A Lyapunov equation has no K.
RX_FUNCTION Derivative room_for_tangent(const Point& point, Arena& arena) {
  return room_like(Matrices{{point.x, point.k.rows > 0 ? point.k : Matrix{}}}, arena);
}

}  // namespace
}  // namespace riccatix
