"""The route of arrays that are computed at once: kernel or array code, then the fallback."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._backends import HOST, Backend
from .._constants import SOME_UNSETTLED
from .._kernel import cpu, missing, switched_on
from .._kernel.jobs import Job
from .._operation import map_present
from .._typing import Advance, Array, Arrays
from . import array_code
from .chunks import allocate
from .progress import progress_bar

if TYPE_CHECKING:
    from .._kernel.cuda import Memory


def run(lib: Backend, job: Job, arrays: Arrays) -> tuple[list[Array], int]:
    """Returns the job's results, and its summary bits."""
    if job.is_small and lib is HOST and cpu.native and switched_on():
        # For a small job, checking the free memory or showing a progress bar would take longer than
        # the work.
        results = HOST.allocate(job.result_types)
        if (summary := cpu.run(job, arrays, results)) & SOME_UNSETTLED:
            array_code.rescue(lib, job, arrays, results, summary)
        return results, summary
    results = allocate(lib, job)
    return results, fill(lib, job, arrays, results)


def fill(
    lib: Backend,
    job: Job,
    arrays: Arrays,
    results: Sequence[Array],
    memory: Memory | None = None,
) -> int:
    """Runs the job into existing `results`, and returns the summary bits.

    `memory` is that of a GPU, if the arrays are CuPy's views of another library's.
    """
    with progress_bar(job.task.options.progress, job.size, "riccatix") as advance:
        summary = _on_device(lib, job, arrays, results, memory, advance)
    if summary & SOME_UNSETTLED:
        array_code.rescue(lib, job, arrays, results, summary)
    return summary


def _on_device(
    lib: Backend,
    job: Job,
    arrays: Arrays,
    results: Sequence[Array],
    memory: Memory | None,
    advance: Advance,
) -> int:
    """Runs the job where its arrays are: in a kernel if one takes it, and else in array code."""
    if lib is HOST and cpu.takes(job) and switched_on():
        return cpu.run(job, arrays, results, advance)
    if lib.name == "CuPy" and switched_on():
        from .._kernel import cuda

        if cuda.is_far_quicker_on_the_cpu(job):
            found = allocate(HOST, job)
            bits = cpu.run(job, map_present(lib.to_host, arrays), found, advance)
            for result, values in zip(results, found, strict=True):
                result[...] = lib.from_host(values)
            return bits
        if cuda.takes(job, memory := memory or cuda.memory_of(lib)):
            summary = cuda.run(lib, job, arrays, results, advance, memory)
            if summary is not None:
                return summary
    if lib is HOST:
        missing.warn_once(job)
    return array_code.fill(lib, job, arrays, results, advance)
