"""Each task in array code, and which of its members that leaves unsettled."""

from __future__ import annotations

from collections.abc import Sequence

from .._backends import Backend
from .._equation import POLES, RESIDUAL, SOLVE, Array, Outcome, Task, split_operands
from .checked_derivative import derivative_goal, differentiate, plain_arithmetic
from .poles import find_poles, pole_tolerance
from .residual import residual_at
from .solve import is_unsettled, solve_by_doubling


def by_array_code(task: Task, lib: Backend, *operands: Array) -> Sequence[Array]:
    """For operands of one batch shape."""
    equation, point, _ = split_operands(task, operands)
    if task.kind == SOLVE:
        return solve_by_doubling(lib, equation, task.options)
    if task.kind == RESIDUAL:
        return residual_at(lib, equation, point.x)
    if task.kind == POLES:
        return find_poles(lib, equation, point)
    return differentiate(lib, task, operands, plain_arithmetic(lib, task.options))


def may_be_rescued(task: Task, operands: Sequence[Array]) -> bool:
    """Whether the host takes the members that are left unsettled."""
    has_weights = split_operands(task, operands)[0].q is not None
    if task.kind == SOLVE:
        return task.options.method == "auto"
    return task.kind != RESIDUAL and task.options.method != "doubling" and has_weights


def unsettled_members(task: Task, lib: Backend, results: Sequence[Array]) -> Array:
    if task.kind == SOLVE:
        return is_unsettled(lib, Outcome(*results), task.options)
    tolerance = pole_tolerance if task.kind == POLES else derivative_goal
    return results[-1] > tolerance(lib.dtype_name(results[-1]))
