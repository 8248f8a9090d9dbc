"""Arguments by the stricter rules of the libraries that are imitated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from operator import matmul
from typing import Any

from .._backends import HOST, Backend, dtypes
from .._input import cache
from .._input.conversion import common_arrays
from .._input.memory import SOLVE_MATRICES
from .._input.problem import batch_shape
from .._typing import Array, Shape


def read_matrices(
    values: Mapping[str, tuple[Any, str]],
    sizes: Mapping[str, int] | None = None,
    error: type[Exception] = ValueError,
    in_double: bool = True,
    matrices: int = SOLVE_MATRICES,
) -> tuple[Backend, dict[str, Array]]:
    """Named pairs of a matrix and its axes, such as "nm". The result has those that were given."""
    given, axes = zip(*values.values(), strict=True)
    known = tuple((sizes or {}).items())
    lib, arrays = read_in_order(tuple(values), axes, given, error, known, in_double, matrices)
    return lib, {name: m for name, m in zip(values, arrays, strict=True) if m is not None}


def read_in_order(
    names: tuple[str, ...],
    axes: tuple[str, ...],
    values: Sequence[Any],
    error: type[Exception] = ValueError,
    sizes: tuple[tuple[str, int], ...] = (),
    in_double: bool = True,
    matrices: int = SOLVE_MATRICES,
) -> tuple[Backend, Sequence[Array]]:
    """Checked arrays of one backend.

    Scalars and vectors become rows, and NumPy arrays double, as in those libraries.
    """
    return cache.read(_read, values, names, axes, error, sizes, in_double, matrices)[:2]


def _read(
    values: Sequence[Any],
    names: tuple[str, ...],
    axes: tuple[str, ...],
    error: type[Exception],
    sizes: tuple[tuple[str, int], ...],
    in_double: bool,
    matrices: int,
) -> cache.Reading[None]:
    lib, dtype, arrays = common_arrays(names, values, matrices)
    shapes = [array if array is None else array.shape for array in arrays]
    for position, shape in _rows(names, axes, sizes, error, *shapes):
        with lib.computing():
            arrays[position] = lib.xp.reshape(arrays[position], shape)
    if in_double and lib is HOST and dtypes.is_single(dtype):
        arrays = [m if m is None else lib.convert(m, dtypes.in_double(dtype)) for m in arrays]
    return lib, arrays, None


def _rows(
    names: tuple[str, ...],
    all_axes: tuple[str, ...],
    sizes: tuple[tuple[str, int], ...],
    error: type[Exception],
    *all_shapes: Shape | None,
) -> list[tuple[int, Shape]]:
    """Checks the shapes. Returns the positions of scalars and vectors, and their shapes as rows."""
    known = {axis: (size, "") for axis, size in sizes}
    shapes, rows = {}, []
    for position, (name, axes, shape) in enumerate(zip(names, all_axes, all_shapes, strict=True)):
        if shape is None:
            continue
        shapes[name] = given = tuple(shape)
        if len(given) < 2:
            shapes[name] = 1, given[0] if given else 1
            rows.append((position, shapes[name]))
        for axis, size in zip(axes, shapes[name][-2:], strict=True):
            expected, origin = known.setdefault(axis, (size, name))
            if size == expected:
                continue
            if origin == name:
                raise error(f"{name} has shape {given}, but must be square")
            cause = f", as in {origin}" if origin else ""
            raise error(
                f"{name} has shape {given}, but must be (..., {axes[0]}, {axes[1]}) "
                f"with {axis} = {expected}{cause}"
            )
    try:
        batch_shape(shapes)
    except ValueError as mismatch:
        raise error(str(mismatch)) from None
    return rows


def product(lib: Backend, *factors: Array) -> Array:
    """With all its digits, and those of its derivative, whatever the library's settings."""
    return lib.at_full_precision(partial(_product), factors)[0]


def _product(lib: Backend, *factors: Array) -> Sequence[Array]:
    return [reduce(matmul, factors)]


def require(values: Mapping[str, Any], error: type[Exception] = TypeError, why: str = "") -> None:
    for name, value in values.items():
        if value is None:
            raise error(f"{name} is required{why}")


def read_mode(name: str, value: Any, letters: str) -> str:
    """One of the letters, in upper case."""
    if not isinstance(value, str) or value.upper() not in tuple(letters):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, letters))}, not {value!r}")
    return value.upper()
