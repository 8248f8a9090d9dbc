"""The backends: what each array library offers beyond the array API standard.

There is one file or folder for each library, which is imported only when its arrays arrive.
"""

import sys
from collections.abc import Callable
from importlib import import_module

import numpy as np

from .._typing import Array
from .base import Backend
from .numpy import HOST

__all__ = ["HOST", "Backend", "backend_of", "is_compiling"]

#: The name of each library's array type. Each library has a module of its own name here, with a
#: function `backend_of`.
_ARRAY_TYPES = {"jax": "Array", "cupy": "ndarray", "torch": "Tensor"}
#: A cache: for each array type that was seen, the function that finds its backend.
_finders: dict[type, Callable[[Array], Backend]] = {np.ndarray: lambda _: HOST}


def backend_of(value: Array) -> Backend:
    """The backend that owns `value`. It is NumPy's for scalars, lists and the like."""
    if find := _finders.get(type(value)):
        return find(value)
    if isinstance(value, np.ndarray | np.generic):
        return HOST
    for library, array_type in _ARRAY_TYPES.items():
        if _is_instance(value, library, array_type):
            _finders[type(value)] = import_module(f"{__name__}.{library}").backend_of
            return _finders[type(value)](value)
    if _is_instance(value, "dask.array", "Array"):
        from .dask import DaskBackend

        return DaskBackend(backend_of_block=backend_of)
    if hasattr(value, "__array_namespace__"):
        return Backend(value.__array_namespace__(), value.device)
    return HOST


def is_compiling() -> bool:
    """Whether torch.compile is tracing the caller's code. It cannot trace riccatix's own."""
    return "torch" in sys.modules and bool(sys.modules["torch"].compiler.is_dynamo_compiling())


def _is_instance(value: object, module: str, array_type: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), array_type, ()))
