"""From the arguments of `discretize` to its fields."""

from collections.abc import Sequence
from typing import Any

from .._backends import backend_of
from .._input.conversion import as_array
from .._input.problem import read_matrices
from .._input.symmetry import asymmetric_weights
from .._operation import Task
from .._result.solution import Discretized, register_pytrees
from .._routes import launch
from .._typing import Array
from .arguments import warn_of_asymmetry

_NAMES = ("a", "b", "q", "r", "s", "noise", "dt")


def discretize(values: Sequence[Any]) -> Discretized:
    register_pytrees()
    given = dict(zip(_NAMES, values, strict=True))
    _check_combination(given)
    _check_period(as_array("dt", given["dt"]))
    lib, _, arrays = read_matrices(_NAMES, values)
    for name in asymmetric_weights({name: given[name] for name in ("q", "r", "noise")}, True):
        warn_of_asymmetry(name)

    a, b, q, r, s, noise, dt = arrays
    a, b, q, r, noise, s = launch(lib, Task("sampling"), (a, b, q, r, noise, s, dt[..., 0, 0]))
    return Discretized(a, b, q, r, s, noise)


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
    if lib.is_concrete(dt) and (periods := lib.to_host(dt))[periods < 0].size:
        raise ValueError(f"dt must not be negative, but holds {periods[periods < 0].min():g}")
