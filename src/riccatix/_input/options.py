"""Checks the solvers' keyword arguments."""

from numbers import Integral
from typing import Any

import numpy as np

from .._equation import Options, remembered
from .._operation import Task

METHODS = ("auto", "doubling", "qz")
_SWITCHES = ("stabilizing", "refine", "scale", "progress", "stable")
# The cap on `workers`: more cores than any machine has, and few enough for a C int.
MAX_WORKERS = 1 << 16


@remembered
def read_task(discrete: bool, throw: Any, *given: Any) -> Task:
    """Returns the task of a solve with these options.

    `given` holds the fields of `Options` one by one, so that the cache can tell 1 from True.
    """
    options = Options(*given)
    method, workers = options.method, options.workers
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    plain: dict[str, Any] = {name: read_switch(name, getattr(options, name)) for name in _SWITCHES}
    read_switch("throw", throw)
    if workers is not None:
        if isinstance(workers, bool) or not isinstance(workers, Integral):
            raise TypeError(f"workers must be an integer or None, not {workers!r}")
        if (workers := int(workers)) < 1:
            raise ValueError(f"workers must be at least 1, or None for all cores, not {workers}")
        workers = min(workers, MAX_WORKERS)
    return Task("solve", discrete, Options(method=str(method), workers=workers, **plain))


def read_switch(name: str, value: Any) -> bool:
    if not (isinstance(value, np.bool_ | Integral) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)
