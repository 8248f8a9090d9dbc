// What the filter's general path and its sweeps share of smoothing. Each fills the records in its
// own way.
#pragma once

#include "../method/recursion_checks.hpp"
#include "../method/smoother.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

// Smooths from the records, and checks and stores the results of the `chosen` members.
RX_FUNCTION void finish_smoothing(Smoother& smoother, Checks& checks, Real least_weight,
                                  const Job& job, const Members& members, Mask chosen,
                                  Arena arena) {
  const Index steps = job.steps;
  for (Index step = steps - 1; step >= 0 && goes_on(job, step); --step)
    smoother.go_back(step, arena);
  smoother.add_prior(arena);
  const Matrix cov = smoother.smoothed.x();
  const Matrix mean = smoother.smoothed.lines().linear();
  for (Index step = 0; step < steps && goes_on(job, step); ++step) {
    smoother.advance(step, least_weight, arena);
    const Real of_cov = smoother.cov_error();
    checks.compare_cov(of_cov, norm(cov), least_weight);
    checks.compare_mean(smoother.mean_error(of_cov), mean, least_weight);
    store_parts(job, filter_result::kSmoothedMean, members, chosen, mean, 1, 1, step, steps);
    store_parts(job, filter_result::kSmoothedCov, members, chosen, cov, 1, 1, step, steps);
  }
}

}  // namespace
}  // namespace riccatix
