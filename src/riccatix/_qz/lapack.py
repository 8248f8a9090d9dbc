"""Computes the ordered generalized Schur form with SciPy's LAPACK."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array


class OrderedSchur(NamedTuple):
    """Q' (left, right) Z = (s, t), with the eigenvalues alpha / beta on the diagonals."""

    s: Array
    t: Array
    z: Array
    alpha: Array
    beta: Array
    qz_failed: Array
    ordering_failed: Array
    #: How many eigenvalues were selected for the top left corner.
    chosen: Array


def ordered_qz(left: Array, right: Array, choose: Callable[[Array, Array], Array]) -> OrderedSchur:
    """The generalized Schur forms of a flat batch, with `choose(alpha, beta)` on top.

    These are the two LAPACK calls behind `scipy.linalg.ordqz`, which itself takes
    several times as long as they do on a small pencil, and raises on a bad member.
    """
    gges, tgsen = _routines(left.dtype)
    count, order = left.shape[:2]
    s, t, z = np.full((3, *left.shape), np.nan, left.dtype)
    # LAPACK gives alpha and beta, with alpha in two parts for real data.
    spectrum = np.full((count, 2 if left.dtype.kind == "c" else 3, order), np.nan, left.dtype)
    qz_failed = ~(np.isfinite(left) & np.isfinite(right)).all(axis=(1, 2))
    ordering_failed = np.zeros(count, bool)

    for i in (~qz_failed).nonzero()[0].tolist():
        s[i], t[i], _, *spectrum[i], _, z[i], _, info = gges(
            _unsorted, left[i], right[i], jobvsl=0, lwork=64 * order + 16
        )
        qz_failed[i] = info != 0
    chosen = choose(*_alpha_beta(spectrum))
    for i in (~qz_failed).nonzero()[0].tolist():
        moved = tgsen(
            chosen[i], s[i], t[i], z[i], z[i], ijob=0, wantq=0, lwork=4 * order + 16, liwork=1
        )
        s[i], t[i], *spectrum[i], _, z[i] = moved[:-5]
        ordering_failed[i] = moved[-1] != 0
    return OrderedSchur(
        s, t, z, *_alpha_beta(spectrum), qz_failed, ordering_failed, chosen.sum(axis=-1)
    )


@cache
def _routines(dtype: np.dtype) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(("gges", "tgsen"), dtype=dtype)


def _unsorted(*eigenvalue: complex) -> None:
    """The selector that `gges` demands, and never calls when it does not sort."""


def _alpha_beta(spectrum: Array) -> tuple[Array, Array]:
    alpha = spectrum[:, 0] + 1j * spectrum[:, 1] if spectrum.shape[1] == 3 else spectrum[:, 0]
    return alpha, spectrum[:, -1]
