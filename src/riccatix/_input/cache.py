"""A controller passes the same shapes at every tick, and need not have them checked each time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from .._backends import HOST, Backend
from .._typing import Array, Shape

Found = TypeVar("Found")
Reading = tuple[Backend, Sequence[Array], Found]

# Beside the work on a larger array, reading it costs nothing.
MAX_ENTRIES = 1 << 16
MAX_RECIPES = 1024
_HOST_TYPES = (ndarray, float, int, np.float64, np.float32)

#: For each kind of call: the backend, the dtype, the positions to convert with their shapes, and
#: what else the reader found.
_recipes: dict[Any, tuple[Backend, str, list[tuple[int, Shape]], Any]] = {}
#: The `plain_types` of the backends that were seen.
_foreign_types: set[type] = set()


def read(
    reader: Callable[..., Reading[Found]], values: Sequence[Any], *rest: Any
) -> Reading[Found]:
    """`reader(values, *rest)`, which checks and converts the values by their shapes and dtypes.

    For small plain arrays and real numbers, what it did the first time is repeated.
    """
    signatures = [
        (v.dtype, v.shape)
        if (kind := type(v)) is ndarray
        else (v.dtype, v.shape, v.device)
        if kind in _foreign_types
        else kind
        for v in values
    ]
    if (recipe := _recipes.get(key := (reader, rest, *signatures))) is None:
        reading = reader(values, *rest)
        _remember(key, values, *reading)
        return reading
    lib, dtype, conversions, found = recipe
    if conversions:
        values = list(values)
        for position, shape in conversions:
            array = np.asarray(values[position], dtype).reshape(shape)
            values[position] = array if lib is HOST else lib.convert(array, dtype)
    return lib, values, found


def _remember(
    key: Any, values: Sequence[Any], lib: Backend, arrays: Sequence[Any], found: Any
) -> None:
    if any(kind in key for kind in lib.plain_types):
        # This key has only the type of such an array. The next will describe it.
        _foreign_types.update(lib.plain_types)
    elif all(map(_is_repeatable, values, arrays)):
        if len(_recipes) >= MAX_RECIPES:
            _recipes.clear()
        changed = [(i, tuple(m.shape)) for i, m in enumerate(arrays) if m is not values[i]]
        dtype = lib.dtype_name(next(m for m in arrays if m is not None))
        _recipes[key] = lib, dtype, changed, found


def _is_repeatable(value: Any, array: Array) -> bool:
    if value is None or array is None:
        return value is array
    if type(value) in _foreign_types:
        return value is array and math.prod(array.shape) <= MAX_ENTRIES
    # What an array of objects holds shows only in its entries.
    if type(value) not in _HOST_TYPES or getattr(value, "dtype", None) == np.dtype(object):
        return False
    return bool(math.prod(array.shape) == np.size(value) <= MAX_ENTRIES)
