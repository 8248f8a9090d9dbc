// What the filter's general path and its sweeps share of smoothing. Each fills the records in its
// own way.
#pragma once

#include "../method/smoother.hpp"
#include "outputs.hpp"

namespace riccatix {
namespace {

// Smooths from the records, and checks and stores the results of the `chosen` members.
RX_FUNCTION void finish_smoothing(Smoother& smoother, Checks& checks, Real least_weight,
                                  const Job& job, const Members& members, Mask chosen,
                                  Arena arena) {
  const Index steps = job.steps;
  const Outputs outputs{job, members, checks};
  for (Index step = steps - 1; step >= 0 && goes_on(job, step); --step)
    smoother.go_back(step, arena);
  smoother.add_prior(arena);
  const Matrix cov = smoother.smoothed.x();
  const Matrix mean = smoother.smoothed.lines().linear();
  for (Index step = 0; step < steps && goes_on(job, step); ++step) {
    smoother.advance(step, least_weight, arena);
    const Real error = smoother.cov_error();
    const Real of_cov = checks.compare_cov(error, norm(cov), least_weight);
    const Real of_mean = checks.compare_mean(smoother.mean_error(error), mean, least_weight);
    outputs.store(filter_result::kSmoothedMean, mean, of_mean, step, steps, chosen);
    outputs.store(filter_result::kSmoothedCov, cov, of_cov, step, steps, chosen);
  }
}

}  // namespace
}  // namespace riccatix
