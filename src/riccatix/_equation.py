"""The values that flow through the solver: an equation, its options, its outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# The array libraries share a standard but no type.
Array: TypeAlias = Any
Namespace: TypeAlias = Any
DType: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
#: Tells a progress bar, if there is one, that so many more members are done.
Advance: TypeAlias = Callable[[int], object] | None

MATRIX_NAMES = ("a", "b", "q", "r", "e", "s", "g")


@dataclass(slots=True)
class Equation:
    """A batch of Riccati equations. Exactly one of `b` and `g` is set.

    An absent `e` or `r` is the identity, and an absent `s` is zero. Until the equation
    is expanded, a 1 x 1 `q`, `r`, `e` or `g` stands for that multiple of the identity.
    """

    discrete: bool
    a: Array
    b: Array = None
    q: Array = None
    r: Array = None
    e: Array = None
    s: Array = None
    g: Array = None

    @property
    def matrices(self) -> tuple[Array, ...]:
        return self.a, self.b, self.q, self.r, self.e, self.s, self.g

    @property
    def actuation(self) -> Array:
        """The matrix that multiplies the gain in the closed loop."""
        return self.g if self.b is None else self.b

    @property
    def states(self) -> int:
        return int(self.a.shape[-1])

    @property
    def inputs(self) -> int:
        """The rows of the gain that is returned: none when `g` is given."""
        return 0 if self.b is None else int(self.b.shape[-1])

    def with_matrices(self, matrices: Sequence[Array]) -> Equation:
        return Equation(self.discrete, *matrices)

    def map(self, function: Callable[[Array], Array]) -> Equation:
        return self.with_matrices([m if m is None else function(m) for m in self.matrices])


class Options(NamedTuple):
    stabilizing: bool = True
    method: str = "auto"
    refine: bool = True
    scale: bool = True
    workers: int | None = None
    progress: bool = False


class Outcome(NamedTuple):
    """What a route found for each member. `x` is NaN where it found nothing."""

    x: Array
    gain: Array
    status: Array
    residual: Array
    error: Array
    used_qz: Array


class Output(NamedTuple):
    """One result per member, described before it is computed.

    `kind` is "data" (the inputs' dtype), "real", "complex", "int" or "bool".
    """

    shape: Shape
    kind: str = "data"


def outcome_layout(equation: Equation) -> tuple[Output, ...]:
    n, m = equation.states, equation.inputs
    return (Output((n, n)), Output((m, n)), *_PER_MEMBER)


_PER_MEMBER = (Output((), "int"), Output((), "real"), Output((), "real"), Output((), "bool"))


def common_batch(shapes: Iterable[Shape]) -> Shape:
    """The shape to which the leading axes of matrices of these shapes broadcast."""
    leading = {tuple(shape[:-2]) for shape in shapes} - {()}
    if len(leading) > 1:
        return np.broadcast_shapes(*leading)
    return leading.pop() if leading else ()
