"""Checks the keyword arguments that are not arrays."""

from numbers import Integral
from typing import Any

import numpy as np

from .._equation import Options, remembered
from .._operation import Task
from .._signatures import OPERATIONS

METHODS = ("auto", "doubling", "qz")
_SWITCHES = ("stabilizing", "refine", "scale", "progress", "stable")
# The cap on `workers`: more cores than any machine has, and few enough for a C int.
MAX_WORKERS = 1 << 16


@remembered
def read_task(name: str, discrete: bool, throw: object, *given: Any) -> Task:
    """Returns the task with these options and settings.

    `given` holds their fields one by one, so that the cache can tell 1 from True.
    """
    count = len(Options._fields)
    options, settings = Options(*given[:count]), given[count:]
    if kind := OPERATIONS[name].settings:
        pairs = zip(kind.__annotations__.items(), settings, strict=True)
        settings = kind(*(_READERS[type_](field, value) for (field, type_), value in pairs))
    method, workers = options.method, options.workers
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    plain: dict[str, Any] = {
        field: read_switch(field, getattr(options, field)) for field in _SWITCHES
    }
    read_switch("throw", throw)
    if workers is not None:
        if isinstance(workers, bool) or not isinstance(workers, Integral):
            raise TypeError(f"workers must be an integer or None, not {workers!r}")
        if (workers := int(workers)) < 1:
            raise ValueError(f"workers must be at least 1, or None for all cores, not {workers}")
        workers = min(workers, MAX_WORKERS)
    options = Options(method=str(method), workers=workers, **plain)
    return Task(name, read_switch("discrete", discrete), options, settings=settings)


def read_switch(name: str, value: object) -> bool:
    if not (isinstance(value, np.bool_ | Integral) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def read_count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, which is static under jit, not {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


#: How a setting of each type is checked.
_READERS = {bool: read_switch, int: read_count}
