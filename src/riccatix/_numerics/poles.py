"""The eigenvalues of the closed loop, with an estimate of their error."""

from .._backends import Backend
from .._backends.dtypes import is_single, result_dtype_name
from .._constants import LEAST_RADIUS, OK, TRIAL_CHANGE
from .._equation import Equation, Options, Point
from .._typing import Array
from .derivative import with_placeholders
from .matrix import (
    choose,
    epsilon,
    expand,
    is_finite,
    masked,
    per_member,
    ratio,
    scattered_signs,
    widened,
)
from .newton import Refinement, refine
from .residual import closed_loop, gain, loop_entry_terms
from .scaling import Scaled, evened_out, scale


def find_poles(
    lib: Backend, given: Equation, point: Point, stabilizing: bool
) -> tuple[Array, Array]:
    """Returns the poles, and their estimated error relative to the largest pole.

    The poles of a member without an X are NaN. The estimate comes from a trial: the poles are
    computed again for a closed loop that is perturbed by the errors of K and of forming A - BK.
    """
    xp, dtype = lib.xp, lib.dtype_name(given.a)
    given, point = widened(lib, (given, point))
    equation, k, solved = _with_gain(lib, given, point)
    error, scaled = point.member_error(), scale(lib, equation, is_single(dtype))
    # Balancing does not rescale a chain of slow states, and the QR iteration would then neglect the
    # small entry that closes the chain. The diagonal of X gives better units.
    scaled, (x, k) = evened_out(lib, scaled, scaled.scaled_x(point.x), scaled.scaled_gain(k))
    if is_single(dtype) and not given.is_linear:
        k, error = _refined(lib, scaled, (x, k, error), stabilizing)
    loop = scaled.divided_by_e(closed_loop(scaled.equation, k))
    terms = loop_entry_terms(lib, scaled.equation, k, scaled.e_inverse, loop)

    # For a MARGINAL member, the poles are only promised to be the eigenvalues of A - BK.
    promised = solved & xp.isfinite(error)
    gain_error = epsilon(lib, loop) + xp.where(promised & (not given.is_linear), error, 0.0)
    change = scattered_signs(lib, loop) * (terms * per_member(TRIAL_CHANGE * gain_error))
    found = solved & is_finite(lib, loop, change)
    # The transpose takes another path through QR, and so has rounding errors of its own.
    poles, trial = (lib.eigenvalues(masked(lib, found, m)) for m in (loop, (loop + change).mT))
    error = mismatch(lib, poles, trial, equation.discrete)
    # The squares of the poles sum to the trace of C^2. If much cancels in that trace, the trial can
    # repeat the same rounding errors, so the cancellation gives a second estimate.
    radius = per_member(_radius(lib, poles, equation.discrete))
    cancelled = xp.sum(
        ratio(lib, xp.abs(loop), radius) * ratio(lib, terms.mT, radius), axis=(-2, -1)
    )
    error = xp.maximum(error, gain_error * cancelled / equation.states)
    error = xp.where(found & (error < 1), error, 1.0)
    poles, error = xp.where(found[..., None], poles, xp.nan), xp.where(promised, error, 0.0)
    complex_dtype, real_dtype = (result_dtype_name(kind, dtype) for kind in ("complex", "real"))
    return lib.convert(poles, complex_dtype), lib.convert(error, real_dtype)


def _refined(
    lib: Backend, scaled: Scaled, point: tuple[Array, Array, Array], stabilizing: bool
) -> tuple[Array, Array]:
    """Refines a single-precision gain in double. Returns the gain and its error."""
    (x, k, error), options = point, Options(stabilizing, refine=False)
    start = masked(lib, lib.xp.isfinite(error), x, lib.xp.nan), k
    found = refine(lib, scaled, start, options, Refinement(precise=False), regularized_start=True)
    better = found.gain, found.error + found.gain_error
    k, error = choose(lib, found.status == OK, better, (k, error))
    return k, error


def mismatch(lib: Backend, poles: Array, trial: Array, discrete: bool) -> Array:
    """The Hausdorff distance of two sets of poles, relative to the largest pole and at most 1."""
    xp = lib.xp
    gaps = xp.abs(poles[..., :, None] - trial[..., None, :])
    moved = xp.maximum(*(xp.max(xp.min(gaps, axis=axis), axis=-1) for axis in (-1, -2)))
    error = ratio(lib, moved, _radius(lib, poles, discrete))
    return xp.where(error < 1, error, 1.0)


def _radius(lib: Backend, poles: Array, discrete: bool) -> Array:
    radius = lib.xp.max(lib.xp.abs(poles), axis=-1)
    return lib.xp.where(radius < LEAST_RADIUS, LEAST_RADIUS, radius) if discrete else radius


def _with_gain(lib: Backend, given: Equation, point: Point) -> tuple[Equation, Array, Array]:
    """Returns the expanded equation, its gain, and which members have an X.

    Members without an X get placeholders.
    """
    solved = ~lib.xp.isnan(point.member_error())
    equation = expand(lib, with_placeholders(lib, given, solved, stabilizing=True))
    if point.gain is None:
        return equation, gain(lib, equation, masked(lib, solved, point.x)), solved
    return equation, masked(lib, solved, point.gain), solved
