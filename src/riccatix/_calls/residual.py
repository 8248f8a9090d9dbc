"""Checks the arguments of a residual, evaluates it, and builds the result."""

from typing import Any

from .._constants import SOME_ASYMMETRIC
from .._equation import Equation
from .._input import cache
from .._operation import Task
from .._result.pytrees import register_pytrees
from .._result.solution import Residual
from .._result.wording import PLAIN
from .._routes import launch_job
from .arguments import read_job, report_asymmetry


def residual(given: Equation, x: Any) -> Residual:
    register_pytrees()
    task = Task("residual", given.discrete)
    lib, arrays, (job, _) = cache.read(read_job, (*given.matrices, x), task, False)
    results, summary = launch_job(lib, job, arrays)
    if summary & SOME_ASYMMETRIC:
        report_asymmetry(given, PLAIN, may_wait=False)
    return Residual(*results)
