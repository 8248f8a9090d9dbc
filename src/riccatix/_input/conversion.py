"""Converts whatever users pass as matrices to arrays of one library, device and dtype."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends import HOST, Backend, backend_of
from .._backends.dtypes import is_half, is_single
from .._backends.numpy import is_masked_type, without_mask
from .._typing import Array
from .memory import check_memory

_SUPPORTED = ("float32", "float64", "complex64", "complex128")
# No array has more axes than this, and a list may contain itself.
MAX_NESTING = 64


def common_arrays(
    names: Sequence[str],
    values: Sequence[Any],
    matrices: int,
    any_precision: bool = False,
) -> tuple[Backend, str, list[Any]]:
    """Returns the backend, the promoted dtype and the converted arrays. None stays None.

    It first checks that this many `matrices` of the equation's order fit in memory. With
    `any_precision`, half precision becomes single and a long double becomes double. Otherwise they
    may be refused.
    """
    check_memory(names, values, matrices)
    given = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    arrays = {name: as_array(name, value) for name, value in given.items()}
    lib = _common_backend(arrays)
    dtype = _common_dtype(lib, given, arrays, any_precision)
    return (
        lib,
        dtype,
        [lib.convert(arrays[name], dtype) if name in given else None for name in names],
    )


def as_array(name: str, value: Any) -> Array:
    """Returns another library's array as it is, and anything else as a numeric NumPy array."""
    if backend_of(value) is not HOST:
        return value
    if isinstance(value, list | tuple) and (lib := _nested_backend(value)) is not HOST:
        return lib.from_nested(value)
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(_without_masks(value))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype == object:
        if pandas := sys.modules.get("pandas"):
            array = np.where(pandas.isna(array), np.nan, array)
        for dtype in (float, complex):
            try:
                return array.astype(dtype)
            except (TypeError, ValueError):
                continue
    if array.dtype.kind not in "biufc":
        kind = type(value).__name__
        raise TypeError(f"{name} must hold numbers, but is a {kind} of dtype {array.dtype}")
    return array


def _without_masks(items: Any, depth: int = MAX_NESTING) -> Any:
    """Puts NaN under the mask of an array, or of each array in nested lists."""
    if not isinstance(items, list | tuple):
        return without_mask(items)
    kinds = {*map(type, items)}
    if depth and any(issubclass(kind, list | tuple) or is_masked_type(kind) for kind in kinds):
        return [_without_masks(item, depth - 1) for item in items]
    return items


def _nested_backend(items: Any, depth: int = MAX_NESTING) -> Backend:
    if not isinstance(items, list | tuple):
        return HOST if isinstance(items, int | float | complex) else backend_of(items)
    found = (_nested_backend(item, depth - 1) for item in (items if depth else ()))
    return next((lib for lib in found if lib is not HOST), HOST)


def _common_backend(arrays: dict[str, Array]) -> Backend:
    owners = [(name, backend_of(array)) for name, array in arrays.items()]
    owners = [(name, lib) for name, lib in owners if lib is not HOST]
    if not owners:
        return HOST
    first_name, first = owners[0]
    for name, lib in owners[1:]:
        if lib.xp is not first.xp:
            raise TypeError(
                f"{first_name} is a {_type_name(arrays[first_name])} but {name} is a "
                f"{_type_name(arrays[name])}; convert one of them, or pass it as a NumPy array"
            )
        if lib.device != first.device:
            raise ValueError(
                f"{first_name} is on the device {first.device} but {name} is on {lib.device}"
            )
    return first


def _type_name(array: Array) -> str:
    return f"{backend_of(array).name} array ({type(array).__module__}.{type(array).__name__})"


def _common_dtype(
    lib: Backend, given: dict[str, Any], arrays: dict[str, Array], any_precision: bool
) -> str:
    """NumPy's promotion, in which a Python scalar takes the precision of the arrays."""
    any_complex, precisions = False, set()
    for name, array in arrays.items():
        dtype = backend_of(array).dtype_name(array)
        any_complex |= dtype.startswith("complex")
        if type(given[name]) in (bool, int, float, complex) or getattr(array, "weak_type", False):
            continue
        if dtype in _SUPPORTED:
            precisions.add("float32" if is_single(dtype) else "float64")
        elif is_half(dtype) and (any_precision or lib.records_derivatives):
            # Training in mixed precision produces half precision without the user's choosing it.
            precisions.add("float32")
        elif any_precision and dtype.startswith(("float", "complex")):
            precisions.add("float64")
        elif not dtype.startswith(("int", "uint", "bool")):
            raise TypeError(
                f"{name} has dtype {dtype}, which is not supported; "
                f"convert it to one of {', '.join(_SUPPORTED)}"
            )
        elif lib is HOST and array.itemsize > 2:
            precisions.add("float64")
    if precisions == {"float32"} or lib.widest_float == "float32":
        return "complex64" if any_complex else "float32"
    return "complex128" if any_complex else "float64"
