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
# Besides its matrices, a member needs at most so many vectors of n + m entries.
WORKSPACE_VECTORS = 24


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
    size, head, is_small = math.prod(batch), None, False
    # A compiler's sizes may be symbols.
    fits = len(shapes) <= SLOT_COUNT and len(batch) <= MAX_RANK and isinstance(n + m, int)
    if fits and operation.kernel and (flags := operation.flags(task, shapes, dtype)) is not None:
        flags |= SINGLE * is_single(dtype) | COMPLEX * is_complex(dtype)
        kind, packed = [*OPERATIONS].index(task.name), sum(c << 2 * i for i, c in enumerate(cores))
        head = Head(kind, flags, len(batch), packed, n, m, *_needs(operation.kernel, n, m))
        is_small = isinstance(size, int) and size * head.cost <= MAX_SMALL_WORK
    types, is_small = result_types(outputs, batch, dtype), is_small and not task.options.progress
    return Job(task, dtype, batch, size, n, m, cores, outputs, places, head, types, is_small)


def _needs(kernel: Kernel, n: int, m: int) -> tuple[int, int, int]:
    """The cost and the workspace of `Head`."""
    cost = kernel.effort * (2 * (n + 4) ** 3 + m * m * (n + 4 + m / 2) / 2)
    square, oblong, small = kernel.workspace
    entries = square * n * n + oblong * n * m + small * m * m + WORKSPACE_VECTORS * (n + m)
    rows = square * n + oblong * max(n, m) * (m > 0) + small * m + WORKSPACE_VECTORS
    return int(cost), entries, rows
