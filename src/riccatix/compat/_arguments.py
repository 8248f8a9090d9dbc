"""Arguments by the stricter rules of the libraries that are imitated."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._arrays import common_arrays
from .._backends import HOST, Backend
from .._equation import Array
from .._inputs import batch_shape


def read_matrices(
    values: Mapping[str, tuple[Any, str]],
    sizes: Mapping[str, int] | None = None,
    error: type[Exception] = ValueError,
    in_double: bool = True,
) -> tuple[Backend, dict[str, Array]]:
    """Named pairs of a matrix and its axes, such as "nm", as checked arrays of one backend.

    Scalars and vectors become rows, and NumPy arrays double, as in those libraries.
    """
    lib, dtype, arrays = common_arrays({name: value for name, (value, _) in values.items()})
    known = {axis: (size, "") for axis, size in (sizes or {}).items()}
    for name, array in arrays.items():
        given = tuple(array.shape)
        if array.ndim < 2:
            array = lib.xp.reshape(array, (1, given[0] if given else 1))
        if in_double and lib is HOST:
            array = lib.convert(array, "complex128" if dtype[0] == "c" else "float64")
        axes = values[name][1]
        for axis, size in zip(axes, array.shape[-2:], strict=True):
            wanted, origin = known.setdefault(axis, (size, name))
            if size == wanted:
                continue
            if origin == name:
                raise error(f"{name} has shape {given}, but must be square")
            cause = f", as in {origin}" if origin else ""
            raise error(
                f"{name} has shape {given}, but must be (..., {axes[0]}, {axes[1]}) "
                f"with {axis} = {wanted}{cause}"
            )
        arrays[name] = array
    try:
        batch_shape({name: array.shape for name, array in arrays.items()})
    except ValueError as mismatch:
        raise error(str(mismatch)) from None
    return lib, arrays


def require(values: Mapping[str, Any], error: type[Exception] = TypeError, why: str = "") -> None:
    for name, value in values.items():
        if value is None:
            raise error(f"{name} is required{why}")


def read_mode(name: str, value: Any, letters: str) -> str:
    """One of the letters, in upper case."""
    if not isinstance(value, str) or value.upper() not in tuple(letters):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, letters))}, not {value!r}")
    return value.upper()
