"""Each job, described once for the CPU, XLA and CUDA launchers. cpp/job.hpp is its other side.

A launcher passes `Operands.arrays` as they are. The kernel reads the sizes from their shapes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._backends.dtypes import ResultTypes, is_complex, is_single, result_types
from .._constants import (
    COMPLEX,
    DISCRETE,
    GENERAL,
    MAX_RANK,
    NOT_CONVERGED,
    ONLY_SCHUR,
    REFINE,
    REVERSED,
    SCALE,
    SINGLE,
    SLOT_COUNT,
    SOME_NOT_OK,
    SOME_UNSETTLED,
    STABLE,
    TRIES_SCHUR,
)
from .._equation import MATRIX_NAMES, Outcome, Output, common_batch, remembered
from .._task import POLES, RECHECK, RESIDUAL, SOLVE, TANGENT, Operands, Task, with_gaps
from .._typing import Array, Shape

KIND_BITS = 8
SOME_ASYMMETRIC = SOME_NOT_OK - 1
#: The summary of a route that does not keep one.
UNKNOWN = SOME_ASYMMETRIC | SOME_NOT_OK | SOME_UNSETTLED
# About a tenth of a millisecond, which is not worth a second thread. It counts (n + m + 4)^3.
MAX_SMALL_WORK = 100_000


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
    outputs: tuple[Output, ...]
    #: Which of the kernel's results are among the outputs.
    places: tuple[bool, ...]
    #: The kind and the flags as one number. None if the kernel has no such job.
    code: int | None
    result_types: ResultTypes
    #: Whether the kernel does it in one short call, on one thread and with no progress bar.
    is_small: bool

    def mark_unsolved(self, results: Sequence[Array]) -> None:
        """Fresh memory is often zero, which would read as OK if a launch did not reach it."""
        if self.task.kind == SOLVE:
            Outcome(*results).status[...] = NOT_CONVERGED

    def in_places(self, results: Sequence[Array]) -> tuple[Array | None, ...]:
        return tuple(
            results if len(results) == len(self.places) else with_gaps(self.places, results)
        )


def job_of(task: Task, dtype: str, operands: Operands) -> Job:
    found: Job = _job(task, dtype, *[m if m is None else m.shape for m in operands.arrays])
    return found


@remembered
def _job(task: Task, dtype: str, *shapes: Shape | None) -> Job:
    shape_of = dict(zip(MATRIX_NAMES, shapes, strict=False))
    batch = common_batch(shape for shape in shapes if shape is not None)
    n, m = shape_of["a"][-1], shape_of["b"][-1] if shape_of["b"] else 0  # type: ignore[index]
    square, number = Output((n, n)), Output((), "real")
    results: list[Output | None]
    if task.kind == SOLVE:
        results = [*Outcome.layout(n, m)]
    elif task.kind == RESIDUAL:
        terms = 3 if task.discrete and shape_of["e"] else 2
        results = [square, square, number, Output((terms,), "real")]
    elif task.kind == RECHECK:
        results = [Output((), "bool")]
    elif task.kind == POLES:
        results = [Output((n,), "complex"), number]
    elif task.kind == TANGENT:
        changes = (
            [Output((n, 2)), None] if task.of_poles else [square, Output((m, n)) if m else None]
        )
        results = [*changes, *[None] * (len(MATRIX_NAMES) - 2), number]
    else:
        pairs = zip(task.needs_gradient, shapes, strict=False)
        results = [Output(tuple(s[-2:])) if needed and s else None for needed, s in pairs]
        results.append(number)

    outputs = tuple(result for result in results if result)
    places = tuple(result is not None for result in results)
    parts = 2 if is_complex(dtype) else 1
    sizes = parts * n, parts * (n if shape_of["g"] else m)
    # Of the derivatives, the kernel has the first ones of X and K.
    is_first = len(shapes) <= SLOT_COUNT and not task.of_poles
    code = (
        _code(task, dtype, not (shape_of["b"] or shape_of["g"]))
        if is_first and len(batch) <= MAX_RANK
        else None
    )
    types = result_types(outputs, batch, dtype)
    size = math.prod(batch)
    work = size * (sum(sizes) + 4) ** 3
    is_small = isinstance(work, int) and work <= MAX_SMALL_WORK and not task.options.progress
    is_small = is_small and code is not None
    return Job(task, dtype, batch, size, *sizes, outputs, places, code, types, is_small)


def _code(task: Task, dtype: str, is_linear: bool) -> int | None:
    """The kernel knows real stabilizing equations, and those that become one as they are read."""
    options = task.options
    only_schur = task.kind == SOLVE and options.method == "qz"
    if only_schur and (options.stable or not is_linear):
        return None
    # The real form of a complex loop cannot tell its poles from their conjugates.
    if (task.kind == POLES and is_complex(dtype)) or (task.discrete and not options.stabilizing):
        return None
    flags = (
        DISCRETE * task.discrete
        | REFINE * options.refine
        | SCALE * options.scale
        | SINGLE * is_single(dtype)
        | COMPLEX * is_complex(dtype)
        | REVERSED * (not options.stabilizing)
        | TRIES_SCHUR * (options.method != "doubling" and not options.stable)
        | ONLY_SCHUR * only_schur
        | STABLE * options.stable
        | GENERAL * options.general
    )
    return task.kind | flags << KIND_BITS
