"""The backend for CuPy. All work is queued on the current stream of the arrays' device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
from array_api_compat import cupy as xp

from .._typing import Array, DType, Shape
from .base import LIVE_MATRICES
from .indexing import IndexingBackend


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

    # array-api-compat ignores `device` in these four, and uses the current one.

    def empty(self, shape: Shape, dtype: DType) -> Array:
        with cupy.cuda.Device(self.device.id):
            return super().empty(shape, dtype)

    def zeros(self, shape: Shape, dtype: DType) -> Array:
        with cupy.cuda.Device(self.device.id):
            return super().zeros(shape, dtype)

    def eye(self, order: int, dtype: DType) -> Array:
        with cupy.cuda.Device(self.device.id):
            return super().eye(order, dtype)

    def arange(self, start: int, stop: int) -> Array:
        with cupy.cuda.Device(self.device.id):
            return super().arange(start, stop)

    def copy(self, matrix: Array) -> Array:
        with self.computing():
            return xp.broadcast_to(self.without_repeats(matrix).copy(), matrix.shape)

    def adjoint(self, matrix: Array) -> Array:
        with cupy.cuda.Device(self.device.id):
            return super().adjoint(matrix)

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


class _ForeignStream:
    def __init__(self, handle: int) -> None:
        self._handle = handle

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._handle


@contextmanager
def beside(buffer: Any, stream: int) -> Iterator[CuPyBackend]:
    """Sends CuPy's work to the device of another library's buffer, and to that library's stream."""
    lib = CuPyBackend(xp, cupy.cuda.Device(int(buffer.__dlpack_device__()[1])))
    with lib.computing(), cupy.cuda.Stream.from_external(_ForeignStream(stream)):
        yield lib


def view_of(buffer: Any) -> Array:
    """Another library's memory as a CuPy array, without a copy.

    The memory must be on the current device, because CuPy would silently copy it from any other.
    """
    if (device := int(buffer.__dlpack_device__()[1])) != cupy.cuda.runtime.getDevice():
        raise ValueError(f"an array is on GPU {device}, but the others are not")
    return cupy.asarray(buffer)
