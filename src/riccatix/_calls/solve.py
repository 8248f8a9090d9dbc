"""Checks a solver's arguments, runs it, and builds its `Solution`. Every solve starts here."""

from collections.abc import Sequence
from typing import Any

from .._backends import Backend
from .._constants import SOME_ASYMMETRIC, SOME_NOT_OK
from .._declarations import declared
from .._equation import Equation, Matrices, Options
from .._input import cache
from .._input.operands import read_operands
from .._input.options import read_task
from .._input.symmetry import asymmetric_weights
from .._kernel.jobs import Job, job_of
from .._operation import Task
from .._result.plant import Plant
from .._result.pytrees import register_pytrees
from .._result.solution import Solution
from .._result.wording import PLAIN, Wording
from .._routes import launch_job
from .._typing import ArrayLike, Arrays
from .call import raise_or_warn, warn_of_asymmetry


def solve(given: Equation, options: Options, **how: Any) -> Solution:
    """`solve_matrices` for an equation that holds the caller's values."""
    return solve_matrices(given.discrete, given.matrices, options, **how)


def solve_matrices(
    discrete: bool,
    given: Sequence[Any],
    options: Sequence[Any],
    throw: bool = True,
    lyapunov: bool = False,
    wording: Wording = PLAIN,
) -> Solution:
    """Solves an equation, whose `Matrices` and first `Options` are still unchecked.

    They come as plain tuples, because making the records would take a twentieth of a small call.
    """
    register_pytrees()
    task = read_task("solve", discrete, throw, *options)
    lib, matrices, (job, gain_rows) = cache.read(_read, given, task, lyapunov)
    if lyapunov:
        matrices = as_riccati_equation(lib, matrices)
    kept, is_borrowed = lib.keep(matrices)
    plant = Plant(Equation(discrete, *kept), task.options, wording, is_borrowed)
    results, summary = launch_job(lib, job, matrices)

    if lib.records_derivatives and lib.is_flattened_late(results[0]):
        plant = plant.spread(job.batch)
    gain: Any
    x, gain, status, residual, error, used_qz = results
    if not gain_rows:
        gain = None if gain_rows is None else gain[..., :0, :]
    if not task.options.refine:
        error = lib.blanked(error)
    solution = Solution(x, gain, status, residual, error, used_qz, plant)
    if summary & SOME_ASYMMETRIC:
        _report_asymmetry(Equation(discrete, *given), wording)
    if throw and summary & SOME_NOT_OK:
        raise_or_warn(lib, solution)
    return solution


def _read(
    values: Sequence[ArrayLike | None], task: Task, lyapunov: bool
) -> cache.Reading[tuple[Job, int | None]]:
    """Returns the backend, the checked arrays, and the job with the gain's number of rows."""
    lib, dtype, given = read_operands(task, values)
    arrays, b = given if lyapunov else task.operation.completed(lib, given), Matrices(*given).b
    return lib, arrays, (job_of(task, dtype, arrays), None if b is None else b.shape[-1])


def _report_asymmetry(given: Equation, wording: Wording) -> None:
    weights = {m.name: getattr(given, m.name) for m in declared(Matrices) if m.weight}
    if wording.sources:
        weights = {name: wording.sources.get(wording.arguments[name]) for name in weights}
    for name in asymmetric_weights(weights, may_wait=True):
        if wording.asymmetry_error:
            raise wording.asymmetry_error(wording.arguments[name])
        warn_of_asymmetry(name)


def as_riccati_equation(lib: Backend, lyapunov: Sequence[Any]) -> Arrays:
    """Rewrites the matrices of a Lyapunov equation as those of a Riccati equation without inputs.

    That is A'XE + E'XA + Q = 0, so it holds the adjoints of the caller's A and E.
    """
    a, b, q, r, e, s, g = lyapunov
    return lib.adjoint(a), b, q, r, e if e is None else lib.adjoint(e), s, g
