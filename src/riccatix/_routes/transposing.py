"""TANGENT and ADJOINT are linear in their changes, and each is the other's adjoint."""

from collections.abc import Sequence

from .._equation import Matrices
from .._task import ADJOINT, TANGENT, Cotangents, Operands, Run, Task, with_gaps
from .._typing import Array, Arrays


def tangent(run: Run, task: Task, at: Operands, tangents: Matrices) -> Sequence[Array]:
    """The change of X and, if there is a gain, that of K."""
    operands = Operands(at.equation, at.solution, tangents=tangents)
    return run(Task(TANGENT, task.discrete, task.options), operands)[:-1]


def adjoint(
    run: Run, task: Task, at: Operands, cotangents: Cotangents, needs_gradient: Sequence[bool]
) -> list[Array | None]:
    """The gradient in each matrix that needs one, and None for the others."""
    operands = Operands(at.equation, at.solution, cotangents=cotangents)
    return with_gaps(
        needs_gradient,
        run(Task(ADJOINT, task.discrete, task.options, (*needs_gradient,)), operands),
    )


def transposed(
    run: Run, task: Task, at: Operands, cotangents: Arrays, needs_gradient: Sequence[bool]
) -> list[Array | None]:
    """The gradient in each change that needs one, from the gradients in the task's results."""
    if task.kind == TANGENT:
        return adjoint(run, task, at, Cotangents(*cotangents), needs_gradient)
    found = Cotangents(
        *tangent(run, task, at, Matrices(*with_gaps(task.needs_gradient, cotangents)))
    )
    return [m if needed else None for m, needed in zip(found, needs_gradient, strict=True)]
