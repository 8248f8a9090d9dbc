"""A batch in pieces: their size, the threads that work on them, and the progress bar."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np

from .._backends import HOST, Backend
from .._backends.base import LazyBackend, result_dtype_name
from .._equation import Advance, Array, Output, Shape, common_batch

# More threads than this only wait for the interpreter, and each holds a chunk's memory.
MAX_ARRAY_THREADS = 4
# QZ takes some tens of microseconds on even the smallest member.
MAX_SLOW_MEMBERS = 2048
# From about this order BLAS starts threads of its own.
BLAS_THREADS_FROM = 64

#: Its bound arguments are positional and hashable, so that JAX compiles it only once.
MemberFunction = partial[Any]


def usable_cores(workers: int | None = None) -> int:
    """`workers`, or by default the cores that this process may use."""
    if workers:
        return workers
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def allocate(lib: Backend, outputs: Sequence[Output], batch: Shape, dtype: str) -> list[Array]:
    """The results' arrays, or a MemoryError before any work is done."""
    if (count := math.prod(batch)) > 100:
        needed = count * sum(
            math.prod(shape) * np.dtype(result_dtype_name(kind, dtype)).itemsize
            for shape, kind in outputs
        )
        if needed > 1 << 28 and needed > (limit := lib.memory_limit()):
            raise MemoryError(
                f"the results of {count:,} equations (batch shape {batch}) need "
                f"{needed / 1e9:,.1f} GB, but there are only {limit / 1e9:,.1f} GB of memory. "
                "Pass Dask arrays instead, and reduce or store the results chunk by chunk."
            )
    return lib.allocate(outputs, batch, dtype)


def flattened(lib: Backend, arrays: Sequence[Array], batch: Shape) -> list[Array]:
    """Views of fresh results with a single batch axis."""
    count = math.prod(batch)
    with lib.computing():
        return [lib.xp.reshape(array, (count, *array.shape[len(batch) :])) for array in arrays]


def gather(lib: Backend, matrices: Sequence[Array], batch: Shape, members: Any) -> list[Array]:
    """The matrices of some members, given as a slice or an index array of the flat batch."""
    if isinstance(members, slice):
        if all(m is None or (m.shape[:-2] == batch and len(batch) == 1) for m in matrices):
            return [m if m is None else m[members, ...] for m in matrices]
        members = lib.arange(members.start, members.stop)
    return [m if m is None else lib.take_members(m, batch, members) for m in matrices]


def for_each_chunk(
    lib: Backend,
    work: Callable[[slice], None],
    count: int,
    matrices: Sequence[Array],
    workers: int | None,
    advance: Advance = None,
    slow: bool = False,
) -> None:
    """Call `work` on slices that cover range(count), on several threads for NumPy.

    Ctrl-C waits for the chunks in hand, so `slow` work gets smaller ones.
    """
    given = [m for m in matrices if m is not None]
    order = max(1, *(size for m in given for size in m.shape[-2:]))
    size = max(1, lib.chunk_entries(np.dtype(lib.dtype_name(given[0])).itemsize) // order**2)
    cores, threads = usable_cores(workers), 1
    if lib is HOST:
        size = min(size, MAX_SLOW_MEMBERS) if slow else size
        threads = min(cores, math.ceil(count / size), MAX_ARRAY_THREADS)
    if threads > 1 and not slow:
        # Equal shares, in longer steps: each step costs a handover of the interpreter's lock.
        rounds = math.ceil(count / threads / (4 * size))
        size = math.ceil(count / threads / rounds)
    chunks = (slice(start, min(start + size, count)) for start in range(0, count, size))

    def run(chunk: slice) -> int:
        with lib.computing():
            work(chunk)
        return int(chunk.stop - chunk.start)

    capped = lib is HOST and order >= BLAS_THREADS_FROM and (threads > 1 or workers is not None)
    with _BLAS.at_most(cores // max(threads, 1)) if capped else nullcontext(True) as shared:
        in_threads = shared and threads > 1
        for done in _in_threads(run, chunks, threads) if in_threads else map(run, chunks):
            if advance:
                advance(done)


def _in_threads(
    run: Callable[[slice], int], chunks: Iterator[slice], threads: int
) -> Iterator[int]:
    """Only a few chunks are ever queued, so an error or Ctrl-C ends the work soon."""
    from concurrent.futures import ThreadPoolExecutor

    # Once glibc has freed a block this large, it stops returning each temporary to the system.
    np.empty(30 << 20, np.uint8)
    pool, queued = ThreadPoolExecutor(threads), []
    try:
        for chunk in chunks:
            queued.append(pool.submit(run, chunk))
            if len(queued) > threads:
                yield queued.pop(0).result()
        yield from (future.result() for future in queued)
    finally:
        pool.shutdown(cancel_futures=True)


class _BlasThreads:
    """BLAS's thread count is global. The first caller lowers it and the last restores it."""

    def __init__(self) -> None:
        self.reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def at_most(self, threads: int) -> Iterator[bool]:
        """Yields whether the limit holds, which takes threadpoolctl."""
        if (pools := _thread_pools()) is None:
            yield False
            return
        with self._lock:
            if self._users == 0:
                self._limit = pools.limit(limits=threads, user_api="blas")
            self._users += 1
        try:
            yield True
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


_BLAS = _BlasThreads()


@cache
def _thread_pools() -> Any:
    """Looked up once, since that takes milliseconds. NumPy's BLAS is loaded by then."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


@contextmanager
def progress_bar(shown: bool, total: int, title: str) -> Iterator[Advance]:
    """Yields a function that counts finished members, if the bar is shown."""
    if not shown:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    with tqdm(total=total, desc=title, unit="eq", unit_scale=True) as bar:
        yield bar.update


def map_members(
    lib: Backend,
    function: MemberFunction,
    matrices: Sequence[Array],
    outputs: Sequence[Output],
    workers: int | None = None,
) -> list[Array]:
    """`function(lib, *matrices)` on every member, in the way that suits the backend.

    The matrices broadcast, some may be None, and the function sees one batch shape.
    """
    given = [m for m in matrices if m is not None]
    batch, dtype = common_batch(m.shape for m in given), lib.dtype_name(given[0])
    if 0 in batch or given[0].shape[-1] == 0:
        return lib.allocate(outputs, batch, dtype, zeroed=True)
    if isinstance(lib, LazyBackend):
        # Dask's own threads fill the cores.
        on_block = partial(_map_block, function, outputs)
        return lib.map_blocks(on_block, matrices, outputs)
    if lib.records_derivatives:
        return lib.on_whole_batch(function, matrices, batch)

    count, order = math.prod(batch), given[0].shape[-1]
    if lib is HOST and not workers and order >= BLAS_THREADS_FROM and count * order**2 <= 1 << 20:
        # BLAS fills the cores by itself, and one piece needs no copying.
        with lib.computing():
            parts = function(lib, *gather(lib, matrices, batch, slice(0, count)))
        return [
            np.asarray(part, result_dtype_name(kind, dtype)).reshape(batch + shape)
            for part, (shape, kind) in zip(parts, outputs, strict=True)
        ]

    results = allocate(lib, outputs, batch, dtype)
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
