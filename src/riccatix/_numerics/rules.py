"""When Newton's method stops, and with which status. The method page lists these rules.

The kernel's rules.hpp has the same predicates.
"""

import math
from typing import NamedTuple

from .._constants import (
    CONFIRMING_STEP,
    MAX_GAIN_STEPS,
    MIN_APPROACHES,
    QUIET_GROWTH,
    SAFE_DRIFT,
    SETTLED_STEP,
    SLOWEST_REFINEMENT,
    SMALL_STEP,
    STALL_RATIO,
    STEADY_GROWTH,
)
from .._typing import Array


class NewtonStep(NamedTuple):
    """What one step of Newton's method found."""

    stable: Array
    #: The residual that it started from was at rounding level.
    solves: Array
    #: X and its correction are no larger than the noise of a Q and S that cancel.
    is_noise: Array
    #: A pole is so near the boundary that rounding could hide a double root.
    is_critical: Array
    #: A pole is as near to it as rounding the data moves a double root.
    is_slow: Array
    #: The residual's own rounding errors could move X by more than the goal.
    may_be_noisy: Array
    growth: Array
    #: The relative size of this correction, and a bound on that of the next.
    size: Array
    next_size: Array
    #: The part of that bound which is due to rounding errors.
    next_noise: Array
    #: About how wrong the correction itself is. It can be small by chance, but X no better.
    rounding_bound: Array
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
    #: The last `next_noise`.
    noise: Array
    #: How many were taken for the gain alone.
    gain_steps: Array
    growth: Array
    stalls: Array
    #: How many were not steady, and so moved a pole towards the boundary.
    approaches: Array


def is_steady(step: NewtonStep, before: History) -> Array:
    """Near a boundary solution the poles keep moving, however small the steps are."""
    return step.growth < STEADY_GROWTH * before.growth


def is_stalled(step: NewtonStep, before: History, goal: float) -> Array:
    """Steps also stop shrinking where there is no solution, but rounding cannot explain those."""
    small = (step.size < SMALL_STEP) & ~(step.size > before.noise + CONFIRMING_STEP * goal)
    return is_steady(step, before) & small & (step.size > STALL_RATIO * before.error)


def diverges(step: NewtonStep, before: History) -> Array:
    """For a Lyapunov equation, whose steps all shrink by about the same factor, or never do."""
    return (step.size > SMALL_STEP) & (step.size > SLOWEST_REFINEMENT * before.error)


def is_predicted(step: NewtonStep, goal: float) -> Array:
    return (step.drift <= SAFE_DRIFT) & (step.next_size <= goal)


def is_settled(step: NewtonStep, before: History, goal: float, eps: float) -> Array:
    quiet = step.growth * math.sqrt(eps) < QUIET_GROWTH
    confirmed = quiet | (before.error <= CONFIRMING_STEP * goal)
    return is_steady(step, before) & confirmed & (step.size <= SETTLED_STEP * goal)


def vanishes(step: NewtonStep, before: History) -> Array:
    """Q and S can cancel exactly. X is zero then, and no relative step ever gets small."""
    return is_steady(step, before) & step.is_noise & ~(step.size < SMALL_STEP)


def needs_better_gain(step: NewtonStep, before: History, gain_goal: float) -> Array:
    """Where W is ill-conditioned, X converges long before the gain does."""
    return (step.gain_error > gain_goal) & (before.gain_steps < MAX_GAIN_STEPS)


def nears_boundary(before: History) -> Array:
    return before.approaches >= MIN_APPROACHES


def may_be_double_root(step: NewtonStep, before: History, regularized_start: Array) -> Array:
    """Only a start well off the boundary shows whether the poles tend to it."""
    return step.is_critical & (nears_boundary(before) | ~regularized_start)


def is_marginal(step: NewtonStep, before: History, eps: float) -> Array:
    at_boundary = step.is_critical | step.is_slow
    return nears_boundary(before) & at_boundary & (step.solves | (before.error <= math.sqrt(eps)))
