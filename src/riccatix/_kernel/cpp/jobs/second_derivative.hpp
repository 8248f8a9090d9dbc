// The job for second derivatives in reverse mode. It reads the gradients in X and K and then a
// change of the data, and its results are the changes of the gradients in the data.
#pragma once

#include "../method/second_derivative.hpp"
#include "seed.hpp"

namespace riccatix {
namespace {

RX_FUNCTION Report second_derivative_job(const Job& job, const Members& members, Pass pass,
                                         Arena arena) {
  const auto [eq, point, x_error, has_derivative] = Solved(job, members, pass, arena);
  const Side solution{eq, point, false};
  const Side data{eq, point, true};
  const Seed outer = read_seed(solution, kSeeds, job, members, arena);
  const Seed along = read_seed(data, kSeeds + solution.count(), job, members, arena);
  const Mask wanted = has_derivative & outer.is_usable() & along.is_usable();

  const Derivative found = room_for_results(data, job, arena);
  const Point near = trial_point(eq, point, job.eps(), nowhere(), arena);
  differentiate_twice(found, eq, point, near, outer.matrices, along.matrices, wanted, arena);
  const Real effect = effect_of(outer.matrices, solution) * effect_of(along.matrices, data);
  Real error = relative_error(found, data, effect, job.eps());

  // The result is linear in each seed, so it is zero if either seed is.
  const Real otherwise =
      select(outer.otherwise(has_derivative) == 0, 0, along.otherwise(has_derivative));
  const Mask is_right = wanted & (error <= kDerivativeLimit);
  unscale_results(found, data, outer.unit * along.unit, is_right, otherwise, arena);
  error = store_if_better(found, data, select(wanted, error, 0), job, members, pass, arena);
  if (RX_VECTOR_BYTES > 0) return retry_above(derivative_goal(job.eps()), error, job, pass);
  // A GPU has no stack for this job in extended precision.
  return {kDone, any(error > derivative_goal(job.eps())) ? kSomeUnsettled : 0};
}

}  // namespace
}  // namespace riccatix
