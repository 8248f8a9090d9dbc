"""The route of arrays that are computed at once: kernel or array code, then the host where needed.

A clean batch on the kernel never needs the array code, so that is imported late.
"""

from collections.abc import Callable, Sequence
from functools import partial

from .._backends import HOST, Backend
from .._constants import SOME_UNSETTLED
from .._equation import Equation, Options
from .._kernel import cpu, missing, switched_on
from .._kernel.jobs import Job, job_of
from .._task import SOLVE, Operands, Task
from .._typing import Advance, Array
from .chunks import allocate
from .progress import progress_bar
from .threads import usable_cores


def run(lib: Backend, job: Job, operands: Operands) -> tuple[list[Array], int]:
    if job.is_small and lib is HOST and cpu.native and switched_on():
        # Counting cores and memory would take longer than the work.
        results = HOST.allocate(job.result_types)
        return results, _rescue(lib, job, operands, results, cpu.run_small(job, operands, results))
    results = allocate(lib, job.result_types, job.batch)
    return results, fill(lib, job, operands, results)


def run_on_kernel(task: Task, operands: Operands) -> tuple[list[Array], int] | None:
    """For NumPy arrays: what the kernel alone finds, if it takes the task."""
    job = job_of(task, HOST.dtype_name(operands.equation.a), operands)
    if not (job.size and job.states and cpu.takes(job) and switched_on()):
        return None
    if job.is_small:
        results = HOST.allocate(job.result_types)
        return results, cpu.run_small(job, operands, results)
    results = allocate(HOST, job.result_types, job.batch)
    return results, cpu.run(job, operands, results, usable_cores(task.options.workers), None)


def fill(
    lib: Backend,
    job: Job,
    operands: Operands,
    results: Sequence[Array],
    scratch: Callable[[int], Array] | None = None,
) -> int:
    """Do the job into results that exist already. `scratch` gives memory on a GPU."""
    with progress_bar(job.task.options.progress, job.size, "riccatix") as advance:
        summary = _on_device(lib, job, operands, results, scratch, advance)
    return _rescue(lib, job, operands, results, summary)


def _rescue(
    lib: Backend, job: Job, operands: Operands, results: Sequence[Array], summary: int
) -> int:
    if summary & SOME_UNSETTLED:
        from . import array_code

        array_code.rescue(lib, job, operands, results)
    return summary


def _on_device(
    lib: Backend,
    job: Job,
    operands: Operands,
    results: Sequence[Array],
    scratch: Callable[[int], Array] | None,
    advance: Advance,
) -> int:
    if lib is HOST and cpu.takes(job) and switched_on():
        return cpu.run(job, operands, results, usable_cores(job.task.options.workers), advance)
    if lib.name == "CuPy" and switched_on():
        from .._kernel import cuda

        summary = (
            cuda.run(lib, job, operands, results, advance, scratch) if cuda.takes(job) else None
        )
        if summary is not None:
            return summary
    from . import array_code

    if lib is HOST:
        missing.warn_once(job)
    has_kernel = lib is HOST and cpu.native and switched_on()
    solve = partial(_solve_lyapunov, job.task, operands.equation.is_linear) if has_kernel else None
    return array_code.fill(lib, job, operands, results, advance, solve)


def _solve_lyapunov(derivative: Task, may_be_unstable: bool, equation: Equation) -> Array:
    """X alone, inside a chunk of a derivative that the kernel lacks."""
    method = derivative.options.method if may_be_unstable else "doubling"
    options = Options(derivative.options.stabilizing, method, workers=1)
    operands = Operands(equation)
    job = job_of(Task(SOLVE, equation.discrete, options), HOST.dtype_name(equation.a), operands)
    return run(HOST, job, operands)[0][0]
