"""From a solver's arguments to its `Solution`. Every solve comes this way, small or large."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .. import _routes
from .._equation import MATRIX_NAMES, WEIGHTS, Array, Equation
from .._input import repeats
from .._input.options import read_task
from .._kernel.jobs import SOME_ASYMMETRIC, SOME_NOT_OK
from .._task import Operands, Task
from .afterwards import is_compiling
from .plant import Plant
from .report import report, report_asymmetry
from .solution import Solution, register_if_jax_is_loaded
from .wording import PLAIN, Wording


def solve(
    values: Sequence[Any], settings: tuple[Any, ...], throw: bool, linear: bool = False
) -> Solution:
    """`settings` are the arguments of `read_task`, and `linear` asks for a Lyapunov equation."""
    if is_compiling():
        from .compiled import compiled_solution

        return compiled_solution(values, settings, linear)
    return solve_task(read_task(*settings), values, throw, linear)


def solve_task(
    task: Task, values: Sequence[Any], throw: bool, linear: bool = False, wording: Wording = PLAIN
) -> Solution:
    register_if_jax_is_loaded()
    lib, matrices, (job, gain_rows) = repeats.read(_routes.read_job, values, task, linear)
    if linear:
        # Inside, it is the Riccati equation without inputs: A'XE + E'XA + Q = 0.
        a, b, q, r, e, s, g = matrices
        with lib.computing():
            matrices = lib.adjoint(a), b, q, r, e if e is None else lib.adjoint(e), s, g
    plant = Plant.of(lib, job, matrices)
    results, summary = _routes.run_job(lib, job, Operands.from_arrays(task, matrices))
    x, gain, status, residual, error, used_qz = results
    if not gain_rows:
        gain = None if gain_rows is None else gain[..., :0, :]
    if not task.options.refine and not lib.forbids_nan():
        with lib.computing():
            error = lib.xp.full_like(error, math.nan)

    # The dataclass's own __init__ takes as long as the rest of a small call's bookkeeping.
    solution = object.__new__(Solution)
    fields: dict[str, Array] = solution.__dict__
    fields["x"], fields["gain"], fields["status"] = x, gain, status
    fields["residual"], fields["error"], fields["used_qz"] = residual, error, used_qz
    fields["_plant"] = plant
    if wording is not PLAIN:
        fields["_wording"] = wording
    if summary & SOME_ASYMMETRIC:
        weights = {name: values[MATRIX_NAMES.index(name)] for name in WEIGHTS}
        report_asymmetry(weights, wording, may_wait=True)
    if throw and summary & SOME_NOT_OK and lib.is_concrete(x):
        report(solution, Equation(task.discrete, *matrices), wording)
    return solution
