"""The values that pass through the solver: an equation, its options, and what a solve finds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

from ._declarations import array, diagnostic, record
from ._typing import Array, Item, Shape, present

#: The number of core axes of each array, for operations whose operands are all matrices.
MATRIX_CORES: Iterable[int] = repeat(2)


@dataclass(slots=True)
class Equation:
    """A batch of equations. A Riccati equation has `b` or `g`, and a Lyapunov equation has neither.

    An absent `e` or `r` is the identity, and an absent `s` is zero. A 1 x 1 `q`, `r`, `e` or `g`
    stands for that multiple of the identity, until `expand` in `_numerics/matrix.py` writes it out.
    """

    discrete: bool
    a: Array
    b: Array | None = None
    # Q is None only in a `Solution` that was pickled in format 1.
    q: Array = None  # type: ignore[assignment]
    r: Array | None = None
    e: Array | None = None
    s: Array | None = None
    g: Array | None = None

    @property
    def matrices(self) -> tuple[Array | None, ...]:
        return self.a, self.b, self.q, self.r, self.e, self.s, self.g

    @property
    def actuation(self) -> Array:
        """B, or G if that is given: the matrix that multiplies the gain in the closed loop."""
        return present(self.g if self.b is None else self.b)

    @property
    def input_weight(self) -> Array:
        """R. Call it only on an expanded equation, which always has one."""
        return present(self.r)

    @property
    def given_weight(self) -> Array:
        """G if that is given, and otherwise R of an expanded equation."""
        return self.input_weight if self.g is None else self.g

    @property
    def is_linear(self) -> bool:
        """True for a Lyapunov equation."""
        return self.b is None and self.g is None

    @property
    def has_weights(self) -> bool:
        return self.q is not None

    @property
    def states(self) -> int:
        return int(self.a.shape[-1])

    @property
    def inputs(self) -> int:
        """The number of rows of the gain that is returned, which is 0 without `b`."""
        return 0 if self.b is None else int(self.b.shape[-1])

    def with_matrices(self, matrices: Sequence[Any]) -> Equation:
        return Equation(self.discrete, *matrices)

    def map(self, function: Callable[[Array], Array]) -> Equation:
        return self.with_matrices([m if m is None else function(m) for m in self.matrices])


@record
class Matrices(NamedTuple):
    """The matrices of an equation as operands, or a tangent or a gradient for each."""

    a: Array | None = array("n n", required=True)
    b: Array | None = array("n m", flat="n")
    q: Array | None = array("n n", required=True, weight=True)
    r: Array | None = array("m m", weight=True, needs=("b",))
    e: Array | None = array("n n", scalable=True)
    s: Array | None = array("n m", flat="n", needs=("b",))
    g: Array | None = array("n n", weight=True, replaces=("b", "r", "s"))


MATRIX_NAMES = Matrices._fields


class Options(NamedTuple):
    """The solvers' keyword arguments, and a few internal settings."""

    stabilizing: bool = True
    method: str = "auto"
    refine: bool = True
    scale: bool = True
    workers: int | None = None
    progress: bool = False
    #: True if single-precision data were converted to double, and the results will be converted
    #: back.
    widened: bool = False
    #: Whether a Lyapunov equation's A must be stable.
    stable: bool = False
    #: True if a Lyapunov equation's Q need not be symmetric. Only the CPU kernel supports this.
    general: bool = False


@record
class Outcome(NamedTuple):
    """What a solve found for each member. `x` is NaN where it found nothing."""

    x: Array = array("n n")
    gain: Array = array("m n")
    status: Array = diagnostic("int")
    residual: Array = diagnostic("real")
    error: Array = diagnostic("real")
    used_qz: Array = diagnostic("bool")


@record
class Point(NamedTuple):
    """A solution, at which a residual, the poles or a derivative is computed."""

    #: X. In the array code for a derivative of the poles, it holds the poles instead, with their
    #: real and imaginary parts as two columns.
    x: Array = array("n n", required=True)
    #: None if the equation has no `b`.
    gain: Array | None = array("m n")
    #: The relative error of X, of shape (..., 1, 1) and in X's dtype. It is infinite where poles
    #: lie on the boundary, and NaN where there is no X.
    error: Array | None = array("1 1")

    def member_error(self) -> Array:
        """The error as one real number for each member."""
        return abs(present(self.error)[..., 0, 0])


class Cotangents(NamedTuple):
    """The gradients of a loss in the first two fields of a `Point`. An absent one is zero."""

    x: Array | None = None
    gain: Array | None = None


Seed = Matrices | Cotangents


class Output(NamedTuple):
    """The shape and kind of one member's share of a result, before it is computed.

    `kind` is "data" for the inputs' dtype, or "real", "complex", "int" or "bool".
    """

    shape: Shape
    kind: str = "data"


def remembered(function: Callable[..., Item]) -> Callable[..., Item]:
    """Caches a function of shapes and options. Unhashable arguments bypass the cache."""
    cached = lru_cache(maxsize=512, typed=True)(function)

    def call(*arguments: object) -> Item:
        try:
            return cached(*arguments)
        except TypeError:
            # Symbolic sizes and bad arguments may not be hashable.
            pass
        return function(*arguments)

    return call


def common_batch(shapes: Iterable[Shape | None], cores: Iterable[int] = MATRIX_CORES) -> Shape:
    """The shape to which the axes before the core axes broadcast."""
    # NumPy cannot do this, since the sizes may be a compiler's symbols.
    batch: list[int] = []
    for shape, core in zip(shapes, cores, strict=False):
        leading = shape[: len(shape) - core] if shape else ()
        batch[:0] = [1] * (len(leading) - len(batch))
        for axis, size in enumerate(leading, len(batch) - len(leading)):
            if batch[axis] == 1:
                batch[axis] = size
            elif size != 1 and size != batch[axis] and not isinstance(size, float):
                raise ValueError("the batch axes do not broadcast")
    return tuple(batch)
