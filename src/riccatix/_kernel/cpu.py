"""The kernel on the CPU, for NumPy arrays."""

import os
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .._constants import MAX_KERNEL_ORDER
from .._task import Operands
from .._typing import Advance, Array
from .jobs import Job

# Some hundredths of a second's work for a thread, so that Ctrl-C is heard.
# A member counts as (n + 4)^3 + (m / 2)^3.
WORK_PER_CALL = 20_000_000

native: Any
try:
    native = import_module(f"{__package__}._native")
except ImportError as error:
    native, instruction_set, import_error = None, None, str(error)
else:
    instruction_set = native.choose_instruction_set(os.environ.get("RICCATIX_SIMD"))


def takes(job: Job) -> bool:
    fits = job.states <= MAX_KERNEL_ORDER and job.inputs <= MAX_KERNEL_ORDER
    return fits and native is not None and job.code is not None


def run_small(job: Job, operands: Operands, results: Sequence[Array]) -> int:
    """`run` in one call."""
    placed = job.in_places(results)
    summary: int = native.run(job.code, len(job.batch), 0, job.size, 1, operands.arrays, placed)
    return summary


def run(
    job: Job, operands: Operands, results: Sequence[Array], workers: int, advance: Advance
) -> int:
    """Fill the results, and return the summary bits."""
    summary, arrays, placed = 0, operands.arrays, job.in_places(results)
    size = workers * (WORK_PER_CALL // ((job.states + 4) ** 3 + job.inputs**3 // 8) or 1)
    for start in range(0, job.size, size):
        stop = min(start + size, job.size)
        summary |= native.run(job.code, len(job.batch), start, stop, workers, arrays, placed)
        if advance:
            advance(stop - start)
    return summary
