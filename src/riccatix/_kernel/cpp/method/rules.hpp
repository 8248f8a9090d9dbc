// Decides when Newton's method stops, and with which status. _numerics/rules.py is the same in
// array code and gives the reasons. docs/method.md lists the rules in a table.
#pragma once

#include "../numbers/real.hpp"

namespace riccatix {
namespace {

// What one step of Newton's method found.
struct NewtonStep {
  Mask stable;
  // The residual that it started from was at rounding level.
  Mask solves;
  // X and its correction are no larger than the noise of a Q and S that cancel.
  Mask is_noise;
  // A pole is so near the boundary that rounding could hide a double root.
  Mask is_critical;
  // A pole is no further from the boundary than rounding the data would move a double root.
  Mask is_slow;
  // The residual's own rounding errors could move X by more than the goal.
  Mask may_be_noisy;
  Real growth;
  // The relative size of this correction, and a bound on that of the next.
  Real size;
  Real next_size;
  // The part of that bound which is due to rounding errors.
  Real next_noise;
  // About how large the correction's own error is. A correction can be small by chance, but X is no
  // more accurate than this.
  Real rounding_bound;
  // How far the change of the gain moves the poles, in units of their distance from the boundary.
  Real drift;
  // The drift for each unit of change in the closed loop.
  Real drift_rate;
  // How much a right side is magnified in the closed loop's Lyapunov equation.
  Real amplification;
  // The relative error of the new gain, and the share of the old one's that inverting W left.
  Real gain_error = 0;
  Real contraction = 0;
};

// What the earlier steps found.
struct History {
  Real error = kLargest;
  Real noise = 0;
  Real gain_steps = 0;
  Real growth = 0;
  Real stalls = 0;
  Real approaches = 0;
};

RX_INLINE Mask is_steady(const NewtonStep& step, const History& before) {
  return step.growth < kSteadyGrowth * before.growth;
}

RX_INLINE Mask is_stalled(const NewtonStep& step, const History& before, double goal) {
  const Mask is_rounding = !(step.size > before.noise + kConfirmingStep * goal);
  return is_steady(step, before) & (step.size < kSmallStep) & is_rounding &
         (step.size > kStallRatio * before.error);
}

RX_INLINE Mask diverges(const NewtonStep& step, const History& before) {
  return (step.size > kSmallStep) & (step.size > kSlowestRefinement * before.error);
}

RX_INLINE Mask is_predicted(const NewtonStep& step, double goal) {
  return (step.drift <= kSafeDrift) & (step.next_size <= goal);
}

RX_INLINE Mask is_settled(const NewtonStep& step, const History& before, double goal) {
  const Mask quiet = step.growth * root(kEps) < kQuietGrowth;
  const Mask confirmed = quiet | (before.error <= kConfirmingStep * goal);
  return is_steady(step, before) & confirmed & (step.size <= kSettledStep * goal);
}

RX_INLINE Mask vanishes(const NewtonStep& step, const History& before) {
  return is_steady(step, before) & step.is_noise & !(step.size < kSmallStep);
}

RX_INLINE Mask needs_better_gain(const NewtonStep& step, const History& before, double gain_goal) {
  return (step.gain_error > gain_goal) & (before.gain_steps < kMaxGainSteps);
}

RX_INLINE Mask nears_boundary(const History& before) { return before.approaches >= kMinApproaches; }

RX_INLINE Mask may_be_double_root(const NewtonStep& step, const History& before,
                                  bool regularized_start) {
  return step.is_critical & (nears_boundary(before) | everywhere_if(!regularized_start));
}

RX_INLINE Mask is_marginal(const NewtonStep& step, const History& before, double eps) {
  const Mask at_boundary = step.is_critical | step.is_slow;
  return nears_boundary(before) & at_boundary & (step.solves | (before.error <= root(eps)));
}

}  // namespace
}  // namespace riccatix
