"""The array code and the host's methods on an eager batch, chunk by chunk."""

from collections.abc import Sequence

from .._backends import Backend
from .._constants import SOME_UNSETTLED
from .._kernel.jobs import UNKNOWN, Job
from .._numerics.derivative import Solver
from .._numerics.tasks import by_array_code, may_be_rescued, unsettled_members
from .._qz.rescue import rescued, solve_on_host
from .._task import SOLVE, Operands
from .._typing import Advance, Array
from .chunks import flattened, for_each_chunk, gather
from .progress import progress_bar


def fill(
    lib: Backend,
    job: Job,
    operands: Operands,
    results: Sequence[Array],
    advance: Advance,
    solve: Solver | None,
) -> int:
    """Returns summary bits, as the kernel does."""
    task, flat = job.task, flattened(lib, results, job.batch)
    by_qz = task.kind == SOLVE and task.options.method == "qz"

    def work(chunk: slice) -> None:
        members = _members(lib, job, operands, chunk)
        found: Sequence[Array]
        if by_qz:
            found = solve_on_host(lib, members.equation, task.options)
        else:
            found = by_array_code(lib, task, members, solve)
        for result, part in zip(flat, found, strict=True):
            result[chunk, ...] = part

    for_each_chunk(lib, work, job.size, operands.arrays, task.options.workers, advance, slow=by_qz)
    return UNKNOWN & ~SOME_UNSETTLED if by_qz else UNKNOWN


def rescue(lib: Backend, job: Job, operands: Operands, results: Sequence[Array]) -> None:
    """Give the host the members that are left unsettled, and keep the better result in place."""
    xp, task = lib.xp, job.task
    if not may_be_rescued(task):
        return
    flat = flattened(lib, results, job.batch)
    with lib.computing():
        (unsettled,) = xp.nonzero(unsettled_members(lib, task, flat))

    def work(chunk: slice) -> None:
        indices = unsettled[chunk]
        old = [xp.take(result, indices, axis=0) for result in flat]
        new = rescued(lib, task, _members(lib, job, operands, indices), old, job.outputs)
        for result, part in zip(flat, new, strict=True):
            lib.put_members(result, indices, part)

    if count := unsettled.shape[0]:
        with progress_bar(task.options.progress, count, "riccatix, QZ") as advance:
            for_each_chunk(
                lib, work, count, operands.arrays, task.options.workers, advance, slow=True
            )


def _members(lib: Backend, job: Job, operands: Operands, chosen: slice | Array) -> Operands:
    return Operands.from_arrays(job.task, gather(lib, operands.arrays, job.batch, chosen))
