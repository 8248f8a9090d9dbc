"""NumPy, with SciPy's LAPACK for QZ. It is also the host of every other backend."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._equation import Array, Output, Shape
from .base import IndexingBackend


class OrderedSchur(NamedTuple):
    """Q' (left, right) Z = (s, t), with the eigenvalues alpha / beta on the diagonals."""

    s: Array
    t: Array
    z: Array
    alpha: Array
    beta: Array
    qz_failed: Array
    ordering_failed: Array
    #: How many eigenvalues were chosen before they were moved.
    chosen: Array


class NumPyBackend(IndexingBackend):
    name = "NumPy"
    on_cpu = True
    has_qz = True

    def dtype_name(self, array: Array) -> str:
        return _name_of(array.dtype)

    def mirrored(self, matrix: Array, upper: bool) -> Array:
        if matrix.dtype.kind == "c":
            return super().mirrored(matrix, upper)
        # One gather is several times as quick as choosing between two strided arrays.
        n = matrix.shape[-1]
        flat = matrix.reshape(*matrix.shape[:-2], n * n)
        return flat.take(_mirror_sources(n, upper), axis=-1, mode="wrap")

    def convert(self, array: Array, dtype: str) -> Array:
        if array.dtype == dtype and array.flags.aligned:
            return array
        return _copy_without_repeats(array, dtype)

    def keep(self, matrix: Array, batch: Shape) -> Array:
        return _copy_without_repeats(matrix, matrix.dtype) if 0 in matrix.strides else matrix.copy()

    def memory_limit(self) -> float:
        limits = [math.inf]
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(ValueError, OSError), open(f"/sys/fs/cgroup/{container_limit}") as file:
                limits.append(int(file.read()))
        return min(limits)

    def to_host(self, array: Array) -> Array:
        return array

    def chunk_entries(self, itemsize: int) -> int:
        # The few matrices of one step then stay in a core's own cache.
        return (1 << 18) // itemsize

    def squared_norm(self, matrix: Array) -> Array:
        if matrix.dtype.kind == "c":
            return super().squared_norm(matrix)
        return np.einsum("...ij,...ij->...", matrix, matrix)

    def adjoint(self, matrix: Array) -> Array:
        return matrix.mT.conj() if matrix.dtype.kind == "c" else matrix.mT

    def on_host(
        self,
        function: Callable[..., Sequence[Array]],
        matrices: Sequence[Array],
        outputs: Sequence[Output],
    ) -> list[Array]:
        return list(function(*matrices))

    def ordered_qz(
        self, left: Array, right: Array, choose: Callable[[Array, Array], Array]
    ) -> OrderedSchur:
        """The generalized Schur forms of a flat batch, with `choose(alpha, beta)` on top.

        These are the two LAPACK calls behind `scipy.linalg.ordqz`, which itself takes
        several times as long as they do on a small pencil, and raises on a bad member.
        """
        from scipy.linalg import get_lapack_funcs

        gges, tgsen = get_lapack_funcs(("gges", "tgsen"), dtype=left.dtype)
        count, order = left.shape[:2]
        s, t, z = (np.full_like(left, np.nan) for _ in range(3))
        # LAPACK gives alpha and beta, with alpha in two parts for real data.
        spectrum = np.full((count, 2 if left.dtype.kind == "c" else 3, order), np.nan, left.dtype)
        qz_failed = ~(np.isfinite(left) & np.isfinite(right)).all(axis=(1, 2))
        ordering_failed = np.zeros(count, bool)

        for i in np.flatnonzero(~qz_failed):
            s[i], t[i], _, *spectrum[i], _, z[i], _, info = gges(
                _unsorted, left[i], right[i], jobvsl=0, lwork=64 * order + 16
            )
            qz_failed[i] = info != 0
        chosen = choose(*_alpha_beta(spectrum))
        for i in np.flatnonzero(~qz_failed):
            moved = tgsen(
                chosen[i], s[i], t[i], z[i], z[i], ijob=0, wantq=0, lwork=4 * order + 16, liwork=1
            )
            s[i], t[i], *spectrum[i], _, z[i] = moved[:-5]
            ordering_failed[i] = moved[-1] != 0
        return OrderedSchur(
            s, t, z, *_alpha_beta(spectrum), qz_failed, ordering_failed, chosen.sum(axis=-1)
        )


# NumPy takes microseconds to name a dtype, which shows in a small call.
@lru_cache
def _name_of(dtype: np.dtype) -> str:
    return dtype.name


@lru_cache(maxsize=4)
def _mirror_sources(order: int, upper: bool) -> Array:
    positions = np.arange(order**2).reshape(order, order)
    return (np.minimum if upper else np.maximum)(positions, positions.T)


def _unsorted(*eigenvalue: complex) -> None:
    """The selector that `gges` demands, and never calls when it does not sort."""


def _alpha_beta(spectrum: Array) -> tuple[Array, Array]:
    alpha = spectrum[:, 0] + 1j * spectrum[:, 1] if spectrum.shape[1] == 3 else spectrum[:, 0]
    return alpha, spectrum[:, -1]


def _copy_without_repeats(array: Array, dtype: np.dtype | str) -> Array:
    return np.broadcast_to(HOST.without_repeats(array).astype(dtype), array.shape)


HOST = NumPyBackend(np)
