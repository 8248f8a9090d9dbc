"""How each library's arrays travel through a task."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from importlib import import_module

from .._backends import HOST, Backend
from .._equation import Array, Task
from .._kernel.jobs import UNKNOWN, job_of
from . import eager

_DIFFERENTIABLE_ROUTES = {"JAX": "jax_rules", "PyTorch": "torch_rules"}


def run(
    lib: Backend, task: Task, dtype: str, operands: Sequence[Array]
) -> tuple[Sequence[Array], int]:
    """The task's results, and summary bits that tell what about them is worth a look."""
    job = job_of(task, dtype, operands)
    if job.states == 0 or 0 in job.batch:
        return lib.allocate(job.outputs, job.batch, dtype, zeroed=True), 0
    if lib is HOST:
        return eager.run(lib, job, operands)
    if lib.is_lazy:
        # The scheduler's own threads fill the cores, and it has its own progress bars.
        options = task.options._replace(workers=task.options.workers or 1, progress=False)
        on_block = partial(_run_block, task._replace(options=options))
        return lib.map_blocks(on_block, operands, job.outputs), UNKNOWN
    if lib.records_derivatives:
        route = import_module(f"{__name__}.{_DIFFERENTIABLE_ROUTES[lib.name]}")
        return route.run(task, operands)  # type: ignore[no-any-return]
    with lib.computing():
        return eager.run(lib, job, operands)


def _run_block(task: Task, lib: Backend, *operands: Array) -> Sequence[Array]:
    return run(lib, task, lib.dtype_name(operands[0]), operands)[0]
