// The job for first derivatives of the poles, of real equations that are given B. Its results are
// the poles' changes, or in reverse mode the gradient in each matrix of the equation.
#pragma once

#include "../method/pole_derivative.hpp"
#include "seed.hpp"

namespace riccatix {
namespace {

constexpr int kPoleSeed = pole_derivative_operand::kCount;

// Returns the sum of the poles' relative errors. Each pole is judged by itself.
RX_FUNCTION Real forward_poles(const PoleProblem& problem, const Job& job, const Members& members,
                               Arena arena) {
  const Side data{problem.eq, problem.point, true};
  const Seed along = read_seed(data, kPoleSeed, job, members, arena);
  const Matrix found = arena.like(problem.poles);
  const Matrix trial = arena.like(problem.poles);
  const Real solve_error = pole_tangent(found, trial, problem, along.matrices, arena);

  const Mask wanted = problem.wanted & along.is_usable();
  const Real negligible = negligible_share(effect_of(along.matrices, data), kEps);
  Real total = 0;
  for (int i = 0; i < found.rows; ++i) {
    const Complex change = pole_at(found, i);
    const Real floor = negligible * pole_size(pole_at(problem.poles, i), problem.eq.discrete);
    const Real bound = kTrialSlack * (change - pole_at(trial, i)).size();
    const Real error = smaller(ratio(bound, change.size() + floor) + solve_error, 1);
    const Matrix row = found.block(i, 0, 1, 2);
    for (int part = 0; part < 2; ++part) row[part] *= along.unit;
    fill_where(!(wanted & (error <= kDerivativeLimit)), row, along.otherwise(problem.wanted));
    total += select(wanted, error, 0);
  }
  store(job, kOfX, members, everywhere(), found, sign_of(job, kA));
  store_number(job, error_place(job), members, everywhere(), total);
  return total;
}

// The largest relative error of a gradient in the user's units, however small that gradient is.
// The closed loop gives each entry an error of about eps times the largest scaled one. The pencil
// does better on a small entry, such as that for a cheap input's weight, which may be large to the
// user.
RX_FUNCTION Real error_in_user_units(const Derivative& found, const Derivative& trial,
                                     const Side& data, Arena arena) {
  Real worst = 0;
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!found.values.of[i]) continue;
    Arena scratch = arena;
    const Matrix own = copy_of(found.values.of[i], scratch);
    const Matrix other = copy_of(trial.values.of[i], scratch);
    data.rescale(i, own, scratch);
    data.rescale(i, other, scratch);
    worst = larger(ratio(kTrialSlack * distance(own, other), norm(own)), worst);
  }
  return worst;
}

// Returns the relative error of the gradients.
RX_FUNCTION Real reverse_poles(const PoleProblem& problem, const Job& job, const Members& members,
                               Arena arena) {
  const Matrix in_poles = arena.like(problem.poles);
  load_times(sign_of(job, kA), in_poles, job, kPoleSeed, members);
  const Real size = largest(in_poles);
  const Seed outer{{}, nearest_power(size), is_finite(in_poles), size > 0};
  multiply(in_poles, inverse_of_power(outer.unit));
  Real effect = 0;
  for (int i = 0; i < in_poles.rows; ++i)
    effect +=
        pole_at(in_poles, i).size() * pole_size(pole_at(problem.poles, i), problem.eq.discrete);

  const Side data{problem.eq, problem.point, true};
  const Derivative found = room_for_results(data, job, arena);
  const Derivative trial = room_for_results(data, job, arena);
  pole_adjoint(found, trial, problem, in_poles, arena);
  const Mask wanted = problem.wanted & outer.is_usable();
  Real error = select(wanted, relative_error(found, data, effect, kEps), 0);
  const Mask is_right = wanted & (error <= kDerivativeLimit);
  // Cap this error at the limit, so that the fallback's result replaces ours only if it is right
  // too.
  const Real strict = smaller(error_in_user_units(found, trial, data, arena), kDerivativeLimit);
  error = select(is_right, larger(strict, error), error);
  unscale_results(found, data, outer.unit, is_right, outer.otherwise(problem.wanted), arena);
  // A NaN in the cotangent of a repeated pole may come from a mask. The fallback decides that.
  error = select(problem.wanted & !outer.is_finite, 1, error);
  return store_if_better(found, data, error, job, members, kUsual, arena);
}

RX_FUNCTION Report pole_derivative_job(const Job& job, const Members& members, Pass pass,
                                       Arena arena) {
  const auto [eq, point, x_error, has_derivative] = Solved(job, members, pass, arena);
  even_out(eq, point.x, point.k, has_derivative, arena);
  const Point near = trial_point(eq, point, job.eps(), nowhere(), arena);
  const Matrix poles = arena.matrix(eq.n, 2);
  load_times(sign_of(job, kA), poles, job, pole_derivative_operand::kPoles, members);

  const PoleProblem problem{eq, point, near, poles, job.eps(), has_derivative};
  const Real error = job.has(kAdjoint) ? reverse_poles(problem, job, members, arena)
                                       : forward_poles(problem, job, members, arena);
  Report report;
  if (any(error > derivative_goal(job.eps()))) report.summary |= kSomeUnsettled;
  return report;
}

}  // namespace
}  // namespace riccatix
