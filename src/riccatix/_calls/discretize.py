"""From the arguments of `discretize` to its fields."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._backends import Backend, backend_of
from .._equation import Output
from .._input.conversion import as_array
from .._input.problem import read_matrices
from .._input.symmetry import asymmetric_weights
from .._numerics.sampling import sample
from .._operation import with_gaps
from .._result.solution import Discretized, register_pytrees
from .._routes.mapping import map_members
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

    has_b, has_q, has_noise = (given[name] is not None for name in ("b", "q", "noise"))
    n, m = arrays[0].shape[-1], arrays[1].shape[-1] if has_b else 0
    places = True, has_b, has_q, has_q and has_b, has_q and has_b, has_noise
    shapes = (n, n), (n, m), (n, n), (m, m), (n, m), (n, n)
    outputs = tuple(Output(shape) for shape, wanted in zip(shapes, places, strict=True) if wanted)
    return Discretized(*with_gaps(places, _sampled(lib, arrays, outputs)))


def _sampled(lib: Backend, arrays: Sequence[Array], outputs: Sequence[Output]) -> Sequence[Array]:
    if lib.name == "JAX" and lib.widest_float == "float32":
        from .._backends.jax.double import with_x64

        # Single precision would lose a digit for each decade of |A dt|.
        found: Sequence[Array] = with_x64(_sample_in_jax, outputs, arrays)
        return found
    return map_members(lib, partial(sample), arrays, outputs)


def _sample_in_jax(*arrays: Array) -> Sequence[Array]:
    return map_members(backend_of(arrays[0]), partial(sample), arrays, ())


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
