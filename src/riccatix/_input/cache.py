"""A controller passes the same shapes at every tick, and need not have them checked each time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from .._backends import HOST, Backend
from .._typing import Array, DType, Shape

Found = TypeVar("Found")
Reading = tuple[Backend, Sequence[Array], Found]

# Beside the work on a larger array, reading it costs nothing.
MAX_ENTRIES = 1 << 16
MAX_RECIPES = 1024
_HOST_TYPES = (ndarray, float, int, np.float64, np.float32)

#: For each kind of call: the dtype, the positions to convert with their shapes, and what else
#: the reader found.
_recipes: dict[Any, tuple[DType, list[tuple[int, Shape]], Any]] = {}


def read(
    reader: Callable[..., Reading[Found]], values: Sequence[Any], *rest: Any
) -> Reading[Found]:
    """`reader(values, *rest)`, which checks and converts the values by their shapes and dtypes.

    For small NumPy arrays and real numbers, what it did the first time is repeated.
    """
    signatures = [(v.dtype, v.shape) if type(v) is ndarray else type(v) for v in values]
    if (recipe := _recipes.get(key := (reader, rest, *signatures))) is None:
        lib, arrays, found = reader(values, *rest)
        if all(map(_is_repeatable, values, arrays)):
            _remember(key, values, arrays, found)
        return lib, arrays, found
    dtype, conversions, found = recipe
    if conversions:
        values = list(values)
        for position, shape in conversions:
            values[position] = np.asarray(values[position], dtype).reshape(shape)
    return HOST, values, found


def _remember(key: Any, values: Sequence[Any], arrays: Sequence[Any], found: Any) -> None:
    if len(_recipes) >= MAX_RECIPES:
        _recipes.clear()
    changed = [(i, m.shape) for i, m in enumerate(arrays) if m is not values[i]]
    _recipes[key] = next(m.dtype for m in arrays if m is not None), changed, found


def _is_repeatable(value: Any, array: Array) -> bool:
    if value is None or array is None:
        return value is array
    # What an array of objects holds shows only in its entries.
    if type(value) not in _HOST_TYPES or getattr(value, "dtype", None) == np.dtype(object):
        return False
    return bool(math.prod(array.shape) == np.size(value) <= MAX_ENTRIES)
