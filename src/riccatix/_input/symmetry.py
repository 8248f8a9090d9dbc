"""Checks whether a weight is symmetric, as the user passed it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backends import HOST, backend_of
from .._backends.dtypes import is_complex, is_half
from .._constants import ASYMMETRY_POWER
from .._numerics.matrix import adjoint, epsilon, largest
from .conversion import as_array

# Up to this many entries, comparing the raw bytes is quicker than a few calls of NumPy.
MAX_COMPARED = 4096


def asymmetric_weights(values: Mapping[str, Any], may_wait: bool) -> list[str]:
    """The names of the weights that are asymmetric by more than rounding.

    Traced and lazy arrays are skipped. Arrays on a GPU are checked only if the caller `may_wait`
    for the device.
    """
    given = {name: as_array(name, value) for name, value in values.items() if value is not None}
    return [
        name
        for name, matrix in given.items()
        if (may_wait or backend_of(matrix).on_cpu) and is_asymmetric(matrix)
    ]


def is_plainly_symmetric(matrix: Any) -> bool:
    """Whether it is a small NumPy array that equals its adjoint bit for bit."""
    is_small = type(matrix) is np.ndarray and matrix.ndim > 1 and matrix.size <= MAX_COMPARED
    return is_small and matrix.tobytes() == HOST.adjoint(matrix).tobytes()


def is_asymmetric(matrix: Any, eps: float | None = None) -> bool:
    """Whether a square weight is asymmetric by more than rounding in its own precision."""
    if is_plainly_symmetric(matrix := as_array("the weight", matrix)):
        return False
    lib = backend_of(matrix)
    is_number = matrix.ndim < 2 or matrix.shape[-1] == 1
    if is_number and not is_complex(lib.dtype_name(matrix)):
        return False
    if 0 in matrix.shape or not lib.is_concrete(matrix):
        return False
    if is_half(lib.dtype_name(matrix)):
        eps = epsilon(lib, matrix)
    if lib.on_cpu:
        lib, matrix = HOST, lib.to_host(matrix)
    if matrix.ndim < 2:
        matrix = lib.xp.reshape(matrix, (-1, 1, 1))
    if not lib.dtype_name(matrix).startswith(("float32", "float64", "complex")):
        matrix = lib.convert(matrix, lib.widest_float)
    if lib is HOST and (matrix := HOST.without_repeats(matrix)).ndim > 2 and matrix.size > 1 << 20:
        halves = np.array_split(matrix, 2) if len(matrix) > 1 else matrix
        return any(is_asymmetric(half, eps) for half in halves)
    with lib.computing():
        difference = largest(lib, matrix - adjoint(lib, matrix))
        found = lib.xp.any(
            difference > (eps or epsilon(lib, matrix)) ** ASYMMETRY_POWER * largest(lib, matrix)
        )
    # Under jit, arithmetic on a constant is traced as well.
    return bool(found) if lib.is_concrete(found) else is_asymmetric(lib.to_host(matrix), eps)
