"""Any function of each member, for the drop-ins that have no job in the kernel."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends import HOST, Backend
from .._backends.dtypes import result_dtype_name, result_types
from .._equation import Output, common_batch
from .._typing import Array, Arrays
from .chunks import BLAS_THREADS_FROM, allocate, flattened, for_each_chunk, gather

#: Its bound arguments are positional and hashable, so that JAX compiles it only once.
MemberFunction = partial[Any]


def map_members(
    lib: Backend,
    function: MemberFunction,
    matrices: Arrays,
    outputs: Sequence[Output],
    workers: int | None = None,
) -> list[Array]:
    """`function(lib, *matrices)` on every member, in the way that suits the backend.

    The matrices broadcast, some may be None, and the function sees one batch shape.
    """
    given = [m for m in matrices if m is not None]
    batch, dtype = common_batch(m.shape for m in given), lib.dtype_name(given[0])
    if 0 in batch or given[0].shape[-1] == 0:
        return lib.allocate(result_types(outputs, batch, dtype), zeroed=True)
    if lib.is_lazy:
        # Dask's own threads fill the cores.
        on_block = partial(_map_block, function, outputs)
        return lib.map_blocks(on_block, matrices, outputs)
    if lib.records_derivatives:
        return lib.at_full_precision(partial(_broadcast, function.func, function.args), matrices)

    count, order = math.prod(batch), given[0].shape[-1]
    if lib is HOST and not workers and order >= BLAS_THREADS_FROM and count * order**2 <= 1 << 20:
        # BLAS fills the cores by itself, and one piece needs no copying.
        with lib.computing():
            parts = function(lib, *gather(lib, matrices, batch, slice(0, count)))
        return [
            np.asarray(part, result_dtype_name(kind, dtype)).reshape(batch + shape)
            for part, (shape, kind) in zip(parts, outputs, strict=True)
        ]

    results = allocate(lib, result_types(outputs, batch, dtype), batch)
    flat = flattened(lib, results, batch)

    def work(chunk: slice) -> None:
        parts = function(lib, *gather(lib, matrices, batch, chunk))
        for result, part in zip(flat, parts, strict=True):
            result[chunk, ...] = part

    for_each_chunk(lib, work, count, matrices, workers)
    return results


def _map_block(
    function: MemberFunction, outputs: Sequence[Output], lib: Backend, *matrices: Array
) -> list[Array]:
    return map_members(lib, function, matrices, outputs, workers=1)


def _broadcast(
    function: Callable[..., Any], settings: tuple[Any, ...], lib: Backend, *matrices: Array
) -> Any:
    batch = common_batch(m.shape for m in matrices if m is not None)
    return function(*settings, lib, *lib.broadcast_members(matrices, batch))
