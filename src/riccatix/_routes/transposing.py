"""TANGENT and ADJOINT are linear in their changes, and each is the other's adjoint."""

from __future__ import annotations

from collections.abc import Sequence

from .._equation import Array, Matrices
from .._task import ADJOINT, TANGENT, Cotangents, Operands, Run, Task, with_gaps


def tangent(run: Run, task: Task, at: Operands, tangents: Matrices) -> Sequence[Array]:
    """The change of X and, if there is a gain, that of K."""
    operands = Operands(at.equation, at.solution, tangents=tangents)
    return run(Task(TANGENT, task.discrete, task.options), operands)[:-1]


def adjoint(
    run: Run, task: Task, at: Operands, cotangents: Cotangents, wanted: Sequence[bool]
) -> list[Array]:
    """The gradient in each wanted matrix, and None for the others."""
    operands = Operands(at.equation, at.solution, cotangents=cotangents)
    return with_gaps(wanted, run(Task(ADJOINT, task.discrete, task.options, (*wanted,)), operands))


def transposed(
    run: Run, task: Task, at: Operands, cotangents: Sequence[Array], wanted: Sequence[bool]
) -> list[Array]:
    """The gradient in each wanted change of such a task, from the gradients in its results."""
    if task.kind == TANGENT:
        return adjoint(run, task, at, Cotangents(*cotangents), wanted)
    found = Cotangents(*tangent(run, task, at, Matrices(*with_gaps(task.wanted, cotangents))))
    return [m if is_wanted else None for m, is_wanted in zip(found, wanted, strict=True)]
