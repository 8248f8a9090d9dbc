"""One small file per array library. A library is imported only when its arrays arrive."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module

import numpy as np

from .._equation import Array
from .base import Backend
from .numpy import HOST

__all__ = ["HOST", "Backend", "backend_of"]

_ARRAY_TYPES = (
    ("jax", "jax", "Array"),
    ("cupy", "cupy", "ndarray"),
    ("torch", "torch", "Tensor"),
    ("dask", "dask.array", "Array"),
)
#: For the types that were seen before.
_finders: dict[type, Callable[[Array], Backend]] = {np.ndarray: lambda _: HOST}


def backend_of(value: Array) -> Backend:
    """The backend that owns `value`: the host for anything that is not a foreign array."""
    if find := _finders.get(type(value)):
        return find(value)
    if isinstance(value, np.ndarray | np.generic):
        return HOST
    for backend, module, array_type in _ARRAY_TYPES:
        if isinstance(value, getattr(sys.modules.get(module), array_type, ())):
            _finders[type(value)] = import_module(f"{__name__}.{backend}").backend_of
            return _finders[type(value)](value)
    if hasattr(value, "__array_namespace__"):
        return Backend(value.__array_namespace__(), value.device)
    return HOST
