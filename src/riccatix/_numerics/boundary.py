"""Tests that show the A of a Lyapunov equation to be unstable, to within rounding each entry."""

from typing import Any

from .._backends import Backend
from .._backends.dtypes import is_single
from .._equation import Equation
from .._typing import Array
from .matrix import epsilon, identity_like, is_finite, is_singular, masked, norm, per_member
from .scaling import Scaled, descriptor_inverse
from .smith import cayley_shift, cayley_transform

# The cap on squarings. After this many, the bound on a power's error is larger than any trace.
MAX_TRACES = 24


def is_not_stable(lib: Backend, scaled: Scaled, wanted: Array) -> Array:
    """True where A is shown not to be stable.

    False does not mean stable: a mode may be too slow for its computed eigenvalue to tell.
    """
    found = wanted & _has_large_trace(lib, scaled, wanted)
    if is_single(lib.dtype_name(scaled.reduced.a)):
        # Eigenvalues in single precision are too rough. The member will be tried again in double.
        return found

    def by_eigenvalues(scaled: Scaled, _: Array) -> tuple[Array, Array]:
        finite = is_finite(lib, scaled.reduced.a)
        values = lib.eigenvalues(masked(lib, finite, scaled.reduced.a))
        found = finite & has_outer_eigenvalue(lib, scaled.equation, values)
        return found, found

    return lib.iterate(by_eigenvalues, scaled, found, 1, found | ~wanted)


def has_outer_eigenvalue(lib: Backend, equation: Equation, values: Array) -> Array:
    """True where the least stable of these computed eigenvalues is confirmed by A and E.

    The confirmation is needed because in mixed units the QR iteration can put a stable eigenvalue
    far outside the stable region.
    """
    xp, discrete = lib.xp, equation.discrete
    value = outermost_of(lib, values, discrete)
    # A polynomial of degree n has a zero within n times Newton's step of any point.
    radius = equation.states * abs(newton_step(lib, equation, value))
    is_outside = radius < -margins(lib, value, discrete)
    nearest = onto_boundary(lib, value, discrete)
    return xp.isfinite(value) & (is_outside | loses_rank(lib, equation, nearest))


def outermost_of(lib: Backend, values: Array, discrete: bool) -> Array:
    """The least stable of each member's eigenvalues."""
    place = lib.xp.argmin(margins(lib, values, discrete), axis=-1, keepdims=True)
    return lib.xp.take_along_axis(values, place, axis=-1)[..., 0]


def onto_boundary(lib: Backend, value: Array, discrete: bool) -> Array:
    xp = lib.xp
    return xp.sign(xp.where(value == 0, 1, value)) if discrete else (value - xp.conj(value)) / 2


def newton_step(lib: Backend, equation: Equation, point: Array) -> Array:
    """Newton's step from `point` towards a zero of det(A - zE). It is 0 at a zero itself."""
    xp, e = lib.xp, _descriptor(lib, equation)
    slope = xp.sum(resolvent_at(lib, equation, point) * xp.astype(e, point.dtype).mT, axis=(-2, -1))
    return xp.where(xp.isfinite(slope), 1 / slope, 0.0)


def resolvent_at(lib: Backend, equation: Equation, point: Array) -> Array:
    """(A - zE)^-1, with a complex z for each member."""
    a, e = (lib.xp.astype(m, point.dtype) for m in (equation.a, _descriptor(lib, equation)))
    return descriptor_inverse(lib, a - per_member(point) * e)


def terms_at(lib: Backend, equation: Equation, point: Array) -> Array:
    """|A| + |z| |E|: the sizes of the terms of A - zE that have rounding errors."""
    return abs(equation.a) + per_member(abs(point)) * (0 if equation.e is None else abs(equation.e))


def loses_rank(lib: Backend, equation: Equation, point: Array) -> Array:
    """Whether rounding each entry of A and E could make this point an eigenvalue."""
    terms = terms_at(lib, equation, point)
    return is_singular(lib, terms, resolvent_at(lib, equation, point), epsilon(lib, terms))


def margins(lib: Backend, values: Array, discrete: bool) -> Array:
    """The distance of each value from the stability boundary, negative where it is unstable."""
    return 1 - abs(values) if discrete else -lib.xp.real(values)


def _descriptor(lib: Backend, equation: Equation) -> Array:
    return identity_like(lib, equation.a) if equation.e is None else equation.e


def _has_large_trace(lib: Backend, scaled: Scaled, wanted: Array) -> Array:
    """True where a power of A has a trace above n, which no stable matrix has.

    This test needs only products. In continuous time it uses the Cayley transform of A.
    """
    xp, equation, power = lib.xp, scaled.equation, scaled.reduced.a
    n, terms = equation.states, norm(lib, power)
    rounding = n * epsilon(lib, power)
    if equation.e is not None and scaled.e_inverse is not None:
        terms = norm(lib, scaled.e_inverse) * (
            norm(lib, equation.a) + norm(lib, equation.e) * terms
        )
    if not equation.discrete:
        shift = cayley_shift(lib, power, stabilizing=True)
        resolvent, power = cayley_transform(lib, power, shift)
        terms = (terms + shift) * norm(lib, resolvent) * (1 + norm(lib, power))

    def square(_: None, state: tuple[Array, ...]) -> tuple[Any, Array]:
        power, error, _found = state
        size = norm(lib, power)
        found = abs(xp.sum(xp.linalg.diagonal(power), axis=-1)) > n * (1 + error)
        next_error = error * (2 * size + error) + rounding * size * size
        return (power @ power, next_error, found), found | ~(error < size)

    start = power, rounding * terms, xp.zeros_like(wanted)
    return lib.iterate(square, None, start, MAX_TRACES, ~wanted)[2]
