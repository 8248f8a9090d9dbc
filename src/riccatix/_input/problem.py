"""Checks and converts the matrices of a Riccati or Lyapunov equation."""

import math
from collections.abc import Sequence
from typing import Any

from .._backends import Backend
from .._equation import MATRIX_NAMES, SCALABLE, TALL, common_batch
from .._typing import Shape
from .conversion import as_array, common_arrays
from .memory import RESIDUAL_MATRICES, SOLVE_MATRICES

_NAMES = (*MATRIX_NAMES, "x")
_B, _R, _S = map(MATRIX_NAMES.index, "brs")


def read_problem(
    values: Sequence[Any], lyapunov: bool
) -> tuple[Backend, str, list[Any], int | None]:
    """Checks a, b, q, r, e, s, g and, for a residual, x.

    Returns the backend, the dtype, the arrays, and the gain's number of rows, which is None without
    `b`. A Riccati equation always comes back with `b` or `g`. Without inputs, `b` is one column of
    zeros.
    """
    given = dict(zip(_NAMES, values, strict=False))
    _check_combination(given)
    matrices = SOLVE_MATRICES if len(values) == len(MATRIX_NAMES) else RESIDUAL_MATRICES
    lib, dtype, arrays = read_matrices(_NAMES[: len(values)], values, matrices)
    gain_rows = None if arrays[_B] is None else arrays[_B].shape[-1]
    if not gain_rows and given["g"] is None and not lyapunov:
        arrays[_B] = lib.zeros((arrays[0].shape[-1], 1), arrays[0].dtype)
        arrays[_R] = arrays[_S] = None
    return lib, dtype, arrays, gain_rows


def read_matrices(
    names: Sequence[str], values: Sequence[Any], matrices: int = SOLVE_MATRICES
) -> tuple[Backend, str, list[Any]]:
    """Returns the backend, the dtype, and the values as matrices.

    It raises unless their sizes fit those of a and b, and their batch axes broadcast.
    """
    lib, dtype, arrays = common_arrays(names, values, matrices)
    shapes = {}
    for position, (name, array) in enumerate(zip(names, arrays, strict=True)):
        if array is None:
            continue
        if array.ndim < 2:
            with lib.computing():
                arrays[position] = lib.xp.reshape(array, _as_matrix(name, tuple(array.shape)))
        shapes[name] = tuple(arrays[position].shape)
    _check_sizes(shapes)
    batch_shape(shapes)
    return lib, dtype, arrays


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


def _as_matrix(name: str, shape: Shape) -> Shape:
    """The matrix shape that a scalar or a vector stands for."""
    if name in TALL or shape in ((), (1,)):
        return math.prod(shape), 1
    if name not in SCALABLE:
        raise ValueError(f"{name} has shape {shape}, but must be a square matrix (..., n, n)")
    raise ValueError(
        f"{name} is 1-D, of shape {shape}, which is ambiguous: write np.diag({name}) for one "
        f"diagonal matrix, or {name}[:, None, None] for a batch of multiples of the identity"
    )


def _check_sizes(shapes: dict[str, Shape]) -> None:
    n, m = shapes["a"][-1], shapes["b"][-1] if "b" in shapes else 0
    for name, shape in shapes.items():
        expected = (n, m) if name in TALL else (m, m) if name == "r" else (n, n)
        found = shape[-2:]
        if found == expected or (found == (1, 1) and name in SCALABLE):
            continue
        if any(isinstance(size, float) for size in shape):
            raise ValueError(f"{name} has the unknown shape {shape}; call compute_chunk_sizes()")
        if name == "a":
            raise ValueError(f"a has shape {shape}, but must be square in its last two axes")
        origin = "b" if name in ("r", "s") else "a"
        cause = f"{origin} has shape {shapes[origin]}"
        described = f"(..., {expected[0]}, {'m' if name == 'b' else expected[1]})"
        hint = f" Is {name} transposed?" if name in TALL and found[1] == n else ""
        raise ValueError(f"{name} has shape {shape}, but must be {described}, since {cause}.{hint}")


def batch_shape(shapes: dict[str, Shape]) -> Shape:
    """Like `common_batch`, but its error names the matrices."""
    try:
        return common_batch(shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(s)}" for name, s in shapes.items() if len(s) > 2)
        raise ValueError(
            f"the batch axes (all but the last two) do not broadcast: {listed}"
        ) from None
