"""Caches the checking of small NumPy arguments, by their shapes and dtypes.

A controller passes the same shapes at every tick, and checking them takes as long as the solve.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from .._backends import HOST, Backend
from .._typing import Array, DType, Shape

Found = TypeVar("Found")
Reading = tuple[Backend, Sequence[Any], Found]

# Larger inputs are not cached: validation is negligible next to the solve.
MAX_ENTRIES = 1 << 16
MAX_RECIPES = 1024
_HOST_TYPES = (ndarray, float, int, np.float64, np.float32)

#: A recipe for each kind of call. It holds the dtype, the positions and shapes of the arguments
#: that need converting, and whatever else the reader returned.
_recipes: dict[Any, tuple[DType, list[tuple[int, Shape]], Any]] = {}


def read(
    reader: Callable[..., Reading[Found]], values: Sequence[Any], *rest: Any
) -> Reading[Found]:
    """Returns `reader(values, *rest)`, which checks and converts the values.

    The reader must depend only on their shapes and dtypes. For small NumPy arrays and real numbers
    it runs only once, and later calls replay its conversions.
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
    """Whether a recipe can reproduce the conversion of `value` to `array`."""
    if value is None or array is None:
        return value is array
    # The type of an object array's entries does not show in its dtype.
    if type(value) not in _HOST_TYPES or getattr(value, "dtype", None) == np.dtype(object):
        return False
    return bool(math.prod(array.shape) == np.size(value) <= MAX_ENTRIES)
