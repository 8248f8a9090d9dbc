// The job for first derivatives. Its results are the changes of X and K, or in reverse mode the
// gradient in each matrix of the equation.
#pragma once

#include "changes.hpp"

namespace riccatix {
namespace {

// Fills `found`, and returns its relative error. The first guess is made at a nearby point, so that
// it is a trial too, if a rough one.
RX_FUNCTION Lane differentiate_with_rough_trial(const Derivative& found, const Derivative& trial,
                                                const Side& from, const Side& to,
                                                const Matrices& changes, double eps, Mask wanted,
                                                Arena arena) {
  // The last pass takes no risk with its guess.
  const Point near =
      kIsExtended ? from.point : trial_point(from.eq, from.point, eps, nowhere(), arena);
  Guess guess(from.eq, near, changes, to.is_data, wanted, arena);
  differentiate(found, from.point, guess, changes, to.is_data, arena);
  const Lane effect = effect_of(changes, from);
  const Lane error = relative_error(found, to, effect, eps);
  const Mask doubted = wanted & (error > derivative_goal(eps));
  if (!any(doubted) || kIsExtended) return error;
  form_results(trial, guess.at, changes, to.is_data, guess.unknowns, arena);
  bound_by_trial(found, trial, doubted);
  return relative_error(found, to, effect, eps);
}

// A function of its own, so that a GPU's small stack never holds two guesses.
RX_FUNCTION void differentiate_at(const Derivative& found, const Point& point, const Side& to,
                                  const Matrices& changes, Mask wanted, Arena arena) {
  Guess guess(to.eq, point, changes, to.is_data, wanted, arena);
  differentiate(found, point, guess, changes, to.is_data, arena);
}

// The bounds are often far too high, and then a trial at a nearby point shows the true sensitivity.
RX_FUNCTION Lane differentiate_and_check(const Derivative& found, const Side& from, const Side& to,
                                         const Matrices& changes, const Job& job, Mask wanted,
                                         Mask is_refined, Arena arena) {
  const double eps = job.eps();
  const Derivative trial = room_for_results(to, job, arena);
  const Lane error =
      differentiate_with_rough_trial(found, trial, from, to, changes, eps, wanted, arena);
  const Mask doubted = wanted & (error > derivative_goal(eps));
  if (!any(doubted)) return error;
  const Point moved = trial_point(from.eq, from.point, eps, doubted & is_refined, arena);
  differentiate_at(trial, moved, to, changes, doubted, arena);
  bound_by_trial(found, trial, doubted);
  return relative_error(found, to, effect_of(changes, from), eps);
}

RX_FUNCTION Report derivative_job(const Job& job, const Members& members, Pass pass, Arena arena) {
  const Equation eq = read_scaled_equation(job, members, pass, arena);
  const Lane x_error = loaded_number(job, kError, members, arena);
  const Mask has_derivative = is_finite(x_error);
  const Point point = read_point(eq, job, members, x_error, has_derivative, arena);
  const Side from{eq, point, !job.has(kAdjoint)};
  const Side to{eq, point, job.has(kAdjoint)};
  const Direction direction = read_direction(from, kChanges, job, members, arena);
  const Mask wanted = has_derivative & direction.is_usable();

  const Derivative found = room_for_results(to, job, arena);
  const Mask is_refined = is_coarse(eq, x_error) & everywhere_if(job.eps() > kEps);
  Lane error =
      differentiate_and_check(found, from, to, direction.changes, job, wanted, is_refined, arena);

  const Mask is_right = wanted & (error <= kDerivativeLimit);
  unscale_results(found, to, direction.unit, is_right, direction.otherwise(has_derivative), arena);
  error = store_if_better(found, to, select(wanted, error, 0), job, members, pass, arena);
  // The host has no more digits than the later passes.
  return retry_above(pass > kUsual ? kDerivativeLimit : derivative_goal(job.eps()), error, job,
                     pass);
}

}  // namespace
}  // namespace riccatix
