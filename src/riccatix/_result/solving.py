"""From a solver's arguments to its `Solution`. Every solve comes this way, small or large."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .. import _routes
from .._equation import MATRIX_NAMES, WEIGHTS, Array, Equation, Task
from .._input.options import read_task
from .._input.problem import read_problem
from .._kernel.jobs import SOME_ASYMMETRIC, SOME_NOT_OK
from .afterwards import is_compiling
from .plant import Plant
from .report import report, report_asymmetry
from .solution import Solution, register_if_jax_is_loaded
from .wording import PLAIN, Wording

_A, _E = map(MATRIX_NAMES.index, "ae")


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
    lib, dtype, matrices, (batch, gain_rows, _) = read_problem(values, linear)
    if linear:
        # Inside, it is the Riccati equation without inputs: A'XE + E'XA + Q = 0.
        with lib.computing():
            matrices[_A] = lib.adjoint(matrices[_A])
            matrices[_E] = None if matrices[_E] is None else lib.adjoint(matrices[_E])
    (x, gain, status, residual, error, used_qz), summary = _routes.run(lib, task, dtype, matrices)
    if not gain_rows:
        gain = None if gain_rows is None else gain[..., :0, :]
    if not task.options.refine and not lib.forbids_nan():
        with lib.computing():
            error = lib.xp.full_like(error, math.nan)

    # The dataclass's own __init__ takes as long as the rest of a small call's bookkeeping.
    solution = object.__new__(Solution)
    fields: dict[str, Array] = solution.__dict__
    fields.update(x=x, gain=gain, status=status, residual=residual, error=error, used_qz=used_qz)
    fields["_plant"] = Plant.of(lib, task, matrices, batch)
    if wording is not PLAIN:
        fields["_wording"] = wording
    if summary & SOME_ASYMMETRIC:
        weights = {name: values[MATRIX_NAMES.index(name)] for name in WEIGHTS}
        report_asymmetry(weights, wording, may_wait=True)
    if throw and summary & SOME_NOT_OK and lib.is_concrete(x):
        report(solution, Equation(task.discrete, *matrices), wording)
    return solution
