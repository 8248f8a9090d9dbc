"""Turns a caller's matrices into a job, and gives the warnings and errors about them."""

from collections.abc import Sequence
from typing import Any

from .._backends import Backend
from .._constants import MARGINAL, OK
from .._equation import WEIGHTS, Equation
from .._input.cache import Reading
from .._input.problem import read_problem
from .._input.symmetry import asymmetric_weights
from .._kernel.jobs import Job, job_of
from .._operation import Task
from .._result.batch import Batch
from .._result.wording import Wording
from .._status import RiccatiError, warn


def read_job(values: Sequence[Any], task: Task, lyapunov: bool) -> Reading[tuple[Job, int | None]]:
    """Returns the backend, the checked arrays, and the job with the gain's number of rows."""
    lib, dtype, arrays, gain_rows = read_problem(values, lyapunov)
    return lib, arrays, (job_of(task, dtype, arrays), gain_rows)


def report_asymmetry(given: Equation, wording: Wording, may_wait: bool) -> None:
    """Warns or raises if a weight is asymmetric. `may_wait` allows reading a GPU's arrays."""
    weights = {name: getattr(given, name) for name in WEIGHTS}
    if wording.sources:
        weights = {name: wording.sources.get(wording.arguments[name]) for name in WEIGHTS}
    for name in asymmetric_weights(weights, may_wait):
        if wording.asymmetry_error:
            raise wording.asymmetry_error(wording.arguments[name])
        warn_of_asymmetry(name)


def warn_of_asymmetry(name: str) -> None:
    warn(
        f"{name} is not symmetric (Hermitian), so its symmetric part ({name} + {name}') / 2 "
        "is used. If only one triangle is filled, mirror it first."
    )


def raise_or_warn(lib: Backend, result: Batch) -> None:
    """Raises if a member failed, and else warns if one is not OK. Traced results are skipped."""
    if not lib.is_concrete(result.status):
        return
    with lib.computing():
        if not lib.on_cpu and not bool(lib.xp.any(result.status != OK)):
            return
    status = lib.to_host(result.status)
    if (status > MARGINAL).any():
        raise RiccatiError(result.explain(), result)
    if status.any():
        warn(result.explain())
