"""Dual numbers for matrices: a value with its first-order change along one direction.

A formula that is run on them gives its own derivative. Nested ones give higher derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import matmul, mul
from typing import Any, NamedTuple, cast

from .._backends import backend_of
from .._typing import Array
from .compensated import as_precise_as, normalized, rounded


class Dual(NamedTuple):
    """value + t change, where t^2 = 0. The two parts are arrays, `Twofold`s or other `Dual`s."""

    value: Array
    #: None stands for zero.
    change: Array | None = None

    def __neg__(self) -> Dual:
        return self._each(lambda part: -part)

    def __add__(self, other: Dual) -> Dual:  # type: ignore[override]
        return Dual(self.value + other.value, _plus(self.change, other.change))

    def __sub__(self, other: Dual) -> Dual:
        return self + -other

    def __mul__(self, other: Dual | Array) -> Dual:  # type: ignore[override]
        """The product entry by entry. A factor that is not a `Dual` counts as a constant."""
        if isinstance(other, Dual):
            return self._times(mul, other)
        return self._each(lambda part: part * other)

    def __matmul__(self, other: Dual) -> Dual:
        return self._times(matmul, other)

    def normalized(self) -> Dual:
        return self._each(normalized)

    def _each(self, linear: Callable[[Array], Array]) -> Dual:
        return Dual(linear(self.value), None if self.change is None else linear(self.change))

    def _times(self, product: Callable[[Array, Array], Array], other: Dual) -> Dual:
        by_left = None if self.change is None else product(self.change, other.value)
        by_right = None if other.change is None else product(self.value, other.change)
        return Dual(product(self.value, other.value), _plus(by_left, by_right))


def dual(value: Array | None, change: Array | None = None) -> Any:
    """Makes a `Dual`, typed as an array. If `value` is None, so is the result."""
    return None if value is None else cast(Array, Dual(value, change))


def held_still(record: Any) -> Any:
    """Turns each matrix of a named tuple into a `Dual` whose change is zero."""
    return record._make(map(dual, record))


def nested_duals(at: Any, directions: Sequence[Any]) -> Any:
    """Turns a tree of arrays into `Dual`s, nested once for each direction.

    Each direction is a tree of the same form, in which None stands for zero.
    """
    if isinstance(at, tuple):
        columns = [[d if d is None else d[i] for d in directions] for i in range(len(at))]
        return getattr(type(at), "_make", tuple)(map(nested_duals, at, columns))
    if at is None or not directions:
        return at
    *earlier, last = directions
    return Dual(
        nested_duals(at, earlier),
        nested_duals(
            backend_of(at).xp.zeros_like(at) if last is None else last, [None] * len(earlier)
        ),
    )


def constant_like(model: Any, value: Array) -> Array:
    """The plain array `value` as the same kind of number as `model`, with no change."""
    if isinstance(model, Dual):
        return cast(Array, Dual(constant_like(model.value, value)))
    return as_precise_as(model, value)


def plain(matrix: Any) -> Array:
    """The value of an array, a `Twofold` or a `Dual`, rounded to one array."""
    return rounded(value_of(matrix))


def value_of(matrix: Any) -> Any:
    """The innermost value of nested `Dual`s."""
    return value_of(matrix.value) if isinstance(matrix, Dual) else matrix


def highest_change(matrix: Any) -> Any:
    """The derivative along all the directions of nested `Dual`s."""
    return highest_change(matrix.change) if isinstance(matrix, Dual) else matrix


def plus_constant(matrix: Any, constant: Array) -> Any:
    if isinstance(matrix, Dual):
        return Dual(plus_constant(matrix.value, constant), matrix.change)
    return matrix + constant


def _plus(left: Array | None, right: Array | None) -> Array | None:
    if left is None or right is None:
        return right if left is None else left
    return normalized(left + right)
