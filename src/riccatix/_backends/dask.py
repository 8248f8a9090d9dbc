"""The backend for Dask arrays, whose blocks belong to another backend."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from array_api_compat.dask import array as xp

from .._equation import Output
from .._operation import with_gaps
from .._typing import Array, Arrays, Shape
from .base import Backend
from .dtypes import result_dtype_name
from .numpy import HOST, is_masked_type, without_mask


class DaskBackend(Backend):
    name = "Dask"
    is_lazy = True

    def __init__(self, backend_of_block: Callable[[Array], Backend]) -> None:
        super().__init__(xp)
        self._backend_of_block = backend_of_block

    def is_concrete(self, array: Array) -> bool:
        return False

    def from_nested(self, items: Sequence[Any]) -> Array:
        parts = (self.from_nested(m) if isinstance(m, list | tuple) else m for m in items)
        return da.stack([_filled(da.asanyarray(part)) for part in parts])

    def as_index(self, part: Any) -> Any:
        # A lazy mask or index is computed now, because the result's shape must be known.
        return part.compute() if isinstance(part, da.Array) else part

    def select_members(self, array: Array, batch: Shape, index: Any) -> Array:
        parts = tuple(map(self.as_index, index if isinstance(index, tuple) else (index,)))
        if not any(isinstance(part, list | np.ndarray) for part in parts):
            return super().select_members(array, batch, parts)
        # Dask takes an array as the index of one axis only.
        members = np.arange(math.prod(batch)).reshape(batch)[parts]
        core = array.shape[len(batch) :]
        return array.reshape(math.prod(batch), *core)[members.ravel()].reshape(members.shape + core)

    def convert(self, array: Array, dtype: str) -> Array:
        if not isinstance(array, np.ndarray):
            return _filled(array).astype(dtype)
        chunks = ("auto",) * (array.ndim - 2) + (-1,) * min(array.ndim, 2)
        held = da.from_array(np.asarray(HOST.without_repeats(array), dtype), chunks)
        return da.broadcast_to(held, array.shape)

    def to_host(self, array: Array) -> Array:
        block = array.compute()
        return np.asarray(self._backend_of_block(block).to_host(block))

    def member_on_host(self, matrix: Array, batch: Shape, member: int) -> Array:
        (whole,) = self.broadcast_members([matrix], batch)
        return self.to_host(whole[(*np.unravel_index(member, batch), None)])

    def copy(self, matrix: Array) -> Array:
        return matrix.copy()

    def map_blocks(
        self,
        function: Callable[..., Sequence[Array]],
        arrays: Arrays,
        cores: Sequence[int],
        outputs: Sequence[Output],
    ) -> list[Array]:
        own = [
            (m, range(m.ndim - c, m.ndim))
            for m, c in zip(arrays, cores, strict=True)
            if m is not None
        ]
        given = [m.rechunk(dict.fromkeys(core, -1)) for m, core in own]
        # Each core axis gets its own name in the signature, because the sizes are checked already.
        axes = [[f"o{i}_{j}" for j in range(len(o.shape))] for i, o in enumerate(outputs)]
        inputs = ",".join(f"({','.join(f'i{i}_{j}' for j in c)})" for i, (_, c) in enumerate(own))
        results = ",".join(f"({','.join(names)})" for names in axes)
        pairs = zip(axes, outputs, strict=True)
        sizes = {name: n for names, o in pairs for name, n in zip(names, o.shape, strict=True)}
        like = next((m for m in given if not isinstance(m._meta, np.ndarray)), given[0])
        dtypes = (result_dtype_name(kind, like.dtype.name) for _, kind in outputs)
        metas = tuple(da.utils.meta_from_array(like, dtype=dtype) for dtype in dtypes)
        present = tuple(m is not None for m in arrays)
        # Dask warns when a result has many more chunks than the arguments, which is normal for a
        # grid.
        with warnings.catch_warnings(action="ignore", category=da.PerformanceWarning):
            found = da.apply_gufunc(
                partial(_riccatix, self._backend_of_block, function, present),
                f"{inputs}->{results}",
                *given,
                meta=metas if len(metas) > 1 else metas[0],
                output_sizes=sizes,
                allow_rechunk=True,
            )
        return list(found) if len(outputs) > 1 else [found]


def _filled(array: Array) -> Array:
    """Puts NaN under the mask, if the array has one."""
    return array.map_blocks(without_mask) if is_masked_type(type(array._meta)) else array


def _riccatix(
    backend_of: Callable[[Array], Backend],
    function: Callable[..., Sequence[Array]],
    present: Sequence[bool],
    *blocks: Array,
) -> Any:
    """Computes one block. Dask's dashboard shows the work under this function's name."""
    lib = next((lib for lib in map(backend_of, blocks) if lib is not HOST), HOST)
    dtype = backend_of(blocks[0]).dtype_name(blocks[0])
    # A block that was read from a file may be masked though its Dask array does not say so.
    converted = (lib.convert(without_mask(block), dtype) for block in blocks)
    results = function(lib, *with_gaps(present, converted))
    return tuple(results) if len(results) > 1 else results[0]
