"""Which poles are copies of one repeated pole, and means over those copies.

Each copy of a repeated pole gets the derivative of the copies' mean. The poles themselves have no
derivative there, but their mean has one. Values that belong to the poles stand in one row.
"""

from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import (
    COPY_GAP,
    COPY_ROUNDINGS,
    LEAST_COPY_GAP,
    LEAST_RADIUS,
    MAX_COPY_SKEW,
    POLE_SEPARATION,
)
from .._typing import Array
from .matrix import adjoint, identity_like


class Copies(NamedTuple):
    #: An n x n matrix that is true where poles i and j are copies. Each pole is a copy of itself.
    marks: Array
    #: The distance from each pole to the pencil's nearest other eigenvalue. It is zero for a pole
    #: that cannot be told from its mirror image, or whose copies are not all copies of each other.
    gaps: Array
    #: How far each pole may lie from its eigenvalue, and still be known to belong to that one.
    reach: Array


def pole_sizes(lib: Backend, poles: Array, discrete: bool) -> Array:
    sizes = lib.xp.abs(poles)
    return lib.xp.where(sizes < LEAST_RADIUS, LEAST_RADIUS, sizes) if discrete else sizes


def copy_gaps(lib: Backend, poles: Array, discrete: bool, eps: float) -> Array:
    """Poles that lie nearer than this count as copies. `eps` is the precision of the poles.

    The poles of a finely sampled plant crowd around 1, so their distance from 1 sets the scale.
    """
    xp, sizes = lib.xp, lib.xp.abs(poles)
    speeds = xp.minimum(sizes, xp.abs(poles - 1)) if discrete else sizes
    gaps = xp.maximum(COPY_GAP * speeds, COPY_ROUNDINGS * eps * sizes)
    return gaps + LEAST_COPY_GAP * discrete


def find_copies(lib: Backend, poles: Array, discrete: bool, eps: float) -> Copies:
    xp, own, others = lib.xp, poles[..., None, :], poles[..., :, None]
    limits, distances = copy_gaps(lib, own, discrete, eps), xp.abs(own - others)
    marks = (distances <= xp.maximum(limits, limits.mT)) | (identity_like(lib, distances) > 0)
    # The pencil's other eigenvalues are the poles' mirror images in the stability boundary.
    to_mirrors = xp.abs(own + xp.conj(others))
    if discrete:
        to_mirrors = xp.abs(own * xp.conj(others) - 1) / pole_sizes(lib, others, discrete)
    distances = xp.minimum(xp.where(marks, xp.inf, distances), to_mirrors)
    gaps, counts = xp.min(distances, axis=-2, keepdims=True), _counts(lib, marks)
    is_chain = xp.any(marks & (counts != counts.mT), axis=-2, keepdims=True)
    gaps = xp.where((gaps > limits) & ~is_chain, gaps, 0.0)
    reach = gaps / POLE_SEPARATION + eps / 2 * xp.abs(own)
    return Copies(marks, gaps, xp.where(gaps > 0, reach, 0.0))


def _counts(lib: Backend, marks: Array) -> Array:
    return lib.xp.sum(lib.xp.astype(marks, lib.xp.int32), axis=-2, keepdims=True)


def is_repeated(lib: Backend, marks: Array) -> Array:
    return _counts(lib, marks) > 1


def ranks_among_copies(lib: Backend, marks: Array) -> Array:
    """For each pole, how many of its copies come before it."""
    positions = lib.arange(0, marks.shape[-1])
    return _counts(lib, marks & (positions[:, None] < positions))


def mean_over_copies(lib: Backend, marks: Array, row: Any) -> Any:
    """Of an array or a `Dual`. A NaN reaches only the copies of its own pole."""

    def mean(part: Array) -> Array:
        total = lib.xp.sum(lib.xp.where(marks, part.mT, 0.0), axis=-2, keepdims=True)
        return total / lib.xp.astype(_counts(lib, marks), part.dtype)

    return tree_map(mean, row)


def for_all_copies(lib: Backend, marks: Array, holds: Array) -> Array:
    return lib.xp.all(~marks | holds.mT, axis=-2, keepdims=True)


def are_independent(lib: Backend, marks: Array, vectors: Array) -> Array:
    """Whether the columns that belong to each pole's copies are far from linear dependence.

    A diagonal entry of the inverse Gram matrix is 1 / sin² of that column's angle to the others.
    """
    xp = lib.xp
    lengths = xp.sqrt(xp.sum(xp.abs(vectors) ** 2, axis=-2, keepdims=True))
    is_usable = xp.isfinite(lengths) & (lengths > 0)
    units = xp.where(is_usable, vectors / xp.astype(lengths, vectors.dtype), 0.0)
    gram = xp.where(marks, adjoint(lib, units) @ units, 0.0)
    # The shift keeps the inverse finite, and is too small to pass the test below.
    inverse = lib.inverse(gram + MAX_COPY_SKEW**-3 * identity_like(lib, gram))
    skews = xp.abs(xp.linalg.diagonal(inverse))[..., None, :]
    return for_all_copies(lib, marks, skews < MAX_COPY_SKEW**2)
