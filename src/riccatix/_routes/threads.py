"""Threads for the array code on NumPy, and those that BLAS starts itself."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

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


BLAS = _BlasThreads()


@cache
def _thread_pools() -> Any:
    """Looked up once, since that takes milliseconds. NumPy's BLAS is loaded by then."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()
