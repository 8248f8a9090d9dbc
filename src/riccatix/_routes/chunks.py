"""Splits a batch into chunks that fit the cache or the device's memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backends import HOST, Backend
from .._constants import TANGENTS
from .._kernel.cpu import usable_cores
from .._kernel.jobs import DUAL_DOUBLES, Job
from .._typing import Advance, Array, Arrays, Shape
from .threads import in_threads

# More threads than this would only wait for the interpreter's lock, and each holds a chunk's
# memory.
MAX_ARRAY_THREADS = 4
# The cap on a chunk of the fallback. QZ takes some tens of microseconds on even the smallest
# member, and Ctrl-C must wait for the chunk.
MAX_SLOW_MEMBERS = 2048
# From about this order BLAS starts threads of its own.
BLAS_THREADS_FROM = 64
# The extended pencil has up to this many times the order of its equation.
PENCIL_ORDERS = 3
# A recursion keeps matrices for each step. With more steps than this, its chunks get fewer members.
STEPS_PER_CHUNK = 32
# This many bytes fit anywhere, so it is not worth asking how much memory there is.
SAFE_BYTES = 1 << 28


def allocate(lib: Backend, job: Job) -> list[Array]:
    """Allocates the results, or raises MemoryError before any work is done."""
    check_room(lib, job)
    return lib.allocate(job.result_types)


def check_room(lib: Backend, job: Job) -> None:
    """Raises MemoryError unless the results fit, together with what a recursion keeps."""
    needed = job.result_bytes
    if job.steps > 1 and job.head is not None:
        at_once = min(job.size, usable_cores(job.task.options.workers)) if lib.on_cpu else 1
        doubles = DUAL_DOUBLES if job.head.flags & TANGENTS else 1
        needed += at_once * job.head.workspace * doubles * np.dtype(float).itemsize
    if needed <= SAFE_BYTES or needed <= (limit := lib.memory_limit()):
        return
    advice = "Pass Dask arrays instead, and reduce or store the results chunk by chunk."
    what = f"the results of {job.size:,} equations (batch shape {job.batch})"
    if job.steps > 1:
        what = f"T = {job.steps:,} steps" + (f" of {job.size:,} members" if job.batch else "")
        advice = "Take fewer steps" + (", or fewer members at a time." if job.size > 1 else ".")
    raise MemoryError(
        f"{what} need {needed / 1e9:,.1f} GB, but there are only {limit / 1e9:,.1f} GB of memory. "
        + advice
    )


def flattened(lib: Backend, arrays: Sequence[Array], batch: Shape) -> list[Array]:
    """Views of newly allocated results, with the batch axes merged into one."""
    count = math.prod(batch)
    with lib.computing():
        return [lib.xp.reshape(array, (count, *array.shape[len(batch) :])) for array in arrays]


def gather(lib: Backend, job: Job, arrays: Arrays, members: Any) -> Arrays:
    """The operands of some members, given as a slice or an index array of the flat batch."""
    batch, pairs = job.batch, [*zip(arrays, job.cores, strict=True)]
    if isinstance(members, slice):
        if all(m is None or (m.ndim == core + 1 and m.shape[:1] == batch) for m, core in pairs):
            return [m if m is None else m[members, ...] for m in arrays]
        if not batch:
            return [m if m is None else m[None, ...] for m in arrays]
        members = lib.arange(members.start, members.stop)
    return [m if m is None else lib.take_members(m, batch, members, core) for m, core in pairs]


def for_each_chunk(
    lib: Backend,
    work: Callable[[slice], None],
    count: int,
    job: Job,
    advance: Advance = None,
    slow: bool = False,
) -> None:
    """Calls `work` on slices that cover range(count), on several threads for NumPy.

    Ctrl-C waits for the chunks in progress, so `slow` work, such as QZ, gets smaller chunks.
    """
    order = max(1, *job.orders.values())
    entries = order**2 * max(1, job.steps // STEPS_PER_CHUNK)
    size = max(1, lib.chunk_entries(np.dtype(job.dtype).itemsize) // entries)
    threads, workers = 1, job.task.options.workers
    if lib is HOST:
        size = min(size, MAX_SLOW_MEMBERS) if slow else size
        # Use threads only where BLAS does not, or the two would compete for the cores.
        if order * (PENCIL_ORDERS if slow else 1) < BLAS_THREADS_FROM:
            threads = min(usable_cores(workers), math.ceil(count / size), MAX_ARRAY_THREADS)
    if threads > 1 and not slow:
        # Give each thread an equal share, in larger chunks. Each array operation hands over the
        # interpreter's lock, so fewer and larger ones are faster.
        rounds = math.ceil(count / threads / (4 * size))
        size = math.ceil(count / threads / rounds)
    chunks = (slice(start, min(start + size, count)) for start in range(0, count, size))

    def run(chunk: slice) -> int:
        with lib.computing():
            work(chunk)
        return int(chunk.stop - chunk.start)

    for done in in_threads(run, chunks, threads) if threads > 1 else map(run, chunks):
        if advance:
            advance(done)
