"""The derivative of a task is a task again, in either mode and to any order.

A change of the equation adds a direction to it. It is linear in the changes that it has, and
symmetric in its directions. X, K and the poles follow from the equation, so they count as constant.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._backends import Backend
from .._equation import MATRIX_NAMES, Matrices, Outcome
from .._numerics.pole_derivative import as_parts, from_parts
from .._task import (
    ADJOINT,
    FIRST_CHANGE,
    POLES,
    SOLVE,
    TANGENT,
    Change,
    Cotangents,
    Operands,
    Point,
    Run,
    Task,
    as_changes,
    with_gaps,
)
from .._typing import Array, Arrays, present
from .points import point_of


def starting_from(
    lib: Backend, task: Task, operands: Operands, results: Sequence[Array], all_ok: bool = False
) -> Operands:
    """The operands that a task's derivatives build on."""
    if task.kind == SOLVE:
        point = point_of(lib, Outcome(*results), all_ok)
    elif task.kind == POLES:
        with lib.computing():
            parts = as_parts(lib, lib.constant(results[0]), lib.dtype_name(operands.equation.a))
        point = Point(parts, None, operands.point.error)
    else:
        return operands
    point = Point._make(m if m is None else lib.constant(m) for m in point)
    return Operands(operands.equation, point)


def forward(lib: Backend, run: Run, task: Task, at: Operands, tangents: Arrays) -> Sequence[Array]:
    """The changes of the task's first results, from one for each operand. Empty if none moves."""
    variants = []
    for i, change in enumerate(_grouped(task, tangents)):
        if any(matrix is not None for matrix in change):
            variants.append((*at.changes[:i], change, *at.changes[i + 1 :]))
    kind = task.kind if task.is_derivative else TANGENT
    terms = [_run(run, task, kind, at, changes, task.needs_gradient) for changes in variants]
    if len(terms) == 1 and task.kind != POLES:
        return terms[0]
    # PyTorch's forward mode would not see plain arithmetic here.
    combine = partial(_from_parts if task.kind == POLES else _sum)
    return [lib.at_full_precision(combine, parts)[0] for parts in zip(*terms, strict=True)]


def backward(
    lib: Backend, run: Run, task: Task, at: Operands, cotangents: Arrays, needed: Sequence[bool]
) -> list[Array | None]:
    """The gradient in each operand that needs one, from those in the task's first results."""
    if task.kind == POLES:
        with lib.computing():
            cotangents = [as_parts(lib, present(cotangents[0]), lib.dtype_name(at.equation.a))]
    outer: Change
    if task.kind == ADJOINT:
        outer = Matrices(*with_gaps(task.needs_gradient, cotangents))
    else:
        outer = Cotangents(*cotangents)

    def gradient(i: int, needs: Sequence[bool]) -> Arrays:
        """The gradient in a change is the derivative with the outer gradient in its place."""
        if not any(needs):
            return [None] * len(needs)
        others = (*at.changes[:i], *at.changes[i + 1 :])
        if isinstance(needs, Cotangents):
            found = Cotangents(*_run(run, task, TANGENT, at, (*others, outer)))
            return [m if is_needed else None for m, is_needed in zip(found, needs, strict=True)]
        changes = (*others, outer) if task.kind == ADJOINT else (outer, *others)
        return with_gaps(needs, _run(run, task, ADJOINT, at, changes, (*needs,)))

    *in_changes, in_equation = (gradient(*pair) for pair in enumerate(_grouped(task, needed)))
    in_point = [None] * (min(len(needed), FIRST_CHANGE) - len(MATRIX_NAMES))
    return [*in_equation, *in_point, *(m for change in in_changes for m in change)]


def _grouped(task: Task, items: Sequence[Any]) -> tuple[Any, ...]:
    """One item for each operand: those of each change, and last those of the equation."""
    of_changes = as_changes(task, items[FIRST_CHANGE:])
    return *of_changes, Matrices(*items[: len(MATRIX_NAMES)])


def _run(
    run: Run,
    task: Task,
    kind: int,
    at: Operands,
    changes: tuple[Change, ...],
    needs_gradient: tuple[bool, ...] = (),
) -> Sequence[Array]:
    of_poles = task.of_poles or task.kind == POLES
    derivative = Task(kind, task.discrete, task.options, needs_gradient, of_poles)
    return run(derivative, Operands(at.equation, at.solution, changes))[:-1]


def _sum(_: Backend, first: Array, *others: Array) -> Sequence[Array]:
    return [sum(others, first)]


def _from_parts(lib: Backend, parts: Array) -> Sequence[Array]:
    return [from_parts(lib, parts)]
