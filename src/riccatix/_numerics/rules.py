"""When Newton's method stops, and with which status. The method page lists these rules.

The kernel's rules.hpp has the same predicates and constants, and a test holds them equal.
"""

import math
from typing import NamedTuple

from .._typing import Array

# On the stability boundary a step gains one binary digit, or less.
MAX_STEPS = 100
# Near a solution on the boundary, each step makes Smith's growth at least 1.4 times as large.
STEADY_GROWTH = 1.2
# From a relative step this small, Newton's method converges quadratically if it does at all.
SMALL_STEP = 0.01
# Even linear convergence shrinks a step by more than this. One that does not is rounding noise.
STALL_RATIO = 0.9
# One stall can be chance.
MAX_STALLS = 2
# A change of the gain that moves the poles this little leaves the step's bounds valid.
SAFE_DRIFT = 0.01
# A drift below 1/2 keeps a loop stable. The rest is slack, since Smith's growth is an estimate.
PROVED_DRIFT = 0.1
# Rounding errors grow with about the square of `growth`. Below this times 1/sqrt(eps) they are
# too small to make a step small by chance.
QUIET_GROWTH = 0.1
# In units of the goal. Rounding X alone leaves a step of about 1.
SETTLED_STEP = 2
# Among larger rounding errors, the step before must have been about as small.
CONFIRMING_STEP = 4
# Noise makes `growth` jump now and then, but only a pole nearing the boundary does so this often.
MIN_APPROACHES = 6
# Rounding the data moves a double root by sqrt(eps). A pole that near the boundary takes more
# than this times 1/sqrt(eps) terms of Smith's series.
MARGINAL_LENGTH = 0.125
# A relative residual of this many eps is rounding, for any order that fits in memory.
SOLVING_RESIDUAL = 1e3
# The rounding error of a residual, in units of its precision times the size of its terms.
RESIDUAL_ROUNDING = 4
# That is a bound. The usual error is about this much.
TYPICAL_ROUNDING = 0.0625
# An X within this many times that error's effect is indistinguishable from zero.
ZERO_NOISE = 256
# A boundary solution with a larger error estimate is worth another attempt.
GOOD_MARGINAL_ERROR = 1e-9
# But not one whose free modes were split off. It has this error, by which rounding moves X there.
BOUNDARY_ERROR = 1.4901161193847656e-8
# Also worth it is any solution whose estimated error is above this many eps.
LAST_DIGITS = 8
# A gain is promised to sqrt(eps), and its estimated error must be below this share of that.
GAIN_SHARE = 0.25
# Each step must leave at most this much of the gain's error, or nothing tells that it converges.
MAX_CONTRACTION = 0.1
# At that contraction, so many steps reach the gain's goal if any do.
MAX_GAIN_STEPS = 10


class Step(NamedTuple):
    """What one step of Newton's method found."""

    stable: Array
    #: The residual that it started from was at rounding level.
    solves: Array
    #: X and its correction are no larger than the noise of a Q and S that cancel.
    is_noise: Array
    #: A pole is so near the boundary that rounding could hide a double root.
    is_critical: Array
    growth: Array
    length: Array
    #: The relative size of this correction, and a bound on that of the next.
    size: Array
    next_size: Array
    #: About how wrong the correction itself is. It can be small by chance, but X no better.
    rounding_bound: Array
    #: A bound on what the residual's own rounding errors do to X.
    noise_bound: Array
    #: How far the change of the gain moves the poles, in units of their distance from the boundary.
    drift: Array
    #: The drift for each unit of change in the closed loop.
    drift_rate: Array
    #: The relative error of the new gain, and the share of the old one's that inverting W left.
    gain_error: Array
    contraction: Array


class History(NamedTuple):
    """What the steps before it found."""

    error: Array
    #: How many were taken for the gain alone.
    gain_steps: Array
    growth: Array
    stalls: Array
    #: How many were not steady, and so moved a pole towards the boundary.
    approaches: Array


def is_steady(step: Step, before: History) -> Array:
    """Near a boundary solution the poles keep moving, however small the steps are."""
    return step.growth < STEADY_GROWTH * before.growth


def is_stalled(step: Step, before: History) -> Array:
    small = step.size < SMALL_STEP
    return is_steady(step, before) & small & (step.size > STALL_RATIO * before.error)


def is_predicted(step: Step, goal: float) -> Array:
    return (step.drift <= SAFE_DRIFT) & (step.next_size <= goal)


def is_settled(step: Step, before: History, goal: float, eps: float) -> Array:
    quiet = step.growth * math.sqrt(eps) < QUIET_GROWTH
    confirmed = quiet | (before.error <= CONFIRMING_STEP * goal)
    return is_steady(step, before) & confirmed & (step.size <= SETTLED_STEP * goal)


def vanishes(step: Step, before: History) -> Array:
    """Q and S can cancel exactly. X is zero then, and no relative step ever gets small."""
    return is_steady(step, before) & step.is_noise & ~(step.size < SMALL_STEP)


def needs_better_gain(step: Step, before: History, gain_goal: float) -> Array:
    """Where W is ill-conditioned, X converges long before the gain does."""
    return (step.gain_error > gain_goal) & (before.gain_steps < MAX_GAIN_STEPS)


def nears_boundary(before: History) -> Array:
    return before.approaches >= MIN_APPROACHES


def may_be_double_root(step: Step, before: History, regularized_start: Array) -> Array:
    """Only a start well off the boundary shows whether the poles tend to it."""
    return step.is_critical & (nears_boundary(before) | ~regularized_start)


def is_marginal(step: Step, before: History, eps: float) -> Array:
    at_boundary = step.is_critical | (step.length * math.sqrt(eps) >= MARGINAL_LENGTH)
    return nears_boundary(before) & at_boundary & (step.solves | (before.error <= math.sqrt(eps)))
