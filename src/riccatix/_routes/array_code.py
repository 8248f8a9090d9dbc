"""The array code and the host's methods on an eager batch, chunk by chunk."""

from __future__ import annotations

from collections.abc import Sequence

from .._backends import Backend
from .._equation import SOLVE, Advance, Array, Equation
from .._kernel.jobs import Job
from .._numerics.tasks import by_array_code, may_be_rescued, unsettled_members
from .._qz.rescue import rescued, solve_on_host
from .chunks import flattened, for_each_chunk, gather
from .progress import progress_bar


def fill(
    lib: Backend, job: Job, operands: Sequence[Array], results: Sequence[Array], advance: Advance
) -> None:
    task, flat = job.task, flattened(lib, results, job.batch)
    by_qz = task.kind == SOLVE and task.options.method == "qz"

    def work(chunk: slice) -> None:
        members = gather(lib, operands, job.batch, chunk)
        found: Sequence[Array]
        if by_qz:
            found = solve_on_host(lib, Equation(task.discrete, *members), task.options)
        else:
            found = by_array_code(task, lib, *members)
        for result, part in zip(flat, found, strict=True):
            result[chunk, ...] = part

    for_each_chunk(lib, work, job.size, operands, task.options.workers, advance, slow=by_qz)


def rescue(lib: Backend, job: Job, operands: Sequence[Array], results: Sequence[Array]) -> None:
    """Give the host the members that are left unsettled, and keep the better result in place."""
    xp, task = lib.xp, job.task
    if not may_be_rescued(task, operands):
        return
    flat = flattened(lib, results, job.batch)
    with lib.computing():
        (unsettled,) = xp.nonzero(unsettled_members(task, lib, flat))

    def work(chunk: slice) -> None:
        indices = unsettled[chunk]
        old = [xp.take(result, indices, axis=0) for result in flat]
        new = rescued(lib, task, gather(lib, operands, job.batch, indices), old, job.outputs)
        for result, part in zip(flat, new, strict=True):
            lib.put_members(result, indices, part)

    if count := unsettled.shape[0]:
        with progress_bar(task.options.progress, count, "riccatix, QZ") as advance:
            for_each_chunk(lib, work, count, operands, task.options.workers, advance, slow=True)
