"""The short way for one plain equation, where the general one costs more than the solve."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from . import _kernel
from ._arrays import plain_doubles
from ._equation import MATRIX_NAMES, Options, Shape
from ._inputs import read_problem
from ._kernel import cpu
from ._plant import Plant
from ._solution import Solution

# An equation with something to report is solved twice, which is cheap only while it is small.
MAX_ORDER = 32


def solve_single(discrete: bool, values: dict[str, Any], options: Options) -> Solution | None:
    """None unless the kernel solves it with nothing to report. The general way then takes over."""
    if not (arrays := plain_doubles(values)) or not _kernel.switched_on():
        return None
    if not (plan := _plan(discrete, options, *[(k, m.shape) for k, m in arrays.items()])):
        return None
    flags, x_shape, gain_shape = plan
    a, b, e = arrays["a"], arrays["b"], arrays.get("e")
    operands = a, b, arrays["q"], arrays.get("r"), e, arrays.get("s")
    empty = np.empty
    results = empty(x_shape), empty(gain_shape), empty((), np.int32), empty(()), empty(())
    if cpu.native.solve(flags, 0, 1, 1, *operands, *results):
        return None
    plant = Plant(discrete, a.copy(), b.copy(), e if e is None else e.copy(), None)
    return Solution(*results, np.zeros((), bool), plant)


@lru_cache
def _plan(
    discrete: bool, options: Options, *shapes: tuple[str, Shape]
) -> tuple[int, Shape, Shape] | None:
    """The kernel's flags and the shapes of X and K. A controller asks the same at every tick."""
    if any(len(shape) != 2 for _, shape in shapes) or options.progress or not options.refine:
        return None
    values: dict[str, Any] = dict.fromkeys(MATRIX_NAMES)
    values.update((name, np.broadcast_to(0.0, shape)) for name, shape in shapes)
    problem = read_problem(discrete, values)
    n, m, equation = problem.equation.states, problem.gain_rows, problem.equation
    if not (n and m) or max(n, m) > MAX_ORDER:
        return None
    if options.method == "qz" or not cpu.takes(problem.dtype, equation, options):
        return None
    return _kernel.flags(equation, options), (n, n), (m, n)
