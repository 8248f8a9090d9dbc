"""Matrix arithmetic in about twice the working precision, from plain matmuls.

Each factor is cut into slices so short that their products have no rounding error
(Ozaki, Ogita, Oishi and Rump, 2012, doi:10.1007/s11075-011-9478-1).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from .._backends import Backend, backend_of
from .._typing import Array, Shape


def two_sum(lib: Backend, left: Array, right: Array) -> tuple[Array, ...]:
    """The rounded sum and its exact rounding error."""

    def step(left: Array, right: Array) -> tuple[Array, ...]:
        total = left + right
        # Updates in place keep NumPy's arrays in the cache.
        right_part = total - left
        error = right_part - total
        error += left
        right_part -= right
        error -= right_part
        return total, error

    return _in_real_arithmetic(lib, step, left, right)


def _in_real_arithmetic(
    lib: Backend, step: Callable[..., tuple[Array, ...]], *values: Array
) -> tuple[Array, ...]:
    """Compilers that leave (a + b) - b alone for real numbers still fold it for complex ones."""
    xp, dtype = lib.xp, values[0].dtype
    if not xp.isdtype(dtype, "complex floating"):
        return step(*values)
    parts = zip(step(*map(xp.real, values)), step(*map(xp.imag, values)), strict=True)
    return tuple(xp.astype(real, dtype) + 1j * xp.astype(imag, dtype) for real, imag in parts)


class Twofold(NamedTuple):
    """The unevaluated sum high + low. After cancellation, `low` may be the larger."""

    high: Array
    low: Array | None = None

    @property
    def lib(self) -> Backend:
        return backend_of(self.high)

    @property
    def shape(self) -> Shape:
        return tuple(self.high.shape)

    def __neg__(self) -> Twofold:
        return Twofold(-self.high, None if self.low is None else -self.low)

    def __add__(self, other: Twofold) -> Twofold:  # type: ignore[override]
        high, low = two_sum(self.lib, self.high, other.high)
        for part in (self.low, other.low):
            if part is not None:
                low = low + part
        return Twofold(high, low)

    def __sub__(self, other: Twofold) -> Twofold:
        return self + -other

    def __mul__(self, power: Array) -> Twofold:  # type: ignore[override]
        """The factor must be a power of two, or an array of them."""
        return Twofold(self.high * power, None if self.low is None else self.low * power)

    def __matmul__(self, other: Twofold) -> Twofold:
        lib = self.lib
        xp = lib.xp
        # Slices are cut relative to a whole row or column, so first even out the inner axis.
        columns, rows = _magnitude(lib, self.high, -2).mT, _magnitude(lib, other.high, -1)
        balance = lib.power_of_two(xp.sqrt(rows) / xp.sqrt(columns))
        a1, a2, _, a3 = self._slices(lib, balance.mT, -1)
        b1, b2, b23, b3 = other._slices(lib, 1 / balance, -2)
        middle = a1 @ b2
        middle += a2 @ b1
        high, low = two_sum(lib, a1 @ b1, middle)
        for left, right in ((a1, b3), (a2, b23), (a3, b1 + b23)):
            low += left @ right
        return Twofold(high, low)

    def normalized(self) -> Twofold:
        """The same sum, with `high` as its rounded value."""
        if self.low is None:
            return self
        return Twofold(*two_sum(self.lib, self.high, self.low))

    def _slices(self, lib: Backend, factor: Array, axis: int) -> tuple[Array, Array, Array, Array]:
        """Two short slices of self * factor, and what remains after one and after both."""
        xp = lib.xp
        value = self.high * factor
        is_complex = xp.isdtype(value.dtype, "complex floating")
        digits = 1 - round(math.log2(xp.finfo(value.dtype).eps))
        products = value.shape[axis] * (2 if is_complex else 1)
        width = (digits - math.ceil(math.log2(products))) // 2

        anchor = _magnitude(lib, value, axis) * (3.0 * 2.0 ** (digits - 1 - width))

        def cut(value: Array) -> tuple[Array, ...]:
            first = _rounded_beside(value, anchor)
            tail = value - first
            second = _rounded_beside(tail, anchor * 2.0**-width)
            return first, second, tail, tail - second

        first, second, tail, rest = _in_real_arithmetic(lib, cut, value)
        if self.low is None:
            return first, second, tail, rest
        low = self.low * factor
        tail += low
        rest += low
        return first, second, tail, rest


def twofold(high: Array, low: Array | None = None) -> Array:
    """Makes a `Twofold`, typed as an array. The formulas use only operators that both have."""
    return cast(Array, Twofold(high, low))


def _rounded_beside(value: Array, anchor: Array) -> Array:
    """Adding a large number and taking it off again rounds to that number's last place."""
    result = value + anchor
    result -= anchor
    return result


def _magnitude(lib: Backend, value: Array, axis: int) -> Array:
    """The leading power of two of each row or column, and 1 for an empty one."""
    xp = lib.xp
    largest = xp.max(xp.abs(value), axis=axis, keepdims=True)
    return lib.power_of_two(
        xp.where(largest >= xp.finfo(value.dtype).smallest_normal, largest, 1.0)
    )


def rounded(value: Array) -> Array:
    """The value of a `Twofold` as one array. A plain array is returned as it is."""
    if not isinstance(value, Twofold):
        return value
    return value.high if value.low is None else value.high + value.low


def normalized(value: Array) -> Array:
    """Makes `high` the rounded value of each `Twofold` inside. A plain array stays as it is."""
    return cast(Any, value).normalized() if isinstance(value, tuple) else value


def as_precise_as(model: Array, value: Array) -> Array:
    """The plain array `value` as a `Twofold` if `model` is one, so that they can be combined."""
    return twofold(value) if isinstance(model, Twofold) else value
