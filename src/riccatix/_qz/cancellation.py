"""Looks for evidence that a Lyapunov equation is singular.

It is singular if two eigenvalues of (A, E) are mirror images in the stability boundary. We say that
such a pair cancels. A pair counts only if rounding each entry of A and E could make it cancel,
which does not depend on the units. Eigenvalues that are merely small compared with the largest are
no evidence.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends import HOST
from .._constants import CANCELLING
from .._equation import Equation
from .._numerics.boundary import loses_rank, newton_step, resolvent_at, terms_at
from .._numerics.matrix import choose, is_finite, norm
from .._typing import Array
from .modes import EPS, affordable_suspects
from .subspace import mirror_image

# A pair that is this close to cancelling is examined, because rounding scatters a repeated
# eigenvalue.
NEARLY_CANCELLING = 0.02
# The error of QR is relative to the largest eigenvalue. Two Newton steps make a small eigenvalue
# accurate relative to its own size.
CORRECTIONS = 2


class Pair(NamedTuple):
    """Two eigenvalues for each member. Both may be the same eigenvalue."""

    first: Array
    second: Array
    #: Whether they are mirror images to within the errors of the QR iteration.
    cancels: Array
    #: Whether a change of A of the norm eps |A| could make them mirror images, and whether rounding
    #: each entry could.
    is_suspect: Array
    within_rounding: Array


def nearest_cancellation(
    equation: Equation, values: Array, size: Array, is_singular: bool = False
) -> Pair:
    """Returns a pair that rounding could make cancel, or else the pair closest to cancelling.

    `values` are the eigenvalues, and `size` is the norm of E^-1 A. If the equation `is_singular`
    for certain, and only one pair cancels, that pair is returned without the costly test.
    """
    members, discrete = np.arange(len(values)), equation.discrete
    rows, columns = np.triu_indices(equation.states)
    firsts, seconds = values[:, rows], values[:, columns]
    gaps = abs(firsts * seconds.conj() - 1 if discrete else firsts + seconds.conj())
    gaps = gaps / size[:, None] / (np.maximum(abs(firsts), abs(seconds)) if discrete else 1)
    gaps = np.where(size[:, None] == 0, np.inf if discrete else 0, gaps)

    nearest, *others = np.argsort(gaps)[:, : affordable_suspects(equation.states)].T
    if is_singular and (lone := np.count_nonzero(gaps <= CANCELLING * EPS, axis=-1) == 1).all():
        return Pair(firsts[members, nearest], seconds[members, nearest], lone, lone, lone)
    found = _examine(equation, *(m[members, nearest] for m in (firsts, seconds, gaps)))
    for column in others:
        is_open = found.is_suspect & ~found.within_rounding
        if not (is_open := is_open & (gaps[members, column] <= NEARLY_CANCELLING)).any():
            break
        other = _examine(equation, *(m[members, column] for m in (firsts, seconds, gaps)))
        found = choose(HOST, is_open & other.within_rounding, other, found)
    return found


def _examine(equation: Equation, first: Array, second: Array, gap: Array) -> Pair:
    """Tests whether A - zE is singular within rounding, at a pair's midpoint and its image."""
    mirrored = partial(mirror_image, discrete=equation.discrete)

    def corrected(value: Array) -> Array:
        step = newton_step(HOST, equation, value)
        return np.where(np.isfinite(step), value + step, value)

    point, near = (first + mirrored(second)) / 2, gap <= NEARLY_CANCELLING
    resolvent, terms = resolvent_at(HOST, equation, point), terms_at(HOST, equation, point)
    condition = norm(HOST, resolvent) * norm(HOST, terms)
    is_suspect = near & is_finite(HOST, equation.a) & ~(condition * CANCELLING**2 * EPS < 1)
    within_rounding, ends = np.zeros_like(near), (first, second)
    for count in range(1 + CORRECTIONS):
        if not (is_suspect & ~within_rounding).any():
            break
        if count:
            moved = corrected(ends[0])
            ends = moved, moved if (first == second).all() else corrected(ends[1])
        point = (ends[0] + mirrored(ends[1])) / 2
        point = np.where(first == second, (point + mirrored(point)) / 2, point)
        if (at_point := is_suspect & loses_rank(HOST, equation, point)).any():
            within_rounding |= at_point & loses_rank(HOST, equation, mirrored(point))
    return Pair(first, second, gap <= CANCELLING * EPS, is_suspect, within_rounding)
