"""From the arguments of a residual to its fields."""

from typing import Any

from .. import _routes
from .._equation import Equation, Options
from .._input import cache
from .._kernel.jobs import SOME_ASYMMETRIC
from .._result.solution import Residual, register_pytrees
from .._result.wording import PLAIN
from .._task import RESIDUAL, Operands, Task
from .arguments import read_job, report_asymmetry


def residual(given: Equation, x: Any) -> Residual:
    register_pytrees()
    task = Task(RESIDUAL, given.discrete, Options())
    lib, arrays, (job, _) = cache.read(read_job, (*given.matrices, x), task, False)
    results, summary = _routes.run_job(lib, job, Operands.from_arrays(task, arrays))
    if summary & SOME_ASYMMETRIC:
        report_asymmetry(given, PLAIN, may_wait=False)
    return Residual(*results)
