// The tangent and adjoint jobs. Their results are the changes of X and K, or the gradient in each
// matrix of the equation, and then in the last place an estimate of their relative error.
#pragma once

#include "../method/derivative.hpp"
#include "../method/poles.hpp"
#include "point.hpp"

namespace riccatix {
namespace {

RX_INLINE int error_place(const Job& job) { return job.has(kAdjoint) ? int(kMatrixCount) : 2; }

RX_INLINE double derivative_goal(double eps) {
  return eps > kDoubleEps ? kSingleDerivativeGoal : kDerivativeGoal;
}

RX_INLINE Matrix matrix_of(const Equation& eq, int slot) {
  const Matrix all[kMatrixCount] = {eq.a, eq.b, eq.q, eq.r, eq.e, eq.s, eq.b};
  return all[slot];
}

// Whether the matrices on this side of the derivative belong to the data, or else to X and K.
struct Side {
  const Equation& eq;
  const Point& point;
  bool is_data;

  RX_INLINE Matrix primal(int i) const {
    if (is_data) return matrix_of(eq, i);
    return i == kOfX ? point.x : point.k;
  }
  RX_INLINE int slot(int i) const { return is_data ? i : kX + i; }
  RX_INLINE bool is_symmetric(int i) const {
    return is_data ? i == kQ || i == kR || i == kG : i == kOfX;
  }

  // A change and a gradient scale alike, in opposite directions.
  RX_INLINE void rescale(int i, const Matrix& matrix, Arena arena) const {
    if (is_data) return scale_as(eq, i, matrix);
    to_user_units(eq, i == kOfX ? matrix : Matrix{}, i == kOfX ? Matrix{} : matrix, arena);
  }

  // The size of the primal matrix, or 1 if it is zero.
  RX_INLINE Lane size(int i) const {
    const Lane found = norm(primal(i));
    return select(found > 0, found, 1);
  }
};

// The given changes in scaled units, and divided by `unit`, a power of two near their size.
struct Direction {
  Matrices changes;
  Lane unit = 0;
  Mask is_finite = everywhere();
  Mask moves = nowhere();
};

RX_FUNCTION Direction read_direction(const Side& side, const Job& job, const Members& members,
                                     Arena& arena) {
  Direction direction;
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!job.given(kChanges + i)) continue;
    const Matrix change = direction.changes.of[i] = arena.like(side.primal(i));
    load(change, job, kChanges + i, members, sign_of(job, side.slot(i)));
    direction.is_finite &= is_finite(change);
    direction.moves |= largest(change) > 0;
    if (side.is_symmetric(i)) symmetrize(change);
    side.rescale(i, change, arena);
    direction.unit = larger(largest(change), direction.unit);
  }
  direction.unit = nearest_power(direction.unit);
  for (const Matrix& change : direction.changes.of)
    multiply(change, inverse_of_power(direction.unit));
  return direction;
}

RX_FUNCTION Derivative room_for_results(const Side& to, const Job& job, Arena& arena) {
  Derivative room{{}, arena.vector(kOfSolve + 1)};
  for (int i = 0; i < error_place(job); ++i) {
    if (job.results[i]) room.values.of[i] = arena.like(to.primal(i));
  }
  return room;
}

RX_FUNCTION void scatter_entries(const Point& point, Lane amount) {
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

// The largest relative error of a result, by its bounds. A result that cancels to zero counts as
// right once its error is lost in rounding the effect of a change as large as the matrix itself.
RX_FUNCTION Lane relative_error(const Derivative& found, const Side& from, const Side& to,
                                const Matrices& changes, double eps) {
  Lane effect = 0;
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!changes.of[i]) continue;
    effect += norm(changes.of[i]) * (from.is_data ? 1 / from.size(i) : from.size(i));
  }
  const double negligible = kTrialSlack * eps / derivative_goal(eps);
  // A trial moves X and K. Where that leaves the loop as it is, it repeats the solve's errors.
  Lane worst = found.bounds[kOfSolve];
  Mask finite = everywhere();
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!found.values.of[i]) continue;
    const Lane size = norm(found.values.of[i]);
    const Lane floor = negligible * effect * (to.is_data ? 1 / to.size(i) : to.size(i));
    worst = larger(ratio(found.bounds[i], size + floor), worst);
    finite &= is_finite(size + found.bounds[i]);
  }
  return select(finite, smaller(worst, 1), 1);
}

RX_FUNCTION void store_derivative(In<Matrix> value, int i, const Side& to, const Job& job,
                                  const Members& members, Mask chosen, Arena arena) {
  const double sign = sign_of(job, to.slot(i));
  if (job.has(kComplex)) round_as_stored(value, job);
  if (to.is_data) return store_gradient(job, i, members, chosen, value, sign, arena);
  store(job, i, members, chosen, value, sign);
}

// Makes each bound the distance from the trial's result, with some slack.
RX_FUNCTION void bound_by_trial(const Derivative& found, const Derivative& trial, Mask doubted) {
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!found.values.of[i]) continue;
    const Lane bound = kTrialSlack * distance(found.values.of[i], trial.values.of[i]);
    const Mask solved = is_finite(found.bounds[i] + trial.bounds[i]);
    found.bounds[i] = select(doubted, select(solved, bound, not_a_number()), found.bounds[i]);
  }
}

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
  const Lane error = relative_error(found, from, to, changes, eps);
  const Mask doubted = wanted & (error > derivative_goal(eps));
  if (!any(doubted) || kIsExtended) return error;
  form_results(trial, guess.at, changes, to.is_data, guess.unknowns, arena);
  bound_by_trial(found, trial, doubted);
  return relative_error(found, from, to, changes, eps);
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
  return relative_error(found, from, to, changes, eps);
}

// In the user's units, and with `otherwise` for the members that are not right.
RX_FUNCTION void unscale_results(const Derivative& found, const Side& to, Lane unit, Mask is_right,
                                 Lane otherwise, Arena arena) {
  for (int i = 0; i < kMatrixCount; ++i) {
    const Matrix value = found.values.of[i];
    if (!value) continue;
    multiply(value, unit);
    to.rescale(i, value, arena);
    fill_where(!is_right, value, otherwise);
  }
}

RX_FUNCTION Report derivative_job(const Job& job, const Members& members, Pass pass, Arena arena) {
  int unreported = 0;
  Equation eq = read_equation(job, members, unreported, arena);
  eq.by_schur = pass == kSchur;
  reduce(eq, job.eps(), arena);
  scale(eq, job.has(kScale), arena);
  const Lane x_error = loaded_number(job, kError, members, arena);
  const Mask has_derivative = is_finite(x_error);
  const Point point = read_point(eq, job, members, x_error, has_derivative, arena);
  const Side from{eq, point, !job.has(kAdjoint)};
  const Side to{eq, point, job.has(kAdjoint)};
  const Direction direction = read_direction(from, job, members, arena);
  const Mask wanted = has_derivative & direction.is_finite & direction.moves;

  const Derivative found = room_for_results(to, job, arena);
  const Mask is_refined = is_coarse(eq, x_error) & everywhere_if(job.eps() > kEps);
  Lane error =
      differentiate_and_check(found, from, to, direction.changes, job, wanted, is_refined, arena);

  const Mask is_right = wanted & (error <= kDerivativeLimit);
  const Lane otherwise = without_derivative(has_derivative, direction.is_finite, direction.moves);
  error = select(wanted, error, 0);
  const Lane before = pass > kUsual ? stored_number(job, error_place(job), members) : kLargest;
  const Mask is_better = error < before;
  error = smaller(error, before);
  unscale_results(found, to, direction.unit, is_right, otherwise, arena);
  for (int i = 0; i < kMatrixCount; ++i) {
    if (found.values.of[i])
      store_derivative(found.values.of[i], i, to, job, members, is_better, arena);
  }
  store_number(job, error_place(job), members, is_better, error);
  Report report;
  const Mask is_unsolved =
      everywhere_if(eq.m == 0 && pass == kUsual && tries_schur(job) && !job.has(kStable)) &
      (error >= 1);
  report.send(is_unsolved, kSchur);
  error = select(is_unsolved, 0, error);
  // The host has no more digits than the later passes.
  report.escalate(error > (pass > kUsual ? kDerivativeLimit : derivative_goal(job.eps())), job);
  return report;
}

}  // namespace
}  // namespace riccatix
