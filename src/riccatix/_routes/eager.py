"""The route of arrays that are computed at once: kernel or array code, then the host where needed.

A clean batch on the kernel never needs the array code, so that is imported late.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._backends import HOST, Backend
from .._equation import Advance, Array, Copies
from .._kernel import cpu, switched_on
from .._kernel.jobs import SOME_UNSETTLED, UNKNOWN, Job
from .chunks import allocate
from .progress import progress_bar
from .threads import usable_cores


def run(
    lib: Backend, job: Job, operands: Sequence[Array], copies: Copies = ()
) -> tuple[list[Array], int]:
    if job.small_results and lib is HOST and (done := cpu.run_small(job, operands)):
        if done[1] & SOME_UNSETTLED:
            _rescue(lib, job, operands, done[0])
        return done
    results = allocate(lib, job.outputs, job.batch, job.dtype)
    return results, fill(lib, job, operands, results, copies=copies)


def fill(
    lib: Backend,
    job: Job,
    operands: Sequence[Array],
    results: Sequence[Array],
    scratch: Callable[[int], Array] | None = None,
    copies: Copies = (),
) -> int:
    """Do the job into results that exist already. `scratch` gives memory on a GPU."""
    with progress_bar(job.task.options.progress, job.size, "riccatix") as advance:
        summary = _first_pass(lib, job, operands, results, scratch, copies, advance)
    if summary & SOME_UNSETTLED:
        _rescue(lib, job, operands, results)
    return summary


def _rescue(lib: Backend, job: Job, operands: Sequence[Array], results: Sequence[Array]) -> None:
    from . import array_code

    array_code.rescue(lib, job, operands, results)


def _first_pass(
    lib: Backend,
    job: Job,
    operands: Sequence[Array],
    results: Sequence[Array],
    scratch: Callable[[int], Array] | None,
    copies: Copies,
    advance: Advance,
) -> int:
    if lib is HOST and cpu.takes(job) and switched_on():
        workers = usable_cores(job.task.options.workers)
        return cpu.run(job, operands, results, copies, workers, advance)
    for target, source in copies:
        target[...] = source
    if lib.name == "CuPy" and switched_on():
        from .._kernel import cuda

        summary = (
            cuda.run(lib, job, operands, results, advance, scratch) if cuda.takes(job) else None
        )
        if summary is not None:
            return summary
    from . import array_code

    array_code.fill(lib, job, operands, results, advance)
    return UNKNOWN
