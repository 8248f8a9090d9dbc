"""Describes a job: a task together with the shapes and the dtype of its operands.

All launchers use this one description, and cpp/job.hpp is its C++ side. A launcher passes the
operands as they are, and the kernel reads the sizes from their shapes.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from .._backends.dtypes import is_complex, is_single, result_types
from .._constants import (
    COMPLEX,
    MAX_RANK,
    NOT_CONVERGED,
    SINGLE,
    SOME_ASYMMETRIC,
    SOME_NEGATIVE,
    SOME_NOT_OK,
    SOME_UNSETTLED,
    TANGENTS,
    Head,
)
from .._declarations import TIME
from .._equation import common_batch, remembered
from .._operation import Kernel, Task, shapes_of, with_gaps, without_gaps
from .._signatures import AXES, IN_KERNEL
from .._typing import Array, Arrays, Shape, Shapes

#: The summary that a route reports if it does not keep one: anything may need attention.
UNKNOWN = SOME_ASYMMETRIC | SOME_NOT_OK | SOME_UNSETTLED | SOME_NEGATIVE
# A job with less work than this, in nanoseconds, is not worth a second thread.
MAX_SMALL_WORK = 200_000
# For each step that a recursion keeps, it also needs two rows with this many numbers in all.
TAPE_NUMBERS = 16
# A number with its tangent and its trial takes this many doubles, and about as many times as long.
DUAL_DOUBLES = 4


class Job:
    def __init__(self, task: Task, dtype: str, *shapes: Shape | None) -> None:
        operation, self.task, self.dtype = task.operation, task, dtype
        self.shapes = shapes
        #: How many core axes each operand has.
        self.cores = tuple(islice(operation.cores(task), len(shapes)))
        self.batch = common_batch(shapes, self.cores)
        #: How many members the batch has.
        self.size = math.prod(self.batch)
        results = operation.results(task, shapes)
        #: For each result that the operation can have, whether this job returns it.
        self.places = tuple(result is not None for result in results)
        self.has_gaps = not all(self.places)
        self.outputs = tuple(without_gaps(results))
        self.result_types = result_types(self.outputs, self.batch, dtype)
        # The kernel makes a complex matrix a real one of twice the order.
        parts = 2 if is_complex(dtype) else 1
        self.orders = {axis: parts * size for axis, size in operation.orders(task, shapes).items()}
        #: The size of each core axis, as the kernel sees it.
        self.sizes = operation.sizes(task, shapes) | self.orders
        self.is_empty = self.orders["n"] == 0 or 0 in self.batch
        self.steps = self.sizes.get(TIME, 1)
        #: What the kernel is told about the job, or None if the kernel cannot do it.
        self.head = head = self._head(shapes)
        #: The head and then the sizes, as the launchers pass them.
        self.numbers = (*head, *(self.sizes.get(axis, 0) for axis in AXES)) if head else ()
        work = self.size * head.cost if head and isinstance(self.size, int) else math.inf
        #: Whether the kernel does it in one short call, on one thread and with no progress bar.
        self.is_small = work <= MAX_SMALL_WORK and not task.options.progress

    def _head(self, shapes: Shapes) -> Head | None:
        task, operation, orders = self.task, self.task.operation, self.orders
        # Under jax.export or torch.compile a size may be a symbol, which the kernel cannot be told.
        is_known = all(isinstance(size, int) for size in self.sizes.values())
        fits = is_known and len(shapes) <= operation.signature.slots and len(self.batch) <= MAX_RANK
        flags = operation.flags(task, shapes, self.dtype) if fits else None
        kernel = operation.kernel_for(task)
        if kernel is None or flags is None:
            return None
        # To the cost, any order but n counts as inputs.
        n, m = orders["n"], sum(orders.values()) - orders["n"]
        solve_cost = 2 * (n + 4) ** 3 + m * m * (n + 4 + m / 2) / 2
        entries, rows = _workspace(kernel, orders, operation.kept_steps(task, shapes))
        return Head(
            kind=[*IN_KERNEL].index(task.name),
            flags=flags | SINGLE * is_single(self.dtype) | COMPLEX * is_complex(self.dtype),
            rank=len(self.batch),
            cores=sum(core << 2 * slot for slot, core in enumerate(self.cores)),
            order=max(orders.values()),
            cost=int(
                self.steps * kernel.effort * solve_cost * (DUAL_DOUBLES if flags & TANGENTS else 1)
            ),
            workspace=entries,
            workspace_rows=rows,
        )

    @property
    def result_bytes(self) -> int:
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.result_types)

    @property
    def nbytes(self) -> int:
        """The size of its operands and results together."""
        entries = sum(math.prod(shape) for shape in without_gaps(self.shapes))
        return int(entries * np.dtype(self.dtype).itemsize + self.result_bytes)

    def mark_unsolved(self, results: Sequence[Array]) -> None:
        """Sets each status to NOT_CONVERGED before a launch.

        Fresh memory is often zero, which would read as OK if the launch did not reach a member.
        """
        for result, output in zip(results, self.outputs, strict=True):
            if output.kind == "int":
                result[...] = NOT_CONVERGED

    def in_places(self, results: Sequence[Array]) -> tuple[Array | None, ...]:
        """Spreads the results over all the operation's places, with None for absent ones."""
        return tuple(with_gaps(self.places, results) if self.has_gaps else results)


_job = remembered(Job)


def job_of(task: Task, dtype: str, arrays: Arrays) -> Job:
    return _job(task, dtype, *shapes_of(arrays))


def _workspace(kernel: Kernel, orders: dict[str, int], kept_steps: int) -> tuple[int, int]:
    """Returns the entries and the rows of a member's workspace."""

    def room(matrices: Mapping[str, int], vectors: int) -> tuple[int, int]:
        entries, rows = vectors * sum(orders.values()), 2 * vectors
        for shape, count in matrices.items():
            first, second = (orders[axis] for axis in shape.split())
            entries += count * first * second
            rows += count * max(first, second) if first and second else 0
        return entries, rows

    pairs = zip(
        room(kernel.workspace, kernel.vectors), room(kernel.tape, kernel.tape_vectors), strict=True
    )
    entries, rows = (once + kept_steps * each for once, each in pairs)
    return entries + kept_steps * TAPE_NUMBERS, rows + kept_steps * 2
