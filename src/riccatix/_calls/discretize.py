"""Checks the arguments of `discretize`, runs it, and builds its result."""

from collections.abc import Sequence
from typing import Any

from .._backends import backend_of
from .._constants import SOME_ASYMMETRIC, SOME_NOT_OK
from .._input import cache
from .._input.conversion import as_array
from .._input.problem import read_matrices
from .._input.symmetry import asymmetric_weights
from .._kernel.jobs import Job, job_of
from .._operation import Task
from .._result.pytrees import register_pytrees
from .._result.report import describe_sampling
from .._result.solution import Discretized
from .._routes import launch_job
from .._status import warn
from .._typing import Array
from .arguments import warn_of_asymmetry

_NAMES = ("a", "b", "q", "r", "noise", "s", "dt")


def discretize(a: Any, b: Any, q: Any, r: Any, s: Any, noise: Any, dt: Any) -> Discretized:
    register_pytrees()
    lib, arrays, job = cache.read(_read, (a, b, q, r, noise, s, dt))
    if not (type(dt) is float and dt >= 0):
        _check_sign(as_array("dt", dt))
    found, summary = launch_job(lib, job, arrays)
    if summary & SOME_ASYMMETRIC:
        for name in asymmetric_weights({"q": q, "r": r, "noise": noise}, may_wait=True):
            warn_of_asymmetry(name)
    a, b, q, r, noise, s, status = found
    if summary & SOME_NOT_OK and lib.is_concrete(status) and (codes := lib.to_host(status)).any():
        warn(describe_sampling(lib, codes, dict(zip(_NAMES, arrays, strict=True))))
    return Discretized(a, b, q, r, s, noise)


def _read(values: Sequence[Any]) -> cache.Reading[Job]:
    given = dict(zip(_NAMES, values, strict=True))
    _check_combination(given)
    _check_period(as_array("dt", given["dt"]))
    lib, dtype, arrays = read_matrices(_NAMES, values)
    with lib.computing():
        arrays[-1] = arrays[-1][..., 0, 0]
    return lib, arrays, job_of(Task("sampling"), dtype, arrays)


def _check_combination(given: dict[str, Any]) -> None:
    for name in ("a", "dt"):
        if given[name] is None:
            raise TypeError(f"{name} is required")
    extra = " and ".join(name for name in ("r", "s") if given[name] is not None)
    for name in ("b", "q"):
        if extra and given[name] is None:
            raise ValueError(f"{extra} cannot be given without {name}")


def _check_period(dt: Array) -> None:
    lib, shape = backend_of(dt), tuple(dt.shape)
    if shape[-2:] not in ((), (1,), (1, 1)):
        raise ValueError(
            f"dt has shape {shape}, but must be a scalar or have the shape (..., 1, 1): "
            "write dt[..., None, None] for a batch of periods"
        )
    if lib.dtype_name(dt).startswith("complex"):
        raise TypeError("dt must be real")


def _check_sign(dt: Array) -> None:
    lib = backend_of(dt)
    if lib.is_concrete(dt) and (periods := lib.to_host(dt))[periods < 0].size:
        raise ValueError(f"dt must not be negative, but holds {periods[periods < 0].min():g}")
