"""A solve's outcome as the operands of the tasks that start from it."""

from __future__ import annotations

from numpy import count_nonzero

from .._backends import HOST, Backend
from .._equation import Array, Point
from .._status import INACCURATE, MARGINAL

# An OK result whose estimate was blanked, as with refine=False, is at least this good.
_ROOT_EPS = {4: 3.5e-4, 8: 1.5e-8}


def point_of(
    lib: Backend, x: Array, gain: Array, status: Array, error: Array, all_ok: bool = False
) -> Point:
    """`all_ok` promises that every member is OK and has an error estimate."""
    xp, error = lib.xp, lib.constant(error)
    if all_ok or (lib is HOST and not count_nonzero(status) and not count_nonzero(error != error)):
        error = error[..., None, None]
    else:
        with lib.computing():
            bound = _ROOT_EPS[xp.finfo(error.dtype).bits // 8]
            error = xp.where((status <= INACCURATE) & xp.isnan(error), bound, error)
            error = xp.where(status == MARGINAL, xp.inf, error)[..., None, None]
    gain = gain if gain is not None and gain.shape[-2] else None
    return Point(
        x, gain, error if error.dtype == x.dtype else lib.convert(error, lib.dtype_name(x))
    )
