"""The solvers' keyword arguments."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from .._equation import Options, remembered
from .._task import SOLVE, Task

METHODS = ("auto", "doubling", "qz")
# More than any machine has, and few enough for a C int.
MAX_WORKERS = 1 << 16


@remembered
def read_task(
    discrete: bool,
    stabilizing: Any = True,
    method: Any = "auto",
    refine: Any = True,
    scale: Any = True,
    throw: Any = True,
    workers: Any = None,
    progress: Any = False,
) -> Task:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    names = "stabilizing", "refine", "scale", "throw", "progress"
    for name, value in zip(names, (stabilizing, refine, scale, throw, progress), strict=True):
        if not (isinstance(value, np.bool_ | Integral) and value in (0, 1)):
            raise TypeError(f"{name} must be True or False, not {value!r}")
    if workers is not None:
        if isinstance(workers, bool) or not isinstance(workers, Integral):
            raise TypeError(f"workers must be an integer or None, not {workers!r}")
        if (workers := int(workers)) < 1:
            raise ValueError(f"workers must be at least 1, or None for all cores, not {workers}")
        workers = min(workers, MAX_WORKERS)
    options = Options(
        bool(stabilizing), str(method), bool(refine), bool(scale), workers, bool(progress)
    )
    return Task(SOLVE, discrete, options)
