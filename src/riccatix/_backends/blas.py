"""The threads that BLAS starts itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from .process_setting import ProcessSetting

_BLAS_THREADS = ProcessSetting()


@contextmanager
def blas_threads_at_most(threads: int, with_scipy: bool = False) -> Iterator[None]:
    """A lower limit that the caller has set stays."""
    pools = _thread_pools(with_scipy)

    def lower() -> Any:
        counts = [(pool, pool.num_threads) for pool in pools]
        lowered = [(pool, count) for pool, count in counts if count > threads]
        for pool, _ in lowered:
            pool.set_num_threads(threads)
        return lambda: [pool.set_num_threads(count) for pool, count in lowered]

    with _BLAS_THREADS.changed(lower):
        yield


@cache
def _thread_pools(with_scipy: bool) -> Any:
    """Looked up once, since that takes milliseconds. SciPy's BLAS shows only once it is loaded."""
    from threadpoolctl import ThreadpoolController

    if with_scipy:
        import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas").lib_controllers
