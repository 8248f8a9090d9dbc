"""A caller's matrices as a job for the routes, and the warnings and errors about them."""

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
    """The checked arrays, the job, and the rows of the gain, if the caller gets one."""
    lib, dtype, arrays, gain_rows = read_problem(values, lyapunov)
    return lib, arrays, (job_of(task, dtype, arrays), gain_rows)


def report_asymmetry(given: Equation, wording: Wording, may_wait: bool) -> None:
    """For the weights as they were passed. `may_wait` allows a look at a GPU's arrays."""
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
    """For a result whose statuses can be looked at, and are not all OK."""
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
