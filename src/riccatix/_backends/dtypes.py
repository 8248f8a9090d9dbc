"""Helpers for dtypes, which are passed by name because the names are the same in all libraries."""

from collections.abc import Sequence

import numpy as np

from .._equation import Output
from .._typing import Shape

#: The whole shape and the dtype of each result.
ResultTypes = Sequence[tuple[Shape, np.dtype]]

_REAL_NAME = {"complex64": "float32", "complex128": "float64"}
_COMPLEX_NAME = {real: name for name, real in _REAL_NAME.items()}
_DOUBLE_NAME = {"float32": "float64", "complex64": "complex128"}


def is_complex(dtype: str) -> bool:
    return dtype in _REAL_NAME


def is_single(dtype: str) -> bool:
    return dtype in _DOUBLE_NAME


def is_half(dtype: str) -> bool:
    return dtype in ("float16", "bfloat16")


def in_double(dtype: str) -> str:
    return _DOUBLE_NAME.get(dtype, dtype)


def in_single(dtype: str) -> str:
    return "complex64" if is_complex(dtype) else "float32"


def result_dtype_name(kind: str, data: str) -> str:
    """The dtype of an `Output` of this kind, for inputs of dtype `data`."""
    if kind == "real":
        return _REAL_NAME.get(data, data)
    if kind == "complex":
        return _COMPLEX_NAME.get(data, data)
    return {"data": data, "int": "int32", "bool": "bool"}[kind]


def result_types(outputs: Sequence[Output], batch: Shape, data: str) -> ResultTypes:
    return [(batch + shape, np.dtype(result_dtype_name(kind, data))) for shape, kind in outputs]


def exponent_mask(dtype: str) -> tuple[str, int]:
    """The integer type as wide as a float, and the bits of its exponent."""
    return ("int32", 0xFF << 23) if dtype == "float32" else ("int64", 0x7FF << 52)
