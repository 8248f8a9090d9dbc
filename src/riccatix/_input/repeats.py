"""A controller passes the same shapes at every tick, and need not have them checked each time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from .._backends import HOST, Backend
from .._equation import Array, DType, Shape

Found = TypeVar("Found")
Reading = tuple[Backend, Sequence[Array], Found]

# Beside the work on a larger array, reading it costs nothing.
MAX_ENTRIES = 1 << 16
MAX_RECIPES = 1024
_PLAIN_TYPES = (ndarray, float, int, np.float64, np.float32)

#: For each kind of call: the arguments to convert, by position, and what the reader found.
_recipes: dict[Any, tuple[list[tuple[int, DType, Shape]], Any]] = {}


def read(
    reader: Callable[..., Reading[Found]], values: Sequence[Any], *rest: Any
) -> Reading[Found]:
    """`reader(values, *rest)`, which checks and converts the values by their shapes and dtypes.

    For small NumPy arrays and real numbers, what it did the first time is repeated.
    """
    key = reader, rest, *[(v.dtype, v.shape) if type(v) is ndarray else type(v) for v in values]
    if (recipe := _recipes.get(key)) is None:
        _, arrays, found = reading = reader(values, *rest)
        if all(map(_is_repeatable, values, arrays)):
            if len(_recipes) >= MAX_RECIPES:
                _recipes.clear()
            changed = (i for i, value in enumerate(values) if value is not arrays[i])
            _recipes[key] = [(i, arrays[i].dtype, arrays[i].shape) for i in changed], found
        return reading
    conversions, found = recipe
    if conversions:
        values = list(values)
        for position, dtype, shape in conversions:
            values[position] = np.asarray(values[position], dtype).reshape(shape)
    return HOST, values, found


def _is_repeatable(value: Any, array: Array) -> bool:
    if value is None or array is None:
        return value is array
    is_plain = type(value) in _PLAIN_TYPES and type(array) is ndarray
    # What an array of objects holds shows only in its entries.
    is_plain = is_plain and getattr(value, "dtype", None) != np.dtype(object)
    return is_plain and array.size == np.size(value) <= MAX_ENTRIES
