"""Runs a task by the route that suits its arrays' library: eager, JAX, PyTorch or Dask.

No file in this folder knows which operation it is running.
"""

from collections.abc import Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any

from .._backends import HOST, Backend
from .._kernel.jobs import UNKNOWN, Job, job_of
from .._operation import Task, without_gaps
from .._typing import Array
from . import eager

_DIFFERENTIABLE_ROUTES = {"JAX": "jax_rules", "PyTorch": "torch_rules"}


def launch(lib: Backend, task: Task, arrays: Sequence[Any]) -> Sequence[Any]:
    """Runs a task, and returns its results, with None for absent ones. The batch axes broadcast."""
    return launch_job(lib, job_of(task, lib.dtype_name(arrays[0]), arrays), arrays)[0]


def launch_job(lib: Backend, job: Job, arrays: Sequence[Any]) -> tuple[Sequence[Any], int]:
    """Like `launch`, but also returns the summary: bits that say if any member needs attention."""
    if job.is_empty:
        results, summary = lib.allocate(job.result_types, zeroed=True), 0
    elif lib is HOST:
        results, summary = eager.run(lib, job, arrays)
    elif lib.is_lazy:
        # Each block gets one thread and no progress bar, because Dask's scheduler has its own.
        options = job.task.options._replace(workers=job.task.options.workers or 1, progress=False)
        on_block = partial(_launch_block, job.task._replace(options=options))
        results, summary = lib.map_blocks(on_block, arrays, job.cores, job.outputs), UNKNOWN
    elif lib.records_derivatives:
        results, summary = _differentiable_route(lib.name).run(job.task, arrays)
    else:
        with lib.computing():
            results, summary = eager.run(lib, job, arrays)
    return job.in_places(results) if job.has_gaps else results, summary


@cache
def _differentiable_route(library: str) -> Any:
    return import_module(f"{__name__}.{_DIFFERENTIABLE_ROUTES[library]}")


def _launch_block(task: Task, lib: Backend, *arrays: Array) -> Sequence[Array]:
    return without_gaps(launch(lib, task, arrays))
