"""Changes a process-wide setting for a while, when several threads may need that at once."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class ProcessSetting:
    """The first thread that needs the setting changes it, and the last to finish restores it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def changed(self, change: Callable[[], Callable[[], object]]) -> Iterator[None]:
        """A context with the setting changed. `change` must return a function that undoes it."""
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
