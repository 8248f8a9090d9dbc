"""Checks the arguments of `tvlqr` and `kalman`, runs them, and builds their results."""

from collections.abc import Sequence
from typing import Any

from .._backends import Backend
from .._constants import SOME_ASYMMETRIC, SOME_NEGATIVE, SOME_NOT_OK
from .._equation import Options
from .._input import cache
from .._input.options import read_switch, read_task
from .._input.series import RECURSION_WEIGHTS, read_series, read_steps
from .._input.symmetry import asymmetric_weights
from .._kernel.jobs import Job, job_of
from .._operation import Task
from .._result.pytrees import register_pytrees
from .._result.recursion import Filtered, Horizon
from .._result.variances import has_negative_variance
from .._routes import launch_job
from .._status import warn
from .arguments import raise_or_warn, warn_of_asymmetry

_REQUIRED = {"regulator": ("a", "b", "q"), "filter": ("a", "c", "q", "r", "y", "cov")}


def tvlqr(values: Sequence[Any], steps: Any, throw: Any, workers: Any, progress: Any) -> Horizon:
    """`values` are in the order of the operation's operands, as for `kalman`."""
    task = Task(
        "regulator", options=_options(throw, workers, progress), extras=(read_steps(steps), True)
    )
    lib, _, results, summary = _launch(task, values)
    found = Horizon(*results)
    if throw and summary & SOME_NOT_OK:
        raise_or_warn(lib, found)
    return found


def kalman(
    values: Sequence[Any], history: Any, throw: Any, workers: Any, progress: Any
) -> Filtered:
    task = Task(
        "filter",
        options=_options(throw, workers, progress),
        extras=(None, read_switch("history", history)),
    )
    lib, arrays, (loglik, mean, cov, status, failed_step), summary = _launch(task, values)
    if summary & SOME_NEGATIVE:
        given = {
            argument.name: m for argument, m in zip(task.operation.inputs, arrays, strict=True)
        }
        if has_negative_variance(lib, cov, status, given["q"], given["cov"]):
            warn(
                "a variance in the result's cov is negative, so q, r or cov is not positive "
                "semidefinite. To fit a variance, fit its logarithm or its square root."
            )
    if not history:
        with lib.computing():
            mean, cov = mean[..., 0, :], cov[..., 0, :, :]
    found = Filtered(loglik, mean, cov, status, failed_step)
    if throw and summary & SOME_NOT_OK:
        raise_or_warn(lib, found)
    return found


def _options(throw: Any, workers: Any, progress: Any) -> Options:
    options: Options = read_task(True, throw, *Options(workers=workers, progress=progress)).options
    return options


def _launch(task: Task, values: Sequence[Any]) -> tuple[Backend, Sequence[Any], Sequence[Any], int]:
    """Returns the backend, the checked arguments, the results and the summary."""
    register_pytrees()
    lib, arrays, job = cache.read(_read, values, task)
    results, summary = launch_job(lib, job, arrays)
    if summary & SOME_ASYMMETRIC:
        pairs = zip(task.operation.inputs, values, strict=True)
        weights = {
            argument.name: value for argument, value in pairs if argument.name in RECURSION_WEIGHTS
        }
        for name in asymmetric_weights(weights, may_wait=True):
            warn_of_asymmetry(name)
    return lib, arrays, results, summary


def _read(values: Sequence[Any], task: Task) -> cache.Reading[Job]:
    described = task.operation.inputs
    lib, dtype, arrays, steps = read_series(described, values, _REQUIRED[task.name], task.extras[0])
    return lib, arrays, job_of(task._replace(extras=(steps, *task.extras[1:])), dtype, arrays)
