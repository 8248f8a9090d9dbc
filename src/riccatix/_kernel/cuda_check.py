"""Checks a CUDA module at its first use, against the array code on the operation's examples."""

from collections.abc import Callable, Sequence

import numpy as np

from .._backends import HOST
from .._operation import Task, operation_named, without_gaps
from .._typing import Array, Arrays, present
from .jobs import Job, job_of


class WrongResult(ArithmeticError):
    pass


def check(run: Callable[[Job, Arrays], Sequence[Array]], operation: str) -> None:
    """Raises `WrongResult` unless the module agrees. `run` takes and returns NumPy arrays.

    The extended module replaces only what is worse than its own result. So `run` must start it on
    results that are filled with `NOT_CONVERGED`, which is a large error too.
    """
    for task, arrays in operation_named(operation).examples():
        compare(task, arrays, run(job_of(task, "float64", arrays), arrays))


def compare(task: Task, arrays: Arrays, results: Sequence[Array]) -> None:
    """Raises `WrongResult` unless the kernel's results match the array code's.

    Error estimates are skipped, because they may differ. Complex results are eigenvalues, which are
    compared in any order.
    """
    operation = task.operation
    with HOST.computing():
        expected = without_gaps(operation.array_code(HOST, task, arrays))
    for place, (mine, theirs) in enumerate(zip(results, expected, strict=True)):
        if place >= len(results) - operation.diagnostics and mine.dtype.kind == "f":
            continue
        if mine.dtype.kind == "c":
            mine, theirs = np.sort(abs(mine)), np.sort(abs(theirs))
        distance = np.linalg.norm(1.0 * mine - theirs) / (np.linalg.norm(theirs) or 1)
        if not distance <= present(operation.kernel).tolerance:
            raise WrongResult(f"it differs from the array code by {distance:.1e}")
