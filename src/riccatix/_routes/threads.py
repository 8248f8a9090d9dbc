"""Runs chunks of NumPy array code on a pool of threads."""

from collections.abc import Callable, Iterator

import numpy as np


def in_threads(run: Callable[[slice], int], chunks: Iterator[slice], threads: int) -> Iterator[int]:
    """Yields `run(chunk)` for each chunk. Few are queued, so an error or Ctrl-C stops it soon."""
    from concurrent.futures import ThreadPoolExecutor

    # Allocating and freeing a large block raises glibc's threshold for returning memory to the
    # system. Temporaries are then reused, which is much faster.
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
