"""A setting of the whole process, which several threads may need changed at the same time."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class ProcessSetting:
    """The first thread to need it changes it, and the last one restores it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def changed(self, change: Callable[[], Callable[[], object]]) -> Iterator[None]:
        """`change` returns the function that undoes it."""
        with self._lock:
            if self._users == 0:
                self._restore = change()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restore()
