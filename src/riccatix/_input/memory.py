"""Refuses an equation that cannot fit in memory, before any work is done on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends import backend_of

# Below this order one equation fits anywhere.
SAFE_ORDER = 1000


def check_memory(names: Sequence[str], values: Sequence[Any], matrices: int) -> None:
    """Raises MemoryError if needed. It reads only shapes, so a sparse matrix stays sparse."""
    for name, value in zip(names, values, strict=True):
        shape: Any = getattr(value, "shape", ())
        if name.lower() != "a" or len(shape) < 2 or not isinstance(shape[-1], int | np.integer):
            continue
        if (order := min(shape[-2:])) <= SAFE_ORDER:
            return
        lib, dtype = backend_of(value), str(getattr(value, "dtype", "")).rpartition(".")[2]
        itemsize = {"float32": 4, "complex128": 16}.get(dtype, 8)
        needed, limit = matrices * int(order) ** 2 * itemsize, lib.memory_limit()
        if needed > limit:
            raise MemoryError(
                f"an equation of order {order} needs about {needed / 1e9:,.1f} GB, since all its "
                f"matrices are dense, but there are only {limit / 1e9:,.1f} GB of memory. "
                "Reduce the model's order, or use a low-rank solver for sparse equations."
            )
