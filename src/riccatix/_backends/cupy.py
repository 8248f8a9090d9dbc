"""CuPy. All work is queued on the current stream of the arrays' own device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import cupy
import cupyx
from array_api_compat import cupy as xp

from .._equation import Array, Shape
from .base import LIVE_MATRICES, IndexingBackend


class CuPyBackend(IndexingBackend):
    name = "CuPy"

    @contextmanager
    def computing(self) -> Iterator[None]:
        # With linalg="raise", every factorization would wait for the device.
        with cupy.cuda.Device(self.device.id), cupyx.errstate(linalg="ignore"), super().computing():
            yield

    def dtype_name(self, array: Array) -> str:
        return str(array.dtype.name)

    def convert(self, array: Array, dtype: str) -> Array:
        with self.computing():
            return super().convert(array, dtype)

    def keep(self, matrix: Array, batch: Shape) -> Array:
        with self.computing():
            return xp.broadcast_to(self.without_repeats(matrix).copy(), matrix.shape)

    def to_host(self, array: Array) -> Array:
        return array.get()

    def memory_limit(self) -> float:
        with self.computing():
            pool = cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            allowed = pool.get_limit()
            return float(min(free, allowed - pool.used_bytes()) if allowed else free)

    def chunk_entries(self, itemsize: int) -> int:
        return int(self.memory_limit()) // (2 * LIVE_MATRICES * itemsize)

    def inverse(self, matrix: Array) -> Array:
        # cuBLAS leaves the inverse of a singular member undefined, which may be finite.
        regular = xp.isfinite(self.log_abs_det(matrix))
        return xp.where(regular[..., None, None], xp.linalg.inv(matrix), xp.nan)


def backend_of(array: Array) -> CuPyBackend:
    return CuPyBackend(xp, array.device)
