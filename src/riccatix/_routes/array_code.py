"""Runs an operation's array code and its fallback on an eager batch, chunk by chunk."""

from collections.abc import Sequence

from .._backends import Backend
from .._constants import SOME_UNSETTLED
from .._kernel.jobs import UNKNOWN, Job
from .._operation import without_gaps
from .._typing import Advance, Array, Arrays
from .chunks import flattened, for_each_chunk, gather
from .progress import progress_bar


def fill(lib: Backend, job: Job, arrays: Arrays, results: Sequence[Array], advance: Advance) -> int:
    """Writes the array code's results into `results`. Returns summary bits, as the kernel does."""
    task, flat = job.task, flattened(lib, results, job.batch)
    uses_scipy = task.operation.uses_only_scipy(task)

    def work(chunk: slice) -> None:
        found = task.operation.array_code(lib, task, gather(lib, job, arrays, chunk))
        for result, part in zip(flat, without_gaps(found), strict=True):
            result[chunk, ...] = part

    for_each_chunk(lib, work, job.size, job, advance, slow=uses_scipy)
    return UNKNOWN & ~SOME_UNSETTLED if uses_scipy else UNKNOWN


def rescue(lib: Backend, job: Job, arrays: Arrays, results: Sequence[Array], summary: int) -> None:
    """Runs the fallback on the unsettled members, and keeps the better results in place."""
    xp, task = lib.xp, job.task
    if not task.operation.has_fallback(task):
        return
    flat = flattened(lib, results, job.batch)
    choose = task.operation.unsettled if summary == UNKNOWN else task.operation.unsettled_by_kernel
    with lib.computing():
        (unsettled,) = xp.nonzero(choose(lib, task, flat))

    def work(chunk: slice) -> None:
        indices = unsettled[chunk]
        old = [xp.take(result, indices, axis=0) for result in flat]
        new = task.operation.fallback(lib, task, gather(lib, job, arrays, indices), old)
        for result, part in zip(flat, without_gaps(new), strict=True):
            lib.put_members(result, indices, part)

    if count := unsettled.shape[0]:
        with progress_bar(task.options.progress, count, "riccatix, QZ") as advance:
            for_each_chunk(lib, work, count, job, advance, slow=True)
