"""Each task in array code, and which of its members that leaves unsettled."""

from collections.abc import Sequence

from .._backends import Backend
from .._equation import Outcome
from .._task import POLES, RECHECK, RESIDUAL, SOLVE, Operands, Task
from .._typing import Array
from .arithmetic import plain_arithmetic
from .checked_derivative import derivative_goal, differentiate
from .derivative import Solver
from .gate import still_solves
from .poles import find_poles, pole_tolerance
from .residual import residual_at
from .solve import is_unsettled, solve_by_doubling


def by_array_code(
    lib: Backend, task: Task, operands: Operands, solve: Solver | None = None
) -> Sequence[Array]:
    """For operands of one batch shape. A derivative uses `solve` for its Lyapunov equations."""
    if task.kind == SOLVE:
        return solve_by_doubling(lib, operands.equation, task.options)
    if task.kind == RESIDUAL:
        return residual_at(lib, operands.equation, operands.point.x)
    if task.kind == RECHECK:
        return [still_solves(lib, operands.equation, operands.point)]
    if task.kind == POLES:
        return find_poles(lib, operands.equation, operands.point)
    arithmetic = plain_arithmetic(lib, task.options)
    return differentiate(lib, task, operands, arithmetic._replace(solve=solve or arithmetic.solve))


def may_be_rescued(task: Task) -> bool:
    """Whether the host takes the members that are left unsettled."""
    return (task.kind == SOLVE or task.has_error_last) and task.options.method != "doubling"


def unsettled_members(lib: Backend, task: Task, results: Sequence[Array]) -> Array:
    if task.kind == SOLVE:
        return is_unsettled(lib, Outcome(*results), task.options)
    tolerance = pole_tolerance if task.kind == POLES else derivative_goal
    return results[-1] > tolerance(lib.dtype_name(results[-1]))
