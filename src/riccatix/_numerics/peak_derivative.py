"""The first derivative of the H-infinity norm, which is that of the gain at the peak's frequency.

With the peak's vectors left = [z w] and right = [x v], and its point s on the boundary, it is

    Re (left [dA - s dE, dB; dC, dD] right')

The frequency moves too, but at a peak that has no effect of the first order.
"""

from functools import reduce
from operator import add

from .._backends import Backend
from .._operation import map_present, without_gaps
from .._signatures import Peak, System
from .._typing import Array, present
from .checked_derivative import wanted_and_zero
from .matrix import masked, per_member, trace


def change_of_norm(lib: Backend, data: System, peak: Peak, discrete: bool, change: System) -> Array:
    xp, gradients = lib.xp, _gradients(lib, data, peak, discrete)
    pairs = [(present(g), m) for g, m in zip(gradients, change, strict=True) if m is not None]
    total = reduce(add, (xp.sum(g * m, axis=(-2, -1)) for g, m in pairs))
    _, is_zero = wanted_and_zero(lib, [without_gaps(change)], ~xp.isnan(peak.frequency))
    return xp.where(is_zero, 0.0, total)


def gradient_of_norm(
    lib: Backend, data: System, peak: Peak, discrete: bool, cotangent: Array
) -> System:
    """A member that failed has NaN vectors. Its gradient is zero if the loss masks it out."""
    factor = per_member(cotangent)
    _, is_zero = wanted_and_zero(lib, [[factor]], ~lib.xp.isnan(peak.frequency))
    gradients = _gradients(lib, data, peak, discrete)
    return System(*map_present(lambda g: masked(lib, ~is_zero, factor * g), gradients))


def _gradients(lib: Backend, data: System, peak: Peak, discrete: bool) -> System:
    xp, n = lib.xp, data.a.shape[-1]
    z, w, x, v = peak.left[..., :n], peak.left[..., n:], peak.right[..., :n], peak.right[..., n:]
    found = System(_real_outer(z, x), _real_outer(z, v), _real_outer(w, x), _real_outer(w, v))
    if data.e is None:
        return found
    # At an infinite frequency z and x are zero.
    angle = per_member(xp.where(peak.frequency == xp.inf, 0.0, peak.frequency))
    real, imaginary = (xp.cos(angle), xp.sin(angle)) if discrete else (0.0, angle)
    times_i = xp.concat([-x[..., 1:, :], x[..., :1, :]], axis=-2)
    in_e = -_real_outer(z, real * x + imaginary * times_i)
    return found._replace(e=in_e if data.e.shape[-1] == n else trace(lib, in_e))


def _real_outer(left: Array, right: Array) -> Array:
    """The real part of the outer product of two complex vectors, each given as two rows."""
    of_reals = left[..., 0, :, None] * right[..., 0, None, :]
    return of_reals - left[..., 1, :, None] * right[..., 1, None, :]
