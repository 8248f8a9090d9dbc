"""What is computed from a given X: its residual and its poles."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from .. import _routes
from .._backends import backend_of
from .._backends.dtypes import is_complex
from .._equation import MATRIX_NAMES, WEIGHTS, Array, Equation, Options, Outcome
from .._input import repeats
from .._kernel.jobs import SOME_ASYMMETRIC
from .._routes.points import point_of
from .._task import POLES, RESIDUAL, Operands, Task
from .report import report_asymmetry
from .wording import PLAIN


def is_compiling() -> bool:
    """Whether torch.compile is reading the caller's code. It cannot follow ours."""
    return "torch" in sys.modules and bool(sys.modules["torch"].compiler.is_dynamo_compiling())


def find_residual(discrete: bool, values: Sequence[Any]) -> Sequence[Array]:
    """The fields of a `Residual`, from the equation's matrices and X."""
    task = Task(RESIDUAL, discrete, Options())
    lib, operands, (job, _) = repeats.read(_routes.read_job, values, task, False)
    results, summary = _routes.run_job(lib, job, Operands.from_arrays(task, operands))
    if summary & SOME_ASYMMETRIC:
        weights = {name: values[MATRIX_NAMES.index(name)] for name in WEIGHTS}
        report_asymmetry(weights, PLAIN, may_wait=False)
    return results


def find_poles(
    discrete: bool, stabilizing: bool, matrices: Sequence[Array], outcome: Sequence[Array]
) -> Array:
    """`outcome` is X, the gain, the status and the error."""
    lib = backend_of(outcome[0])
    dtype = lib.dtype_name(outcome[0])
    task = _POLE_TASKS[discrete, stabilizing]
    x, gain, status, error = outcome
    equation = Equation(discrete, *matrices)
    if equation.q is None:
        equation.q = equation.a[..., :1, :1] * float("nan")
    point = point_of(lib, Outcome(x, gain, status, error, error, status))
    (poles, _), _ = _routes.run(lib, task, Operands(equation, point))
    if is_complex(dtype) and Equation(discrete, *matrices).is_linear:
        # A Lyapunov equation is kept with the adjoints of the caller's A and E.
        with lib.computing():
            return lib.xp.conj(poles)
    return poles


_POLE_TASKS = {
    (discrete, stabilizing): Task(POLES, discrete, Options(stabilizing))
    for discrete in (False, True)
    for stabilizing in (False, True)
}
