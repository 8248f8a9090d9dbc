"""Launches the kernel on the CPU, for NumPy arrays."""

import os
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .._constants import MAX_KERNEL_ORDER
from .._typing import Advance, Array, Arrays, present
from .headers import digest
from .jobs import Job

# How much work each thread gets in one call of the kernel, in nanoseconds. Ctrl-C takes effect
# between calls.
WORK_PER_CALL = 40_000_000


def _load() -> Any:
    """Imports the kernel. One from other sources would misread its jobs, so it is refused."""
    module = import_module(f"{__package__}._native")
    if not getattr(module, "digest", "").startswith(digest()):
        raise ImportError("the kernel was compiled from other sources, so rebuild it")
    return module


native: Any
try:
    native = _load()
except ImportError as error:
    native, instruction_set, import_error = None, None, str(error)
else:
    instruction_set = native.choose_instruction_set(os.environ.get("RICCATIX_SIMD"))


def takes(job: Job) -> bool:
    """Whether the kernel is installed and can run this job."""
    return native is not None and job.head is not None and job.head.order <= MAX_KERNEL_ORDER


def usable_cores(workers: int | None = None) -> int:
    """`workers`, or by default the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return workers or len(os.sched_getaffinity(0))
    return workers or os.cpu_count() or 1


def run(job: Job, arrays: Arrays, results: Sequence[Array], advance: Advance = None) -> int:
    """Fills the results, and returns the summary bits."""
    placed = job.in_places(results) if job.has_gaps else (*results,)
    if job.is_small:
        # Counting the cores would take longer than the work.
        return native.run(job.numbers, 0, job.size, 1, (*arrays,), placed)
    summary, workers = 0, usable_cores(job.task.options.workers)
    size = workers * (WORK_PER_CALL // present(job.head).cost or 1)
    for start in range(0, job.size, size):
        stop = min(start + size, job.size)
        summary |= native.run(job.numbers, start, stop, workers, (*arrays,), placed)
        if advance:
            advance(stop - start)
    return summary
