"""What the routes and the kernel are asked to do with an equation, and on which operands."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ._equation import MATRIX_NAMES, Equation, Matrices, Options
from ._typing import Array, Item, present

#: The kinds of task, in the order of the kernel's job.hpp.
SOLVE, RESIDUAL, POLES, TANGENT, ADJOINT, RECHECK = range(6)


class Task(NamedTuple):
    """What to compute for each member, from `Operands` whose batch axes broadcast."""

    kind: int
    discrete: bool
    options: Options
    #: For ADJOINT, in which of the equation's matrices a gradient is needed.
    needs_gradient: tuple[bool, ...] = ()
    #: For TANGENT and ADJOINT, whether the poles are differentiated, in place of X and K.
    of_poles: bool = False

    @property
    def is_derivative(self) -> bool:
        return self.kind in (TANGENT, ADJOINT)

    @property
    def has_error_last(self) -> bool:
        """Whether the last result only tells the route how far to trust the others."""
        return self.kind in (POLES, TANGENT, ADJOINT)


class Point(NamedTuple):
    """A solution, as the start for a residual, poles or a derivative."""

    #: For a derivative of the poles, their real and imaginary parts as two columns.
    x: Array
    #: None if the equation has no `b`.
    gain: Array | None = None
    #: The relative error of X, of shape (..., 1, 1) and in X's dtype. It is infinite where poles
    #: lie on the boundary, and NaN where there is no X.
    error: Array | None = None

    def member_error(self) -> Array:
        """As one real number for each member."""
        return abs(present(self.error)[..., 0, 0])


class Cotangents(NamedTuple):
    """The gradients of a loss in the first two fields of a `Point`. An absent one is zero."""

    x: Array | None = None
    gain: Array | None = None


Change = Matrices | Cotangents

#: Where the changes start in `Operands.arrays`.
FIRST_CHANGE = len(MATRIX_NAMES) + len(Point._fields)


@dataclass(slots=True)
class Operands:
    equation: Equation
    solution: Point | None = None
    #: As many as the derivative's order, which is linear in each. They are changes of the
    #: matrices, except that ADJOINT has `Cotangents` first.
    changes: tuple[Change, ...] = ()

    @property
    def point(self) -> Point:
        """The solution, which every task but a solve has."""
        return present(self.solution)

    @property
    def arrays(self) -> tuple[Array | None, ...]:
        """In the order of the kernel's slots. JAX, PyTorch and Dask carry them so too."""
        if self.solution is None:
            return self.equation.matrices
        return self.equation.matrices + sum(self.changes, self.solution)

    def map(self, function: Callable[[Array], Array]) -> Operands:
        def each(record: Any) -> Any:
            return record and record._make(m if m is None else function(m) for m in record)

        return Operands(
            self.equation.map(function), each(self.solution), (*map(each, self.changes),)
        )

    @staticmethod
    def from_arrays(task: Task, arrays: Sequence[Any]) -> Operands:
        operands = Operands(Equation(task.discrete, *arrays[: len(MATRIX_NAMES)]))
        if task.kind != SOLVE:
            operands.solution = Point(*arrays[len(MATRIX_NAMES) : FIRST_CHANGE])
        if task.is_derivative:
            operands.changes = as_changes(task, arrays[FIRST_CHANGE:])
        return operands


def as_changes(task: Task, items: Sequence[Any]) -> tuple[Change, ...]:
    """One item for each array of a derivative's changes, in their groups."""
    first, size = len(Cotangents._fields) * (task.kind == ADJOINT), len(MATRIX_NAMES)
    directions = (Matrices(*items[i : i + size]) for i in range(first, len(items), size))
    return (Cotangents(*items[:first]), *directions) if first else (*directions,)


#: Runs a task in a way that can be differentiated.
Run = Callable[[Task, Operands], Sequence[Array]]


def with_gaps(places: Iterable[bool], given: Iterable[Item]) -> list[Item | None]:
    """The given items in the places that are true, and None in the others."""
    items = iter(given)
    return [next(items) if is_present else None for is_present in places]


def describe(task: Task, places: Sequence[bool]) -> str:
    """A task, and which of its operands are present, as they stand in a compiled program."""
    return json.dumps([task, places])


def from_description(description: str, given: Iterable[Array]) -> tuple[Task, Operands]:
    (kind, discrete, options, needs_gradient, *rest), places = json.loads(description)
    task = Task(kind, discrete, Options(*options), tuple(needs_gradient), *rest)
    return task, Operands.from_arrays(task, with_gaps(places, given))
