// Decides whether the gradients of score.hpp are right. Bounds in norm pass most. They cannot see
// that errors cancel over the steps, as they do along a trend, and then a trial decides.
#pragma once

#include "score.hpp"

namespace riccatix {
namespace {

RX_INLINE bool is_covariance(int slot) {
  return slot == filter_operand::kQ || slot == filter_operand::kR || slot == filter_operand::kCov;
}

// What the checks need to know of a run's gradients of the log-likelihood.
struct GradientSummary {
  // For each operand, the squared norm, and a few sums of the entries with random weights.
  Real squares[filter_operand::kCount] = {};
  MatrixProbes sketches[filter_operand::kCount] = {};
  Real cotangent_size = 0;
#if RX_DUAL
  ChangeSizes changes[filter_operand::kCount];
#endif

  RX_INLINE void include(int slot, const Matrix& gradient, Index step) {
#if RX_DUAL
    return changes[slot].include(gradient);
#endif
    Real sum = 0;
    MatrixProbes sketch = sketches[slot];
    for (int i = 0; i < gradient.rows; ++i) {
      const int place = noise_place(step * gradient.rows + i, 6);
      for (int j = 0; j < gradient.columns; ++j) {
        sum = multiply_add(gradient(i, j), gradient(i, j), sum);
        sketch = multiply_add(gradient(i, j), MatrixProbes::noise(place, j), sketch);
      }
    }
    squares[slot] += sum;
    sketches[slot] = sketch;
  }
};

struct ScoreVerdict {
  Mask passes, may_pass_trial;
};

#if RX_DUAL
// The changes of the gradients have their trial already. As in `judge`, it is trusted only if the
// errors of each step are small.
RX_FUNCTION Mask agree_with_trial(const GradientSummary& found, const Peaks& peaks) {
  Mask agree = is_finite(found.cotangent_size) &
               (kRecursionSlack * kEps * root(peaks.of_whitened_errors) <= kDerivativeLimit);
  for (const ChangeSizes& sizes : found.changes) agree &= sizes.passes();
  return agree;
}
#endif

// Each gradient is a sum of products of two vectors. It has rounding errors of its own, and
// inherits those of the matrix sweeps, of e and of the mean. A trial is trusted only for the
// inherited errors, and only if they are small in each step, because digits that a step loses
// altogether can be lost in the same way twice.
RX_FUNCTION ScoreVerdict judge(const Job& job, const GradientSummary& found,
                               const ScoreSizes& sizes, const Peaks& peaks) {
  using Sum = ScoreSizes::Sum;
  struct Errors {
    Real own, inherited;
  };
  const Real of_e = root(1 + peaks.of_whitened);
  // The errors of e, of the mean and of the sums are of either sign, and so partly cancel.
  const double share = 1.0 / kRecursionSlack + 1 / root(double(job.steps));
  const Real of_vectors =
      share * root(peaks.of_whitened_errors) + double(job.steps) / kRecursionSlack;
  const auto of_product = [&](Sum a, Sum b, Real factor) -> Errors {
    const Real inherited =
        of_e * root(a.inherited) * root(b.inherited) + of_vectors * root(a.plain) * root(b.plain);
    return {factor * of_e * root(a.rounding) * root(b.rounding), factor * inherited};
  };
  const auto with_state = [&](Sum sum) -> Errors {
    const Errors by_cov = of_product(sum, sizes.smoothed, of_e);
    const Errors by_mean = of_product(sum, sizes.ones, root(peaks.of_mean));
    const Real of_mean =
        share * of_e * root(sum.plain) * root(sizes.ones.plain * peaks.of_mean_errors);
    // Over many steps, the mean's own roundings cancel too.
    const Real own = by_cov.own + by_mean.own / root(double(job.steps));
    return {own, by_cov.inherited + by_mean.own + by_mean.inherited + of_mean};
  };

  constexpr double kAllowed = kDerivativeLimit / (kRecursionSlack * kEps);
  const Real in_a_step = sizes.relative_error + root(peaks.of_whitened_errors);
  ScoreVerdict verdict{everywhere(), in_a_step <= kAllowed};
  const auto check = [&](int slot, Errors errors) {
    if (!job.results[slot]) return;
    const Real size = root(found.squares[slot]);
    const Mask fits = size * found.cotangent_size <= (job.has(kSingle) ? 0x1p127 : kLargest);
    verdict.passes &= fits & (errors.own + errors.inherited <= kAllowed * size);
    verdict.may_pass_trial &= fits & (errors.own <= kAllowed * size);
  };
  check(filter_operand::kA, with_state(sizes.next));
  check(filter_operand::kC, with_state(sizes.sensors));
  check(filter_operand::kQ, of_product(sizes.next, sizes.next, of_e));
  check(filter_operand::kR, of_product(sizes.sensors, sizes.sensors, of_e));
  check(filter_operand::kCov, of_product(sizes.first, sizes.first, of_e));
  check(filter_operand::kY, of_product(sizes.sensors, sizes.ones, 1));
  check(filter_operand::kDrift, of_product(sizes.next, sizes.ones, 1));
  check(filter_operand::kMean, of_product(sizes.first, {1, sizes.relative_error, 1}, 1));
  return verdict;
}

// Whether a run and its trial have found the same gradients.
RX_FUNCTION Mask agree(const GradientSummary& first, const GradientSummary& trial) {
  // A single difference can understate the error more than several probes do.
  constexpr double kTolerance = kDerivativeLimit / (16 * kRecursionSlack);
  Mask agrees = everywhere();
  for (int slot = 0; slot < filter_operand::kCount; ++slot) {
    const bool is_map = slot == filter_operand::kA || slot == filter_operand::kC;
    const double unit = is_map ? 1 : is_covariance(slot) ? kTrialUnit * kTrialUnit : kTrialUnit;
    const MatrixProbes difference = multiply_add(-unit, trial.sketches[slot], first.sketches[slot]);
    agrees &= mean_square(&difference, 1) <= kTolerance * kTolerance * first.squares[slot];
  }
  return agrees;
}

}  // namespace
}  // namespace riccatix
