"""The kernel on the CPU, for NumPy arrays."""

from __future__ import annotations

import os
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from numpy import empty

from .._equation import Advance, Array, Copies
from . import SWITCH
from .jobs import Job

# Above this order the array code is as fast: BLAS then uses the cache and the cores better.
MAX_ORDER = 1024
# Some hundredths of a second's work for a thread, so that Ctrl-C is heard. It counts (n + 4)^3.
WORK_PER_CALL = 20_000_000

native: Any
try:
    native = import_module(f"{__package__}._native")
except ImportError as error:
    native, instruction_set, why_missing = None, None, str(error)
else:
    instruction_set = native.choose_instruction_set(os.environ.get("RICCATIX_SIMD"))


def takes(job: Job) -> bool:
    fits = job.states <= MAX_ORDER and job.inputs <= MAX_ORDER
    return fits and native is not None and job.code is not None


def run_small(job: Job, operands: Sequence[Array]) -> tuple[list[Array], int] | None:
    """The results and the summary bits, or None if this is no small job for the kernel."""
    # os.environ takes ten times as long to find nothing.
    if job.small_results is None or native is None or native.getenv(SWITCH) == "0":
        return None
    results = [empty(shape, dtype) for shape, dtype in job.small_results]
    placed = tuple(results) if len(results) == len(job.places) else job.in_places(results)
    return results, native.run(
        job.code, len(job.batch), 0, job.size, 1, tuple(operands), placed, ()
    )


def run(
    job: Job,
    operands: Sequence[Array],
    results: Sequence[Array],
    copies: Copies,
    workers: int,
    advance: Advance,
) -> int:
    """Fill the results and the copies, and return the summary bits."""
    if len(results) < len(job.places):
        results = job.in_places(results)
    count, summary, arrays = job.size, 0, (tuple(operands), tuple(results), tuple(copies))
    size = workers * (WORK_PER_CALL // (job.states + 4) ** 3 or 1)
    for start in range(0, count, size):
        stop = start + size if start + size < count else count
        summary |= native.run(job.code, len(job.batch), start, stop, workers, *arrays)
        if advance:
            advance(stop - start)
    return summary
