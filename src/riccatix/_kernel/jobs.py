"""Each job, described once for the CPU, XLA and CUDA launchers. cpp/job.hpp is its other side.

A launcher passes the operands as they are. The kernel reads the sizes from their shapes.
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
    SOME_NOT_OK,
    SOME_UNSETTLED,
    Head,
)
from .._equation import Output, common_batch, remembered
from .._operation import Kernel, Task, shapes_of, with_gaps, without_gaps
from .._typing import Array, Arrays, Shape

SOME_ASYMMETRIC = SOME_NOT_OK - 1
#: The summary of a route that does not keep one.
UNKNOWN = SOME_ASYMMETRIC | SOME_NOT_OK | SOME_UNSETTLED
# In nanoseconds. So little work is not worth a second thread.
MAX_SMALL_WORK = 200_000
# Besides its matrices, each step that a recursion keeps has so many vectors of n + m entries.
TAPE_VECTORS = 4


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
    #: Which of the kernel's results are among the outputs.
    places: tuple[bool, ...]
    #: None if the kernel has no such job.
    head: Head | None
    result_types: ResultTypes
    #: Whether the kernel does it in one short call, on one thread and with no progress bar.
    is_small: bool

    def mark_unsolved(self, results: Sequence[Array]) -> None:
        """Fresh memory is often zero, which would read as OK if a launch did not reach it."""
        for result, output in zip(results, self.outputs, strict=True):
            if output.kind == "int":
                result[...] = NOT_CONVERGED

    def in_places(self, results: Sequence[Array]) -> tuple[Array | None, ...]:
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
    # A compiler's sizes may be symbols.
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
    """The cost and the workspace of `Head`."""

    def room(square: int, oblong: int, small: int, vectors: int) -> tuple[int, int]:
        entries = square * n * n + oblong * n * m + small * m * m + vectors * (n + m)
        return entries, square * n + oblong * max(n, m) * (m > 0) + small * m + 2 * vectors

    cost = steps * kernel.effort * (2 * (n + 4) ** 3 + m * m * (n + 4 + m / 2) / 2)
    pairs = zip(
        room(*kernel.workspace, kernel.vectors), room(*kernel.tape, TAPE_VECTORS), strict=True
    )
    entries, rows = (once + kept_steps * each for once, each in pairs)
    return int(cost), entries, rows
