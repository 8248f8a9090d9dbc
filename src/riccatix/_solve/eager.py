"""The route of arrays that are computed at once: kernel or array code, then QZ where needed.

A clean batch on the kernel never needs the array code, so that is imported late.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from .. import _kernel
from .._backends import HOST, Backend
from .._equation import Equation, Options, Outcome, Shape, outcome_layout
from .._kernel import SOME_NOT_OK, UNKNOWN, cpu
from .chunks import allocate, progress_bar, usable_cores


def solve(
    lib: Backend, dtype: str, batch: Shape, equation: Equation, options: Options
) -> tuple[Outcome, int]:
    outcome = Outcome(*allocate(lib, outcome_layout(equation), batch, dtype))
    if run := _bound_kernel(lib, dtype, batch, equation, options, outcome):
        outcome.used_qz.fill(False)
        with progress_bar(options.progress, math.prod(batch), "riccatix") as advance:
            summary = run(advance)
    else:
        from . import arrays

        arrays.solve(lib, batch, equation, options, outcome)
        summary = UNKNOWN
    if summary & SOME_NOT_OK and options.method == "auto":
        from . import arrays

        arrays.rescue(lib, batch, equation, options, outcome)
    if not options.refine:
        outcome.error[...] = math.nan
    return outcome, summary


def _bound_kernel(
    lib: Backend, dtype: str, batch: Shape, equation: Equation, options: Options, outcome: Outcome
) -> Callable[..., int] | None:
    """A call that fills the outcome and returns summary bits, if a kernel takes this problem."""
    if options.method == "qz" or len(batch) > _kernel.MAX_RANK:
        return None
    if lib is HOST and cpu.takes(dtype, equation, options):
        workers = usable_cores(options.workers)
        flags, operands = _kernel.flags(equation, options), _kernel.operands(equation)
        return partial(cpu.run, flags, workers, operands, outcome[:5])
    if lib.name == "CuPy" and _kernel.suits(dtype, options):
        from .._kernel import cuda

        if kernel := cuda.kernel_for(lib, dtype, equation):
            return partial(cuda.launch, kernel, batch, equation, options, outcome)
    return None
