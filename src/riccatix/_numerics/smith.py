"""Solves Lyapunov and Stein equations by the squared Smith iteration.

It takes plain or `Twofold` arrays. Smith (1968), doi:10.1137/0116017. The iteration also bounds the
inverse of the Lyapunov operator, which is bound 1 of docs/method.md.
"""

import math
from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import DECAYED, EXTENDED_SQUARINGS, POWER_ROUNDING, SPARE_SQUARINGS
from .._typing import Array
from .compensated import Twofold, as_precise_as, normalized, rounded
from .matrix import (
    congruence,
    epsilon,
    hermitian_part,
    identity_like,
    inverse,
    norm,
    per_member,
    rounded_nonsingular,
    squared_stretch,
    working_eps,
)


class Smith(NamedTuple):
    """The solution, and what the iteration found out about the closed loop."""

    x: Array
    #: Whether the powers of the closed loop were seen to decay, which proves it stable.
    stable: Array
    #: An estimate from above of the norm of the Stein equation's solution operator.
    growth: Array
    #: The norm of the map from the given right side to that of the Stein equation X = P'XP + X0.
    transform_norm: Array
    #: A bound on the part of the series that was left out, relative to `x`.
    truncation: Array
    #: How many terms of the series were summed.
    length: Array
    #: The largest squared norm of a power. Squaring it leaves errors of eps times that.
    peak: Array

    @property
    def amplification(self) -> Array:
        """An estimate of the norm of the inverse Lyapunov operator."""
        return self.growth * self.transform_norm


def max_squarings(eps: float) -> int:
    """The cap on squarings or doublings."""
    return round(-math.log2(eps)) - SPARE_SQUARINGS


def cayley_shift(lib: Backend, matrix: Array, stabilizing: bool) -> Array:
    """The geometric mean of the eigenvalues' moduli. It is negated unless `stabilizing`."""
    mean = lib.xp.exp(lib.log_abs_det(matrix) / matrix.shape[-1])
    return mean if stabilizing else -mean


def cayley_transform(lib: Backend, loop: Array, shift: Array) -> tuple[Array, Array]:
    """M = (C - sI)^-1 and P = I + 2sM."""
    identity = as_precise_as(loop, identity_like(lib, rounded(loop)))
    resolvent = inverse(lib, loop - identity * per_member(shift))
    return resolvent, normalized(identity + resolvent * per_member(2 * shift))


def solve_by_smith(
    lib: Backend,
    loop: Array,
    right: Array | None,
    *,
    shift: Array | None,
    stabilizing: bool,
    tolerance: Array | None = None,
) -> Smith:
    """Solve C'X + XC + right = 0, or C'XC - X + right = 0 where `shift` is None.

    The equation is brought to X = P'XP + X0, whose series doubles in length at each step
    until its tail is below the absolute `tolerance`. Without `right` it only tells whether
    C is stable. For `Twofold` arrays the shift must be a power of two.
    """
    xp = lib.xp
    eps = working_eps(lib, loop)
    ones = xp.ones_like(xp.abs(rounded(loop)[..., 0, 0]))

    def moved(x: Array, by: Array) -> Array:
        return normalized(congruence(lib, x, by))

    x: Any
    if shift is not None:
        # X0 = 2s M' right M
        resolvent, power = cayley_transform(lib, loop, shift)
        x = None if right is None else moved(right * per_member(2 * shift), resolvent)
        transform_norm = 2 * xp.abs(shift) * squared_stretch(lib, rounded(resolvent))
    elif stabilizing:
        power, x, transform_norm = loop, right, ones
    else:
        power = inverse(lib, loop)
        x, transform_norm = (
            None if right is None else moved(-right, power),
            lib.squared_norm(rounded(power)),
        )

    def square(tolerance: Array, state: tuple[Array, ...]) -> tuple[Any, Array]:
        power, x, size, length, growth, peak, _ = state
        # X <- X + P'XP,  P <- P^2
        x = None if x is None else normalized(x + congruence(lib, x, power))
        power = normalized(power @ power)
        growth, peak = growth + length * size, xp.maximum(peak, size)
        size, length = lib.squared_norm(rounded(power)), 2 * length
        tail = 0 * size if x is None else size * norm(lib, rounded(x))
        stable = (size <= eps) | ((size <= DECAYED) & (tail <= tolerance))
        hopeless = ~(xp.sqrt(size) * length * (POWER_ROUNDING * eps) < 1)
        return (power, x, size, length, growth, peak, stable), stable | hopeless

    start = (power, x, lib.squared_norm(rounded(power)), ones, ones, ones, ones < 0)
    tolerance = 0 * ones if tolerance is None else tolerance
    cap = max_squarings(epsilon(lib, ones))
    cap += EXTENDED_SQUARINGS if isinstance(loop, Twofold) else 0
    _, x, size, length, growth, peak, stable = lib.iterate(square, tolerance, start, cap)
    x = None if x is None else normalized(hermitian_part(lib, x))
    return Smith(x, stable, growth, transform_norm, size, length, peak)


def solve_in_twofold(
    lib: Backend, loop: Array, right: Array | None, discrete: bool, stabilizing: bool
) -> tuple[Smith, Array | None]:
    """Calls `solve_by_smith` with a power of two as the shift. Returns its result and the shift."""
    shift = None
    if not discrete:
        mean = cayley_shift(lib, rounded_nonsingular(lib, loop), stabilizing=True)
        shift = lib.power_of_two(mean) * (1 if stabilizing else -1)
    return solve_by_smith(lib, loop, right, shift=shift, stabilizing=stabilizing), shift
