"""Checks a derivative of a recursion by a trial: a second run with other roundings.

The two runs are stacked along a new first axis, so that they share each call of the library. Each
array here is a series, with time as axis -3.
"""

from collections.abc import Sequence
from enum import IntEnum, auto
from functools import reduce
from operator import add, mul
from typing import Any

from .._backends import Backend
from .._constants import DERIVATIVE_LIMIT, GAIN_TRIAL_FACTOR, RECURSION_SLACK, TINY_FLOOR
from .._typing import Array, Arrays
from .dual import Dual, dual
from .matrix import norm, per_member, scattered


class Site(IntEnum):
    """The matrices that a trial moves. Each has its own pattern, or two moves could cancel."""

    X = auto()
    LINEAR = auto()
    WEIGHT = auto()
    GAIN = auto()
    OFFSET = auto()
    STATE = auto()
    IN_X = auto()
    IN_LINEAR = auto()
    IN_STATE = auto()


def shaken(lib: Backend, amount: Array | None, matrix: Array, site: int) -> Any:
    """Moves each entry of an array, a `Twofold` or a `Dual` by about the relative `amount`."""
    if amount is None or matrix is None:
        return matrix
    if isinstance(matrix, Dual):
        value = shaken(lib, amount, matrix.value, site)
        return dual(value, shaken(lib, amount, matrix.change, site + len(Site)))
    share = 1 + site % (len(Site) + 1) / len(Site)
    # The change of a `Dual` has come here with its site raised by len(Site).
    if (site - 1) % len(Site) + 1 in (Site.GAIN, Site.OFFSET):
        share *= GAIN_TRIAL_FACTOR
    return scattered(lib, matrix, amount * share, int(site))


def as_one_matrix(lib: Backend, series: Array) -> Array:
    """All the steps of a series, one below the other."""
    *batch, steps, rows, columns = series.shape
    return lib.xp.reshape(series, (*batch, steps * rows, columns))


def _whole_norm(lib: Backend, series: Array) -> Array:
    """The norm over all steps, as a series of one number."""
    return per_member(norm(lib, as_one_matrix(lib, series)))[..., None]


def _argument_size(lib: Backend, argument: Array) -> Array:
    """The norm of an argument's finite entries, or 1 if they are all zero."""
    size = _whole_norm(lib, lib.xp.where(lib.xp.isfinite(argument), argument, 0.0))
    return lib.xp.where(size > 0, size, 1.0)


def derivative_floors(
    lib: Backend,
    data: Arrays,
    tangents: Sequence[Arrays],
    cotangents: Arrays | None,
    scales: Arrays,
) -> Arrays:
    """The norm below which each result of a derivative counts as zero.

    It is a tiny share of the change that the results' `scales` and the arguments' norms suggest.
    With `cotangents` there is one floor for each argument, and else one for each result and step.
    """

    def relative_size(tangent: Arrays) -> Array:
        pairs = zip(tangent, data, strict=True)
        given = [(change, m) for change, m in pairs if change is not None and m is not None]
        return reduce(add, (_whole_norm(lib, d) / _argument_size(lib, m) for d, m in given))

    share: Any = reduce(mul, map(relative_size, tangents), TINY_FLOOR)
    if cotangents is None:
        return [scale if scale is None else share * scale for scale in scales]
    effects = (
        lib.xp.sum(per_member(norm(lib, cotangent)) * scale, axis=-3, keepdims=True)
        for cotangent, scale in zip(cotangents, scales, strict=True)
        if cotangent is not None and scale is not None
    )
    loss = reduce(add, effects)
    return [m if m is None else share * loss / _argument_size(lib, m) for m in data]


def agrees(lib: Backend, result: Array, trial: Array, floor: Array) -> Array:
    """Whether a result is near enough to its trial: at each step, if its floor has steps."""
    xp = lib.xp

    def size_of(series: Array) -> Array:
        return per_member(norm(lib, series)) if floor.shape[-3] > 1 else _whole_norm(lib, series)

    scale = xp.maximum(size_of(result), xp.where(xp.isfinite(floor), floor, 0.0))
    is_near = RECURSION_SLACK * size_of(result - trial) <= DERIVATIVE_LIMIT * scale
    return is_near & xp.isfinite(scale)
