"""What users pass, as a checked `Equation` and `Options`."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ._arrays import as_array, common_arrays
from ._backends import HOST, Backend, backend_of
from ._equation import Array, Equation, Options, Shape, common_batch
from ._numerics.matrix import adjoint, epsilon, largest

METHODS = ("auto", "doubling", "qz")
# More than any machine has, and few enough for a C int.
MAX_WORKERS = 1 << 16


class Problem(NamedTuple):
    lib: Backend
    dtype: str
    batch: Shape
    #: It always has `b` or `g`. Without inputs, `b` is one column of zeros.
    equation: Equation
    #: The rows of the gain that the caller gets, or None if there is no gain.
    gain_rows: int | None
    x: Array


def read_options(
    stabilizing: Any, method: Any, refine: Any, scale: Any, throw: Any, workers: Any, progress: Any
) -> Options:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    switches = stabilizing, refine, scale, throw, progress
    for position, value in enumerate(switches):
        if value is not True and value is not False and not _is_boolean(value):
            name = ("stabilizing", "refine", "scale", "throw", "progress")[position]
            raise TypeError(f"{name} must be True or False, not {value!r}")
    if workers is not None:
        if isinstance(workers, bool) or not isinstance(workers, Integral):
            raise TypeError(f"workers must be an integer or None, not {workers!r}")
        if (workers := int(workers)) < 1:
            raise ValueError(f"workers must be at least 1, or None for all cores, not {workers}")
        workers = min(workers, MAX_WORKERS)
    return Options(bool(stabilizing), method, bool(refine), bool(scale), workers, bool(progress))


def _is_boolean(value: Any) -> bool:
    return isinstance(value, np.bool_ | Integral) and value in (0, 1)


def read_problem(discrete: bool, values: dict[str, Any]) -> Problem:
    """Check a, b, q, r, e, s, g and, for a residual, x."""
    _check_combination(values)
    lib, dtype, arrays = common_arrays(values)
    for name, array in arrays.items():
        if array.ndim < 2:
            arrays[name] = _as_matrix(lib, name, array)
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    _check_sizes(shapes)
    batch = batch_shape(shapes)

    get = arrays.get
    a, b, r, s, g = arrays["a"], get("b"), get("r"), get("s"), get("g")
    gain_rows = None if b is None else b.shape[-1]
    if g is None and not gain_rows:
        b, r, s = lib.zeros((a.shape[-1], 1), a.dtype), None, None
    equation = Equation(discrete, a, b, arrays["q"], r, get("e"), s, g)
    return Problem(lib, dtype, batch, equation, gain_rows, get("x"))


def _check_combination(values: dict[str, Any]) -> None:
    for name in ("a", "q", "x"):
        if values.get(name, ...) is None:
            raise TypeError(f"{name} is required")
    if values["b"] is not None and values["g"] is None:
        return
    extra = [name for name in ("b", "r", "s") if values[name] is not None]
    if extra:
        named = " and ".join(f"{k} of shape {as_array(k, values[k]).shape}" for k in extra)
        if values["g"] is None:
            raise ValueError(f"{named} cannot be given without b")
        raise ValueError(
            f"g of shape {as_array('g', values['g']).shape} cannot be given together with "
            f"{named}: g = B R^-1 B' replaces b, r and s"
        )


def _as_matrix(lib: Backend, name: str, array: Array) -> Array:
    shape = tuple(array.shape)
    if not shape or name in "bs" or (name in "ax" and shape == (1,)):
        return lib.xp.reshape(array, (math.prod(shape), 1))
    if name in "ax":
        raise ValueError(f"{name} has shape {shape}, but must be a square matrix (..., n, n)")
    raise ValueError(
        f"{name} is 1-D, of shape {shape}, which is ambiguous: write np.diag({name}) for one "
        f"diagonal matrix, or {name}[:, None, None] for a batch of multiples of the identity"
    )


def _check_sizes(shapes: dict[str, Shape]) -> None:
    n, m = shapes["a"][-1], shapes["b"][-1] if "b" in shapes else 0
    for name, shape in shapes.items():
        wanted = (n, m) if name in "bs" else (m, m) if name == "r" else (n, n)
        found = shape[-2:]
        if found == wanted or (found == (1, 1) and name in "qreg"):
            continue
        if any(math.isnan(size) for size in shape):
            raise ValueError(f"{name} has the unknown shape {shape}; call compute_chunk_sizes()")
        if name == "a":
            raise ValueError(f"a has shape {shape}, but must be square in its last two axes")
        origin = "b" if name in "rs" else "a"
        cause = f"{origin} has shape {shapes[origin]}"
        expected = f"(..., {wanted[0]}, {'m' if name == 'b' else wanted[1]})"
        hint = f" Is {name} transposed?" if name in "bs" and found[1] == n else ""
        raise ValueError(f"{name} has shape {shape}, but must be {expected}, since {cause}.{hint}")


def batch_shape(shapes: dict[str, Shape]) -> Shape:
    """`common_batch`, with an error that names the matrices."""
    try:
        return common_batch(shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(s)}" for name, s in shapes.items() if len(s) > 2)
        raise ValueError(
            f"the batch axes (all but the last two) do not broadcast: {listed}"
        ) from None


def asymmetric_weights(values: dict[str, Any], may_wait: bool) -> list[str]:
    """The names of the concrete weights that are asymmetric by more than rounding.

    Arrays on a GPU are looked at only if the caller `may_wait` for the device.
    """
    given = {name: as_array(name, values[name]) for name in "qrg" if values[name] is not None}
    return [
        name
        for name, matrix in given.items()
        if (may_wait or backend_of(matrix).on_cpu) and is_asymmetric(matrix)
    ]


def is_asymmetric(matrix: Any) -> bool:
    """For a square weight as the user passed it: by more than rounding in its own precision."""
    matrix = as_array("the weight", matrix)
    lib = backend_of(matrix)
    if matrix.ndim < 2 or 0 in matrix.shape or not lib.is_concrete(matrix):
        return False
    if lib.on_cpu:
        lib, matrix = HOST, lib.to_host(matrix)
    if not lib.dtype_name(matrix).startswith(("float", "complex")):
        matrix = lib.convert(matrix, lib.widest_float)
    if lib is HOST and (matrix := HOST.without_repeats(matrix)).ndim > 2 and matrix.size > 1 << 20:
        halves = np.array_split(matrix, 2) if len(matrix) > 1 else matrix
        return any(is_asymmetric(half) for half in halves)
    with lib.computing():
        difference = largest(lib, matrix - adjoint(lib, matrix))
        found = lib.xp.any(difference > epsilon(lib, matrix) ** (2 / 3) * largest(lib, matrix))
    # Under jit, arithmetic on a constant is traced as well.
    return bool(found) if lib.is_concrete(found) else is_asymmetric(lib.to_host(matrix))
