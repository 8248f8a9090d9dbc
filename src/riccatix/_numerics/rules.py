"""The rules that stop Newton's method and choose its status. docs/method.md has them as a table.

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
    #: The residual at the start of the step was only rounding error.
    solves: Array
    #: X and its correction are no larger than the rounding errors of terms in Q and S that cancel.
    is_noise: Array
    #: A pole is so near the boundary that the residual's rounding errors could hide a double root.
    is_critical: Array
    #: A pole is within about sqrt(eps) of the boundary, which is how far rounding moves a double
    #: root.
    is_slow: Array
    #: The residual's own rounding errors could move X by more than the goal.
    may_be_noisy: Array
    growth: Array
    #: The relative size of this correction, and a bound on that of the next.
    size: Array
    next_size: Array
    #: The part of that bound which is due to rounding errors.
    next_noise: Array
    #: The correction's own rounding error. X is no more accurate than this, however small the step.
    rounding_bound: Array
    #: How far the change of the gain moves the poles, in units of their distance from the boundary.
    drift: Array
    #: The drift for each unit of change in the closed loop.
    drift_rate: Array
    #: The new gain's relative error, and the share of the old gain's error that survived the step.
    gain_error: Array
    contraction: Array


class History(NamedTuple):
    """What the earlier steps of Newton's method found."""

    error: Array
    #: The last `next_noise`.
    noise: Array
    #: How many steps were taken only to improve the gain.
    gain_steps: Array
    growth: Array
    stalls: Array
    #: In how many steps the poles moved towards the boundary.
    approaches: Array


def is_steady(step: NewtonStep, before: History) -> Array:
    """Whether the poles have stopped moving towards the boundary.

    Near a solution with a pole on the boundary they keep moving, however small the steps are.
    """
    return step.growth < STEADY_GROWTH * before.growth


def is_stalled(step: NewtonStep, before: History, goal: float) -> Array:
    """Whether the steps have stopped shrinking because of rounding errors.

    They also stop shrinking where there is no solution, but are then too large to be rounding.
    """
    small = (step.size < SMALL_STEP) & ~(step.size > before.noise + CONFIRMING_STEP * goal)
    return is_steady(step, before) & small & (step.size > STALL_RATIO * before.error)


def diverges(step: NewtonStep, before: History) -> Array:
    """Whether refining a Lyapunov equation fails: its steps are large and shrink slowly."""
    return (step.size > SMALL_STEP) & (step.size > SLOWEST_REFINEMENT * before.error)


def is_predicted(step: NewtonStep, goal: float) -> Array:
    """Whether the bound on the next step shows that X has reached the goal."""
    return (step.drift <= SAFE_DRIFT) & (step.next_size <= goal)


def is_settled(step: NewtonStep, before: History, goal: float, eps: float) -> Array:
    """Whether the step itself is as small as the goal, and not merely by chance."""
    quiet = step.growth * math.sqrt(eps) < QUIET_GROWTH
    confirmed = quiet | (before.error <= CONFIRMING_STEP * goal)
    return is_steady(step, before) & confirmed & (step.size <= SETTLED_STEP * goal)


def vanishes(step: NewtonStep, before: History) -> Array:
    """Whether X is zero because Q and S cancel. A relative step would then never get small."""
    return is_steady(step, before) & step.is_noise & ~(step.size < SMALL_STEP)


def needs_better_gain(step: NewtonStep, before: History, gain_goal: float) -> Array:
    """Whether to go on for the gain, which converges later than X if W is ill-conditioned."""
    return (step.gain_error > gain_goal) & (before.gain_steps < MAX_GAIN_STEPS)


def nears_boundary(before: History) -> Array:
    return before.approaches >= MIN_APPROACHES


def may_be_double_root(step: NewtonStep, before: History, regularized_start: Array) -> Array:
    """Whether a small step proves nothing, because a pole may lie on the boundary.

    Only an iteration that started well away from the boundary can show that the poles stay off it.
    """
    return step.is_critical & (nears_boundary(before) | ~regularized_start)


def is_marginal(step: NewtonStep, before: History, eps: float) -> Array:
    """Whether X solves the equation with a pole on the boundary."""
    at_boundary = step.is_critical | step.is_slow
    return nears_boundary(before) & at_boundary & (step.solves | (before.error <= math.sqrt(eps)))
