"""The kernel on the CPU, for NumPy arrays."""

from __future__ import annotations

import os
from importlib import import_module
from typing import Any

from .._equation import Equation, Options, Outcome
from . import flags, operands

# Above this order the array code is faster: BLAS then uses the cache and the cores better.
MAX_ORDER = 256

native: Any
try:
    native = import_module(f"{__package__}._native")
except ImportError as error:
    native, instruction_set, why_missing = None, None, str(error)
else:
    instruction_set = native.choose_instruction_set(os.environ.get("RICCATIX_SIMD"))


def fits(equation: Equation) -> bool:
    return native is not None and max(equation.actuation.shape[-2:]) <= MAX_ORDER


def members_per_call(equation: Equation, workers: int) -> int:
    """Some hundredths of a second's work, so that Ctrl-C is heard even if all members are hard."""
    return workers * max(4, 40_000_000 // (equation.states + 4) ** 3 // 2)


def solve(
    equation: Equation, options: Options, outcome: Outcome, start: int, stop: int, workers: int
) -> int:
    """Write members start to stop of the outcome, and return the summary bits."""
    summary: int = native.solve(
        flags(equation, options), start, stop, workers, *operands(equation), *outcome[:5]
    )
    return summary
