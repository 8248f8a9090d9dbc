"""Evidence that the A of a Lyapunov equation is not stable, to within rounding each entry."""

from typing import Any

from .._backends import Backend
from .._backends.dtypes import is_single
from .._equation import Equation
from .._typing import Array
from .matrix import epsilon, identity_like, is_finite, is_singular, masked, norm, per_member
from .scaling import Scaled, descriptor_inverse
from .smith import cayley_shift, cayley_transform

# After so many squarings the bound on a power's error has outgrown any trace.
MAX_TRACES = 24


def is_not_stable(lib: Backend, scaled: Scaled, wanted: Array) -> Array:
    """A member may be neither this nor stable, if a mode is too slow for QR to tell."""
    found = wanted & _has_large_trace(lib, scaled, wanted)
    if is_single(lib.dtype_name(scaled.reduced.a)):
        # Those eigenvalues have too few digits, and the member is tried again in double.
        return found

    def by_eigenvalues(scaled: Scaled, _: Array) -> tuple[Array, Array]:
        finite = is_finite(lib, scaled.reduced.a)
        values = lib.eigenvalues(masked(lib, finite, scaled.reduced.a))
        found = finite & has_outer_eigenvalue(lib, scaled.equation, values)
        return found, found

    return lib.iterate(by_eigenvalues, scaled, found, 1, found | ~wanted)


def has_outer_eigenvalue(lib: Backend, equation: Equation, values: Array) -> Array:
    """In mixed units QR can put a stable mode far outside, so the data must bear that out."""
    xp, discrete = lib.xp, equation.discrete
    outermost = xp.argmin(margins(lib, values, discrete), axis=-1, keepdims=True)
    value = xp.take_along_axis(values, outermost, axis=-1)[..., 0]
    # Some eigenvalue lies within the order times Newton's step.
    radius = equation.states * abs(newton_step(lib, equation, value))
    is_outside = radius < -margins(lib, value, discrete)
    nearest = xp.sign(xp.where(value == 0, 1, value)) if discrete else (value - xp.conj(value)) / 2
    return xp.isfinite(value) & (is_outside | loses_rank(lib, equation, nearest))


def newton_step(lib: Backend, equation: Equation, point: Array) -> Array:
    """From a point towards a zero of det(A - zE). There is none from the zero itself."""
    xp, e = lib.xp, _descriptor(lib, equation)
    slope = xp.sum(resolvent_at(lib, equation, point) * xp.astype(e, point.dtype).mT, axis=(-2, -1))
    return xp.where(xp.isfinite(slope), 1 / slope, 0.0)


def resolvent_at(lib: Backend, equation: Equation, point: Array) -> Array:
    """(A - zE)^-1, with a complex z for each member."""
    a, e = (lib.xp.astype(m, point.dtype) for m in (equation.a, _descriptor(lib, equation)))
    return descriptor_inverse(lib, a - per_member(point) * e)


def terms_at(lib: Backend, equation: Equation, point: Array) -> Array:
    """The sizes of the entries of A - zE, before they cancel."""
    return abs(equation.a) + per_member(abs(point)) * abs(_descriptor(lib, equation))


def loses_rank(lib: Backend, equation: Equation, point: Array) -> Array:
    """Whether rounding each entry of A and E could make this point an eigenvalue."""
    terms = terms_at(lib, equation, point)
    return is_singular(lib, terms, resolvent_at(lib, equation, point), epsilon(lib, terms))


def margins(lib: Backend, values: Array, discrete: bool) -> Array:
    return 1 - abs(values) if discrete else -lib.xp.real(values)


def _descriptor(lib: Backend, equation: Equation) -> Array:
    return identity_like(lib, equation.a) if equation.e is None else equation.e


def _has_large_trace(lib: Backend, scaled: Scaled, wanted: Array) -> Array:
    """No power of a stable matrix has a trace above its order. This needs only products."""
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
