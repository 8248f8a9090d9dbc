"""Lyapunov and Stein equations by the squared Smith iteration."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backends import Backend
from .._equation import Array
from .matrix import congruence, epsilon, hermitian_part, identity_like, per_member, squared_stretch


class Lyapunov(NamedTuple):
    x: Array
    #: Whether the powers of the closed loop were seen to decay, which proves it stable.
    stable: Array
    #: An estimate from above of the norm of the Stein equation's solution operator.
    growth: Array
    #: The norm of the step from the given equation to the Stein equation.
    lift: Array
    #: A bound on the part of the series that was left out, relative to `x`.
    truncation: Array


def max_squarings(eps: float) -> int:
    """Past this many, rounding errors could pass for decay."""
    return round(-math.log2(eps)) - 4


def cayley_shift(lib: Backend, matrix: Array, stabilizing: bool) -> Array:
    """The geometric mean of the eigenvalues' moduli, negated for unstable ones."""
    mean = lib.xp.exp(lib.log_abs_det(matrix) / matrix.shape[-1])
    return mean if stabilizing else -mean


def solve_lyapunov(
    lib: Backend,
    loop: Array,
    right: Array,
    *,
    shift: Array,
    stabilizing: bool,
    tolerance: Array,
) -> Lyapunov:
    """Solve C'X + XC + right = 0, or C'XC - X + right = 0 where `shift` is None.

    The equation is brought to X = P'XP + X0, whose series doubles in length at each step
    until its tail is below the absolute `tolerance`.
    """
    xp = lib.xp
    eps = epsilon(lib, loop)
    if shift is not None:
        identity = identity_like(lib, loop)
        resolvent = lib.inverse(loop - per_member(shift) * identity)
        power = identity + per_member(2 * shift) * resolvent
        x = per_member(2 * shift) * congruence(lib, right, resolvent)
        lift = 2 * xp.abs(shift) * squared_stretch(lib, resolvent)
    elif stabilizing:
        power, x, lift = loop, right, xp.ones_like(tolerance)
    else:
        power = lib.inverse(loop)
        x, lift = -congruence(lib, right, power), lib.squared_norm(power)

    def square(tolerance: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        power, x, size, length, growth, _ = state
        x = x + congruence(lib, x, power)
        power = power @ power
        growth = growth + length * size
        size, length = lib.squared_norm(power), 2 * length
        tail = size * xp.sqrt(lib.squared_norm(x))
        stable = (size <= eps) | ((size <= 1e-3) & (tail <= tolerance))
        # Rounding moves an eigenvalue by about eps times the norm of the powers.
        hopeless = ~(xp.sqrt(size) * length * (16 * eps) < 1)
        return (power, x, size, length, growth, stable), stable | hopeless

    ones = xp.ones_like(tolerance)
    start = (power, x, lib.squared_norm(power), ones, ones, ones < 0)
    _, x, size, _, growth, stable = lib.iterate(square, tolerance, start, max_squarings(eps))
    return Lyapunov(hermitian_part(lib, x), stable, growth, lift, size)
