"""Finds the H-infinity norm of any system: screens the data, searches, and gives the status."""

from typing import Any

from .._backends import Backend
from .._constants import (
    DOUBLE_EPS,
    INACCURATE,
    MAX_USEFUL_ERROR,
    NO_SOLUTION,
    NOT_CONVERGED,
    NOT_FINITE,
    OK,
    PLAIN_MARGIN,
    SINGULAR,
)
from .._equation import Equation
from .._signatures import Peak, System
from .._typing import Array
from .boundary import has_outer_eigenvalue, loses_rank, margins, onto_boundary, outermost_of
from .compensated import rounded
from .matrix import epsilon, identity_like, is_finite, is_singular, masked, norm, ratio, widened
from .peak_gain import Check, by_hamiltonian, find_peak_gain
from .response import Reduced, Sample, reduce_system
from .scaling import descriptor_inverse


def peak_gain(lib: Backend, given: System, discrete: bool) -> Peak:
    """Computes in double precision, and returns the dtype of the data."""
    xp, system = lib.xp, written_out(lib, given)
    status = xp.full_like(system.a[..., 0, 0], NOT_CONVERGED, dtype=xp.int32)
    if system.e is not None:
        inverted = descriptor_inverse(lib, system.e)
        is_regular = ~is_singular(lib, system.e, inverted, epsilon(lib, given.a))
        status = xp.where(is_regular, status, SINGULAR)
    status = xp.where(is_finite(lib, *system), status, NOT_FINITE)

    reduced = reduce_system(lib, system, discrete, promote=lambda matrix: matrix)
    poles, wanted = poles_of(lib, reduced), status == NOT_CONVERGED
    is_stable, is_not_stable = _examine_poles(lib, system, discrete, reduced, poles, wanted)
    status = xp.where(is_not_stable, NO_SOLUTION, status)
    best, error = find_peak_gain(lib, reduced, poles, discrete, is_stable, Check(by_hamiltonian))
    return conclude(lib, best, error, status, discrete, lib.dtype_name(given.a))


def written_out(lib: Backend, given: System) -> System:
    """The system in double precision, with a D, and with a scalar E as a matrix."""
    system: System = widened(lib, given)
    if system.e is not None and system.e.shape != system.a.shape:
        system = system._replace(e=system.e * identity_like(lib, system.a))
    if system.d is None:
        system = system._replace(d=lib.xp.zeros_like(system.c[..., :1] * system.b[..., :1, :]))
    return system


def poles_of(lib: Backend, reduced: Reduced) -> Array:
    """The poles of the reduced system, which is continuous. They are 0 if it is not finite."""
    a = rounded(reduced.a)
    return lib.eigenvalues(masked(lib, is_finite(lib, a), a))


def _examine_poles(
    lib: Backend, system: System, discrete: bool, reduced: Reduced, poles: Array, wanted: Array
) -> tuple[Array, Array]:
    """Returns which members are plainly stable, and which are shown not to be stable."""
    xp = lib.xp
    margin = ratio(lib, -xp.max(xp.real(poles), axis=-1), norm(lib, reduced.a_terms))
    if discrete:
        # A discrete system has no reduced form if -1 is one of its poles.
        has_poles = is_finite(lib, reduced.a)[..., None]
        poles = xp.where(has_poles, (1 + poles) / (1 - poles), -xp.ones_like(poles))
        on_circle = xp.min(margins(lib, poles, discrete), axis=-1)
        margin = xp.where(margin < on_circle, margin, on_circle)
    is_stable = wanted & (margin > PLAIN_MARGIN * DOUBLE_EPS)

    def confirm(fixed: tuple[Any, ...], _: Array) -> tuple[Array, Array]:
        equation, poles, margin = fixed
        nearest = onto_boundary(lib, outermost_of(lib, poles, discrete), discrete)
        # If the pole is far out although the boundary is within rounding, it needs more digits.
        is_unclear = loses_rank(lib, equation, nearest) & (margin < -PLAIN_MARGIN * DOUBLE_EPS)
        found = has_outer_eigenvalue(lib, equation, poles) & ~is_unclear
        return found, found

    fixed = Equation(discrete, system.a, e=system.e), poles, margin
    return is_stable, lib.iterate(confirm, fixed, xp.zeros_like(wanted), 1, is_stable | ~wanted)


def conclude(
    lib: Backend, best: Sample, error: Array, status: Array, discrete: bool, dtype: str
) -> Peak:
    """The results in the user's terms. `status` is that of the members that have no norm."""
    xp, stored = lib.xp, lib.convert(best.gain, dtype)
    error = error + ratio(lib, abs(widened(lib, stored) - best.gain), best.gain)
    has_norm = error <= MAX_USEFUL_ERROR
    status = xp.where(has_norm, INACCURATE, status)
    status = xp.where(error <= epsilon(lib, stored) ** 0.5, OK, status)

    def as_rows(vector: Array) -> Array:
        return masked(lib, has_norm, xp.concat([xp.real(vector), xp.imag(vector)], axis=-2), xp.nan)

    frequency = 2 * xp.atan(best.frequency) if discrete else best.frequency
    return Peak(
        norm=xp.where(status == NO_SOLUTION, xp.inf, xp.where(has_norm, stored, xp.nan)),
        frequency=lib.convert(xp.where(has_norm, frequency, xp.nan), dtype),
        error=lib.convert(xp.where(has_norm, error, xp.nan), dtype),
        status=status,
        left=lib.convert(as_rows(best.left), dtype),
        right=lib.convert(as_rows(best.right), dtype),
    )
