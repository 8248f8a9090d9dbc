"""Checks the drop-ins' arguments, by the stricter rules of the libraries that they imitate."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import matmul
from typing import Any, NamedTuple

from .._backends import HOST, Backend, dtypes
from .._input import cache
from .._input.conversion import common_arrays
from .._input.operands import batch_shape
from .._operation import SOLVE_MATRICES
from .._typing import Array


class Rules(NamedTuple):
    """What one drop-in demands of its matrices."""

    names: tuple[str, ...]
    #: For each matrix, a letter for the size of each axis, such as "nm".
    axes: tuple[str, ...]
    error: type[Exception] = ValueError
    #: The sizes that the caller states outright, by their letters.
    sizes: tuple[tuple[str, int], ...] = ()
    in_double: bool = True
    #: Whether half precision and long doubles are taken.
    any_precision: bool = False
    #: How many matrices of the equation's order must fit in memory.
    matrices: int = SOLVE_MATRICES


def read_named(
    values: Mapping[str, tuple[Any, str]], **rules: Any
) -> tuple[Backend, dict[str, Array]]:
    """Like `read`, for a mapping from each name to its matrix and the letters of its axes."""
    given, axes = zip(*values.values(), strict=True)
    lib, arrays = read(given, Rules(tuple(values), axes, **rules))
    return lib, dict(zip(values, arrays, strict=True))


def read(values: Sequence[Any], rules: Rules) -> tuple[Backend, Sequence[Array]]:
    """Returns the backend and the checked matrices.

    As in the imitated libraries, scalars and vectors become rows, and NumPy arrays get double
    precision.
    """
    return cache.read(_read, values, rules)[:2]


def _read(values: Sequence[Any], rules: Rules) -> cache.Reading[None]:
    lib, dtype, arrays = common_arrays(rules.names, values, rules.matrices, rules.any_precision)
    known, shapes, error = {axis: (size, "") for axis, size in rules.sizes}, {}, rules.error
    for position, (name, axes) in enumerate(zip(rules.names, rules.axes, strict=True)):
        if arrays[position] is None:
            continue
        given = tuple(arrays[position].shape)
        if len(given) < 2:
            with lib.computing():
                arrays[position] = lib.xp.reshape(arrays[position], (1, math.prod(given)))
        shapes[name] = tuple(arrays[position].shape)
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
    if rules.in_double and lib is HOST and dtypes.is_single(dtype):
        arrays = [m if m is None else lib.convert(m, dtypes.in_double(dtype)) for m in arrays]
    return lib, arrays, None


def product(lib: Backend, *factors: Array) -> Array:
    """A matrix product at full precision, derivative included, whatever the library's settings."""
    return lib.at_full_precision(_product, *factors)


def _product(lib: Backend, *factors: Array) -> Array:
    return reduce(matmul, factors)


def require(values: Mapping[str, Any], error: type[Exception] = TypeError, why: str = "") -> None:
    for name, value in values.items():
        if value is None:
            raise error(f"{name} is required{why}")


def read_mode(name: str, value: Any, letters: str) -> str:
    """Checks that the value is one of the letters, and returns it in upper case."""
    if not isinstance(value, str) or value.upper() not in tuple(letters):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, letters))}, not {value!r}")
    return value.upper()
