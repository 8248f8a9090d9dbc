"""Checks the arguments of any operation, runs it, builds its result, and warns or raises."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from .._backends import Backend
from .._constants import MARGINAL, OK, SOME_ASYMMETRIC, SOME_NOT_OK
from .._input import cache
from .._input.operands import check_sign, read_operands
from .._input.options import read_task
from .._input.symmetry import asymmetric_weights
from .._kernel.jobs import Job, job_of
from .._operation import Call, Task
from .._result.base import Batch, Result
from .._result.pytrees import register_pytrees
from .._routes import launch_job
from .._status import RiccatiError, warn
from .._typing import ArrayLike

Kind = TypeVar("Kind", bound=Result)


def call(kind: type[Kind], task: Task, throw: bool, given: Mapping[str, ArrayLike | None]) -> Kind:
    """The `task`, and the operands that are `given` by name, hold the caller's unchecked values."""
    register_pytrees()
    task = read_task(task.name, task.discrete, throw, *task.options, *task.settings)
    operation = task.operation
    lib, arrays, job = cache.read(_read, [*map(given.get, operation.operand_names)], task)
    for name in operation.nonnegative:
        check_sign(name, given[name])
    results, summary = launch_job(lib, job, arrays)
    if summary & SOME_ASYMMETRIC:
        weights = {m.name: given[m.name] for m in operation.inputs if m.weight}
        # An operation without a status does not wait for the device.
        for name in asymmetric_weights(weights, may_wait=operation.diagnostics > 0):
            warn_of_asymmetry(name)
    result = kind._from_call(Call(lib, task, arrays, results), summary)
    if throw and summary & SOME_NOT_OK and isinstance(result, Batch):
        raise_or_warn(lib, result)
    return result


def _read(values: Sequence[ArrayLike | None], task: Task) -> cache.Reading[Job]:
    lib, dtype, given = read_operands(task, values)
    arrays = task.operation.completed(lib, given)
    return lib, arrays, job_of(task, dtype, arrays)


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
