"""Describes a job: a task together with the shapes and the dtype of its operands.

All launchers use this one description, and cpp/job.hpp is its C++ side. A launcher passes the
operands as they are, and the kernel reads the sizes from their shapes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from .._backends.dtypes import ResultTypes, is_complex, is_single, result_types
from .._constants import (
    COMPLEX,
    MAX_RANK,
    NOT_CONVERGED,
    OPERATIONS,
    SINGLE,
    SLOT_COUNT,
    SOME_ASYMMETRIC,
    SOME_NEGATIVE,
    SOME_NOT_OK,
    SOME_UNSETTLED,
    Head,
)
from .._equation import Output, common_batch, remembered
from .._operation import Kernel, Task, shapes_of, with_gaps, without_gaps
from .._typing import Array, Arrays, Shape

#: The summary that a route reports if it does not keep one: anything may need attention.
UNKNOWN = SOME_ASYMMETRIC | SOME_NOT_OK | SOME_UNSETTLED | SOME_NEGATIVE
# A job with less work than this, in nanoseconds, is not worth a second thread.
MAX_SMALL_WORK = 200_000
# For each step that a recursion keeps, it needs this many vectors of n + m entries besides its
# matrices, and two rows with this many numbers in all.
TAPE_VECTORS = 4
TAPE_NUMBERS = 16


@dataclass(slots=True)
class Job:
    task: Task
    dtype: str
    batch: Shape
    #: How many members the batch has.
    size: int
    #: The states and inputs of the real equation that the kernel sees.
    states: int
    inputs: int
    #: The length of a recursion in time, and else 1.
    steps: int
    #: How many core axes each operand has.
    cores: tuple[int, ...]
    outputs: tuple[Output, ...]
    #: For each result that the operation can have, whether this job returns it.
    places: tuple[bool, ...]
    #: What the kernel is told about the job, or None if the kernel cannot do it.
    head: Head | None
    result_types: ResultTypes
    #: Whether the kernel does it in one short call, on one thread and with no progress bar.
    is_small: bool

    def mark_unsolved(self, results: Sequence[Array]) -> None:
        """Sets each status to NOT_CONVERGED before a launch.

        Fresh memory is often zero, which would read as OK if the launch did not reach a member.
        """
        for result, output in zip(results, self.outputs, strict=True):
            if output.kind == "int":
                result[...] = NOT_CONVERGED

    def in_places(self, results: Sequence[Array]) -> tuple[Array | None, ...]:
        """Spreads the results over all the operation's places, with None for absent ones."""
        return tuple(
            results if len(results) == len(self.places) else with_gaps(self.places, results)
        )


def job_of(task: Task, dtype: str, arrays: Arrays) -> Job:
    found: Job = _job(task, dtype, *shapes_of(arrays))
    return found


@remembered
def _job(task: Task, dtype: str, *shapes: Shape | None) -> Job:
    operation = task.operation
    cores = tuple(islice(operation.cores(task), len(shapes)))
    batch, results = common_batch(shapes, cores), operation.results(task, shapes)
    outputs, places = tuple(without_gaps(results)), tuple(m is not None for m in results)
    # The kernel makes a complex matrix a real one of twice the order.
    n, m = (order * (1 + is_complex(dtype)) for order in operation.orders(task, shapes))
    size, steps, head, is_small = math.prod(batch), operation.steps(task, shapes), None, False
    # Under jax.export or torch.compile a size may be a symbol, and then the kernel cannot be told
    # it.
    fits = len(shapes) <= SLOT_COUNT and len(batch) <= MAX_RANK and isinstance(n + m + steps, int)
    if fits and operation.kernel and (flags := operation.flags(task, shapes, dtype)) is not None:
        flags |= SINGLE * is_single(dtype) | COMPLEX * is_complex(dtype)
        kind, packed = [*OPERATIONS].index(task.name), sum(c << 2 * i for i, c in enumerate(cores))
        needs = _needs(operation.kernel, n, m, steps, operation.kept_steps(task, shapes))
        head = Head(kind, flags, len(batch), packed, n, m, steps, *needs)
        is_small = isinstance(size, int) and size * head.cost <= MAX_SMALL_WORK
    types, is_small = result_types(outputs, batch, dtype), is_small and not task.options.progress
    return Job(task, dtype, batch, size, n, m, steps, cores, outputs, places, head, types, is_small)


def _needs(kernel: Kernel, n: int, m: int, steps: int, kept_steps: int) -> tuple[int, int, int]:
    """Returns a member's estimated cost, and the entries and the rows of its workspace."""

    def room(square: int, oblong: int, small: int, vectors: int) -> tuple[int, int]:
        entries = square * n * n + oblong * n * m + small * m * m + vectors * (n + m)
        return entries, square * n + oblong * max(n, m) * (m > 0) + small * m + 2 * vectors

    cost = steps * kernel.effort * (2 * (n + 4) ** 3 + m * m * (n + 4 + m / 2) / 2)
    pairs = zip(
        room(*kernel.workspace, kernel.vectors), room(*kernel.tape, TAPE_VECTORS), strict=True
    )
    entries, rows = (once + kept_steps * each for once, each in pairs)
    return int(cost), entries + kept_steps * TAPE_NUMBERS, rows + kept_steps * 2
