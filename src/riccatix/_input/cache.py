"""Caches the checking of small arguments, by their shapes and dtypes.

A controller passes the same shapes at every tick, and checking them takes as long as the solve.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy import ndarray

from .._backends import HOST, Backend, backend_of
from .._typing import Array, Shape

Found = TypeVar("Found")
Reading = tuple[Backend, Sequence[Any], Found]

# Larger inputs are not cached: validation is negligible next to the solve.
MAX_ENTRIES = 1 << 16
MAX_RECIPES = 1024
_HOST_TYPES = (ndarray, float, int, np.float64, np.float32)


class Recipe(NamedTuple):
    """What the reader did with one kind of call."""

    lib: Backend
    dtype: str
    #: The position and the new shape of each argument that needs converting.
    conversions: list[tuple[int, Shape]]
    found: Any


_recipes: dict[Hashable, Recipe] = {}
#: For each other library's type of array, the `signature` of its backend.
_signatures: dict[type, Callable[[Array], Hashable]] = {}


def read(
    reader: Callable[..., Reading[Found]], values: Sequence[Any], *rest: Any
) -> Reading[Found]:
    """Returns `reader(values, *rest)`, which checks and converts the values.

    The reader must depend only on their shapes, dtypes and devices. For small arrays and real
    numbers it runs only once or twice, and later calls replay its conversions.
    """
    parts: list[Hashable] = [reader, rest]
    for value in values:
        if value is None:
            parts.append(None)
        elif type(value) is ndarray:
            parts += value.dtype, value.shape
        else:
            parts.append(_signatures.get(type(value), type)(value))
    if (recipe := _recipes.get(key := tuple(parts))) is None:
        reading = reader(values, *rest)
        _remember(key, values, *reading)
        return reading
    lib, dtype, conversions, found = recipe
    if conversions:
        values = list(values)
        for position, shape in conversions:
            values[position] = _converted(lib, values[position], dtype, shape)
    return lib, values, found


def _converted(lib: Backend, value: Any, dtype: str, shape: Shape) -> Array:
    if type(value) not in _HOST_TYPES:
        return lib.xp.reshape(lib.convert(value, dtype), shape)
    array = np.asarray(value, dtype).reshape(shape)
    return array if lib is HOST else lib.convert(array, dtype)


def _remember(
    key: Hashable, values: Sequence[Any], lib: Backend, arrays: Sequence[Any], found: Any
) -> None:
    if not all([*map(_is_repeatable, values, arrays)]):
        return
    if len(_recipes) >= MAX_RECIPES:
        _recipes.clear()
    changed = [(i, tuple(m.shape)) for i, m in enumerate(arrays) if m is not values[i]]
    dtype = next(lib.dtype_name(m) for m in arrays if m is not None)
    _recipes[key] = Recipe(lib, dtype, changed, found)


def _is_repeatable(value: Any, array: Array) -> bool:
    """Whether a recipe can reproduce the conversion of `value` to `array`."""
    if value is None or array is None:
        return value is array
    if type(value) not in _HOST_TYPES and type(value) not in _signatures:
        # This call's key tells only the type. The next one's will have the signature.
        if (lib := backend_of(value)).has_signature(value):
            _signatures[type(value)] = lib.signature
        return False
    # The type of an object array's entries does not show in its dtype.
    if type(value) is ndarray and value.dtype == object:
        return False
    return bool(math.prod(array.shape) == math.prod(getattr(value, "shape", ())) <= MAX_ENTRIES)
