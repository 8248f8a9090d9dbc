"""Threads for the array code on NumPy, and those that BLAS starts itself."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from .._backends.process_setting import ProcessSetting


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


_BLAS_THREADS = ProcessSetting()


@contextmanager
def blas_threads_at_most(threads: int, with_scipy: bool = False) -> Iterator[bool]:
    """Yields whether the limit holds, which takes threadpoolctl."""
    if (pools := _thread_pools(with_scipy)) is None:
        yield False
        return
    with _BLAS_THREADS.changed(
        lambda: pools.limit(limits=threads, user_api="blas").restore_original_limits
    ):
        yield True


@cache
def _thread_pools(with_scipy: bool) -> Any:
    """Looked up once, since that takes milliseconds. SciPy's BLAS shows only once it is loaded."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    if with_scipy:
        import_module("scipy.linalg")
    return ThreadpoolController()
