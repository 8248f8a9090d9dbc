"""How each library's arrays travel through a task."""

from collections.abc import Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any

from .._backends import HOST, Backend
from .._kernel.jobs import UNKNOWN, Job, job_of
from .._task import Operands, Task
from .._typing import Array
from . import eager

_DIFFERENTIABLE_ROUTES = {"JAX": "jax_rules", "PyTorch": "torch_rules"}


def run(lib: Backend, task: Task, operands: Operands) -> tuple[Sequence[Array], int]:
    """The task's results, and summary bits that tell what about them is worth a look."""
    return run_job(lib, job_of(task, lib.dtype_name(operands.equation.a), operands), operands)


def run_job(lib: Backend, job: Job, operands: Operands) -> tuple[Sequence[Array], int]:
    if job.states == 0 or 0 in job.batch:
        return lib.allocate(job.result_types, zeroed=True), 0
    if lib is HOST:
        return eager.run(lib, job, operands)
    task = job.task
    if lib.is_lazy:
        # The scheduler's own threads fill the cores, and it has its own progress bars.
        options = task.options._replace(workers=task.options.workers or 1, progress=False)
        on_block = partial(_run_block, task._replace(options=options))
        return lib.map_blocks(on_block, operands.arrays, job.outputs), UNKNOWN
    if lib.records_derivatives:
        return _differentiable_route(lib.name).run(task, operands)  # type: ignore[no-any-return]
    with lib.computing():
        return eager.run(lib, job, operands)


@cache
def _differentiable_route(library: str) -> Any:
    return import_module(f"{__name__}.{_DIFFERENTIABLE_ROUTES[library]}")


def _run_block(task: Task, lib: Backend, *arrays: Array) -> Sequence[Array]:
    return run(lib, task, Operands.from_arrays(task, arrays))[0]
