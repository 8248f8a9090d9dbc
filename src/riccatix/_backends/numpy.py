"""The backend for NumPy. Other backends use its instance, `HOST`, for their work on the host."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import starmap
from typing import Any

import numpy as np

from .._equation import Output
from .._typing import Array, Arrays
from .dtypes import ResultTypes
from .host_memory import memory_limit
from .indexing import IndexingBackend

# A result does not copy a matrix larger than this, so that a sweep does not double its memory.
MAX_COPIED_BYTES = 1 << 26
# Up to this size, copying a broadcast view in full is quicker than looking for its repeats.
MAX_PLAINLY_COPIED_BYTES = 1 << 15


def is_masked_type(kind: type) -> bool:
    """Whether it is NumPy's masked array. Naming that class would import its module."""
    return issubclass(kind, np.ndarray) and hasattr(kind, "mask")


def without_mask(array: Array) -> Array:
    """A masked array as a plain one, with NaN under the mask. Any other stays as it is."""
    if not is_masked_type(type(array)):
        return array
    return np.where(np.ma.getmask(array), np.nan, np.asarray(array))


class NumPyBackend(IndexingBackend):
    name = "NumPy"
    on_cpu = True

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

    def allocate(self, types: ResultTypes, zeroed: bool = False) -> list[Array]:
        return [*starmap(np.zeros if zeroed else np.empty, types)]

    def keep(self, matrices: Arrays) -> tuple[list[Any], bool]:
        kept: list[Any] = []
        large, is_borrowed = {}, False
        for matrix in matrices:
            if matrix is None:
                pass
            elif matrix.nbytes <= MAX_PLAINLY_COPIED_BYTES:
                matrix = matrix.copy()
            elif (entries := self.without_repeats(matrix)).nbytes <= MAX_COPIED_BYTES:
                large[len(kept)] = entries
            else:
                is_borrowed = True
            kept.append(matrix)
        if large:
            for place, copy in zip(large, _copies_in_one_block([*large.values()]), strict=True):
                shape = kept[place].shape
                kept[place] = copy if copy.shape == shape else np.broadcast_to(copy, shape)
        return kept, is_borrowed

    def blanked(self, result: Array) -> Array:
        result[...] = np.nan
        return result

    def memory_limit(self) -> float:
        return memory_limit()

    def to_host(self, array: Array) -> Array:
        return array

    def chunk_entries(self, itemsize: int) -> int:
        # At this size, the few matrices of one step stay in a core's own cache.
        return (1 << 18) // itemsize

    def squared_norm(self, matrix: Array) -> Array:
        if matrix.dtype.kind == "c":
            return super().squared_norm(matrix)
        return np.einsum("...ij,...ij->...", matrix, matrix)

    def adjoint(self, matrix: Array) -> Array:
        return matrix.mT.conj() if matrix.dtype.kind == "c" else matrix.mT

    def on_host(
        self, function: Callable[..., Sequence[Array]], arrays: Arrays, outputs: Sequence[Output]
    ) -> list[Array]:
        return list(function(*arrays))


# NumPy takes microseconds to name a dtype, which shows in a small call.
@lru_cache
def _name_of(dtype: np.dtype) -> str:
    return dtype.name


@lru_cache(maxsize=4)
def _mirror_sources(order: int, upper: bool) -> Array:
    positions = np.arange(order**2).reshape(order, order)
    return (np.minimum if upper else np.maximum)(positions, positions.T)


def _copy_without_repeats(array: Array, dtype: np.dtype | str) -> Array:
    if 0 not in array.strides:
        return array.astype(dtype)
    return np.broadcast_to(HOST.without_repeats(array).astype(dtype), array.shape)


def _copies_in_one_block(matrices: Sequence[Array]) -> Iterator[Array]:
    """Yields copies of the matrices that share one allocation.

    The allocator keeps one large block for the next call, but returns several smaller ones to the
    system. Their page faults would take a fifth of a solve at n = 4.
    """
    rest = np.empty(sum(matrix.nbytes for matrix in matrices), np.uint8)
    for matrix in matrices:
        flat, rest = rest[: matrix.nbytes].view(matrix.dtype), rest[matrix.nbytes :]
        is_turned = matrix.mT.flags.c_contiguous
        copy = flat.reshape(matrix.mT.shape).mT if is_turned else flat.reshape(matrix.shape)
        copy[...] = matrix
        yield copy


HOST = NumPyBackend(np)
