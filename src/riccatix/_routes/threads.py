"""Threads for the array code on NumPy."""

from collections.abc import Callable, Iterator

import numpy as np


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
