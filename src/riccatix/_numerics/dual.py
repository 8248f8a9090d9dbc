"""Matrices that carry their change along one direction. Nested, they give higher derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import matmul, mul
from typing import Any, NamedTuple, cast

from .._backends import backend_of
from .._typing import Array
from .compensated import as_precise_as, normalized, rounded


class Dual(NamedTuple):
    """value + t change, where t^2 = 0. Both are arrays, or `Twofold`s, or `Dual`s in their turn."""

    value: Array
    #: An absent one is zero.
    change: Array | None = None

    def __neg__(self) -> Dual:
        return self._each(lambda part: -part)

    def __add__(self, other: Dual) -> Dual:  # type: ignore[override]
        return Dual(self.value + other.value, _plus(self.change, other.change))

    def __sub__(self, other: Dual) -> Dual:
        return self + -other

    def __mul__(self, other: Dual | Array) -> Dual:  # type: ignore[override]
        """Entry by entry. Any other factor than a `Dual` is a constant."""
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
    """A `Dual` stands for an array in the formulas. An absent matrix stays absent."""
    return None if value is None else cast(Array, Dual(value, change))


def held_still(record: Any) -> Any:
    """A named tuple of matrices as `Dual`s that do not change."""
    return record._make(map(dual, record))


def nested_duals(at: Any, directions: Sequence[Any]) -> Any:
    """A tree of arrays as `Dual`s that are nested once for each direction. None there is zero."""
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
    """A plain array as an operand beside `model`, whatever kind of number that holds."""
    if isinstance(model, Dual):
        return cast(Array, Dual(constant_like(model.value, value)))
    return as_precise_as(model, value)


def plain(matrix: Any) -> Array:
    """The value of any kind of number, as one array."""
    return rounded(value_of(matrix))


def value_of(matrix: Any) -> Any:
    """The array inside however many `Dual`s."""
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
