"""A solve's outcome as the operands of the tasks that start from it."""

import numpy as np

from .._backends import HOST, Backend
from .._constants import INACCURATE, MARGINAL
from .._equation import Outcome
from .._task import Point


def point_of(lib: Backend, outcome: Outcome, all_ok: bool = False) -> Point:
    """`all_ok` promises that every member is OK and has an error estimate."""
    xp, status, error = lib.xp, outcome.status, lib.constant(outcome.error)
    if lib is HOST:
        all_ok = not (np.count_nonzero(status) or np.count_nonzero(error != error))
    if not all_ok:
        with lib.computing():
            # A result whose estimate was blanked, as with refine=False, is at least this good.
            bound = float(xp.finfo(error.dtype).eps) ** 0.5
            error = xp.where((status <= INACCURATE) & xp.isnan(error), bound, error)
            error = xp.where(status == MARGINAL, np.inf, error)
    gain = outcome.gain if outcome.gain is not None and outcome.gain.shape[-2] else None
    return Point(outcome.x, gain, lib.convert(error[..., None, None], lib.dtype_name(outcome.x)))
