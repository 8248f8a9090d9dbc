"""The route of arrays that are computed at once: kernel or array code, then the host if needed."""

from collections.abc import Callable, Sequence

from .._backends import HOST, Backend
from .._constants import SOME_UNSETTLED
from .._kernel import cpu, missing, switched_on
from .._kernel.jobs import Job, job_of
from .._operation import Task
from .._typing import Advance, Array, Arrays, present
from . import array_code
from .chunks import allocate
from .progress import progress_bar
from .threads import usable_cores


def run(lib: Backend, job: Job, arrays: Arrays) -> tuple[list[Array], int]:
    if job.is_small and lib is HOST and cpu.native and switched_on():
        # Counting cores and memory would take longer than the work.
        results = HOST.allocate(job.result_types)
        return results, _rescue(lib, job, arrays, results, cpu.run_small(job, arrays, results))
    results = allocate(lib, job.result_types, job.batch)
    return results, fill(lib, job, arrays, results)


def run_on_kernel(task: Task, arrays: Arrays) -> tuple[list[Array], int] | None:
    """For NumPy arrays: what the kernel alone finds, if it takes the task."""
    job = job_of(task, HOST.dtype_name(present(arrays[0])), arrays)
    if not (job.size and job.states and cpu.takes(job) and switched_on()):
        return None
    if job.is_small:
        results = HOST.allocate(job.result_types)
        return results, cpu.run_small(job, arrays, results)
    results = allocate(HOST, job.result_types, job.batch)
    return results, cpu.run(job, arrays, results, usable_cores(task.options.workers), None)


def fill(
    lib: Backend,
    job: Job,
    arrays: Arrays,
    results: Sequence[Array],
    scratch: Callable[[int], Array] | None = None,
) -> int:
    """Do the job into results that exist already. `scratch` gives memory on a GPU."""
    with progress_bar(job.task.options.progress, job.size, "riccatix") as advance:
        summary = _on_device(lib, job, arrays, results, scratch, advance)
    return _rescue(lib, job, arrays, results, summary)


def _rescue(lib: Backend, job: Job, arrays: Arrays, results: Sequence[Array], summary: int) -> int:
    if summary & SOME_UNSETTLED:
        array_code.rescue(lib, job, arrays, results)
    return summary


def _on_device(
    lib: Backend,
    job: Job,
    arrays: Arrays,
    results: Sequence[Array],
    scratch: Callable[[int], Array] | None,
    advance: Advance,
) -> int:
    if lib is HOST and cpu.takes(job) and switched_on():
        return cpu.run(job, arrays, results, usable_cores(job.task.options.workers), advance)
    if lib.name == "CuPy" and switched_on():
        from .._kernel import cuda

        summary = cuda.run(lib, job, arrays, results, advance, scratch) if cuda.takes(job) else None
        if summary is not None:
            return summary
    if lib is HOST:
        missing.warn_once(job)
    return array_code.fill(lib, job, arrays, results, advance)
