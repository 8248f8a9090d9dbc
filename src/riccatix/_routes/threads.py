"""Threads for the array code on NumPy."""

import os
from collections.abc import Callable, Iterator

import numpy as np


def usable_cores(workers: int | None = None) -> int:
    """`workers`, or by default the cores that this process may use."""
    if workers:
        return workers
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(run: Callable[[slice], int], chunks: Iterator[slice], threads: int) -> Iterator[int]:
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
