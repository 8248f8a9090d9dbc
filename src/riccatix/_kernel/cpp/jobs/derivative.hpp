// The job for first derivatives. Its results are the changes of X and K, or in reverse mode the
// gradient in each matrix of the equation.
#pragma once

#include "seed.hpp"

namespace riccatix {
namespace {

// Fills `found`, and returns its relative error. The first guess is computed at a nearby point, so
// it also serves as a rough trial.
RX_FUNCTION Real differentiate_with_rough_trial(const Derivative& found, const Derivative& trial,
                                                const Side& from, const Side& to,
                                                const Matrices& seed, double eps, Mask wanted,
                                                Arena arena) {
  // The extended pass is the last, so it makes its guess at the point itself.
  const Point near =
      kIsExtended ? from.point : trial_point(from.eq, from.point, eps, nowhere(), arena);
  Guess guess(from.eq, near, seed, to.is_data, wanted, arena);
  differentiate(found, from.point, guess, seed, to.is_data, arena);
  const Real effect = effect_of(seed, from);
  const Real error = relative_error(found, to, effect, eps);
  const Mask doubted = wanted & (error > derivative_goal(eps));
  if (!any(doubted) || kIsExtended) return error;
  form_results(trial, guess.at, seed, to.is_data, guess.unknowns, arena);
  bound_by_trial(found, trial, doubted);
  return relative_error(found, to, effect, eps);
}

// Differentiates at `point`. This is a separate function so that a GPU's small stack never holds
// two guesses.
RX_FUNCTION void differentiate_at(const Derivative& found, const Point& point, const Side& to,
                                  const Matrices& seed, Mask wanted, Arena arena) {
  Guess guess(to.eq, point, seed, to.is_data, wanted, arena);
  differentiate(found, point, guess, seed, to.is_data, arena);
}

// Fills `found`, and returns its relative error. The error bounds are often far too high. Where
// they miss the goal, a full trial at a nearby point measures the true sensitivity.
RX_FUNCTION Real differentiate_and_check(const Derivative& found, const Side& from, const Side& to,
                                         const Matrices& seed, const Job& job, Mask wanted,
                                         Mask is_refined, Arena arena) {
  const double eps = job.eps();
  const Derivative trial = room_for_results(to, job, arena);
  const Real error =
      differentiate_with_rough_trial(found, trial, from, to, seed, eps, wanted, arena);
  const Mask doubted = wanted & (error > derivative_goal(eps));
  if (!any(doubted)) return error;
  const Point moved = trial_point(from.eq, from.point, eps, doubted & is_refined, arena);
  differentiate_at(trial, moved, to, seed, doubted, arena);
  bound_by_trial(found, trial, doubted);
  return relative_error(found, to, effect_of(seed, from), eps);
}

RX_FUNCTION Report derivative_job(const Job& job, const Members& members, Pass pass, Arena arena) {
  const auto [eq, point, x_error, has_derivative] = Solved(job, members, pass, arena);
  const Side from{eq, point, !job.has(kAdjoint)};
  const Side to{eq, point, job.has(kAdjoint)};
  const Seed seed = read_seed(from, kSeeds, job, members, arena);
  const Mask wanted = has_derivative & seed.is_usable();

  const Derivative found = room_for_results(to, job, arena);
  const Mask is_refined = is_coarse(eq, x_error) & everywhere_if(job.eps() > kEps);
  Real error =
      differentiate_and_check(found, from, to, seed.matrices, job, wanted, is_refined, arena);

  const Mask is_right = wanted & (error <= kDerivativeLimit);
  unscale_results(found, to, seed.unit, is_right, seed.otherwise(has_derivative), arena);
  error = store_if_better(found, to, select(wanted, error, 0), job, members, pass, arena);
  // After the later passes, accept any result within the limit: the fallback has no more digits
  // than they do.
  return retry_above(pass > kUsual ? kDerivativeLimit : derivative_goal(job.eps()), error, job,
                     pass);
}

}  // namespace
}  // namespace riccatix
