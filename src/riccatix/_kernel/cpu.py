"""The kernel on the CPU, for NumPy arrays."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .._equation import Advance, Array, Equation, Options
from . import suits

# Above this order the array code is faster: BLAS then uses the cache and the cores better.
MAX_ORDER = 512

native: Any
try:
    native = import_module(f"{__package__}._native")
except ImportError as error:
    native, instruction_set, why_missing = None, None, str(error)
else:
    instruction_set = native.choose_instruction_set(os.environ.get("RICCATIX_SIMD"))


def takes(dtype: str, equation: Equation, options: Options) -> bool:
    fits = max(equation.states, equation.inputs) <= MAX_ORDER
    return native is not None and fits and suits(dtype, options)


def run(
    flags: int,
    workers: int,
    operands: Sequence[Array],
    results: Sequence[Array],
    advance: Advance = None,
) -> int:
    """Fill the results, and return the summary bits."""
    *batch, _, n = results[0].shape
    count, summary = math.prod(batch), 0
    # Some hundredths of a second's work, so that Ctrl-C is heard even if all members are hard.
    size = workers * max(1, 20_000_000 // (n + 4) ** 3)
    for start in range(0, count, size):
        stop = min(start + size, count)
        summary |= native.solve(flags, start, stop, workers, *operands, *results)
        if advance:
            advance(stop - start)
    return summary
