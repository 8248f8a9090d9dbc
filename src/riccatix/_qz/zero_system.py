"""Tests whether a system's response is exactly zero, as that of G - G is.

No precision can tell that from a tiny response. But floating-point numbers are fractions, so the
response can be evaluated exactly, modulo a prime. One that is not zero passes with a chance of
about n in that prime.
"""

import numpy as np

from .._signatures import System
from .._typing import Array

# The product of two residues fits an int64, and the powers of 2 take all the nonzero residues.
PRIME = 2147483629
# The value of s. Any will do that has no relation to the data.
POINT = 1234567891


def is_zero_system(system: System) -> Array:
    """For a flat batch of finite systems in double precision."""
    a, b, c, d = map(_residues, (system.a, system.b, system.c, system.d))
    n = a.shape[-1]
    e = np.eye(n, dtype=np.int64) if system.e is None else _residues(system.e)
    matrices = np.block([[(a - POINT * e) % PRIME, b], [c, d]])
    return np.array([_has_zero_complement(matrix, n) for matrix in matrices])


def _residues(matrix: Array) -> Array:
    fractions, exponents = np.frexp(matrix)
    distinct, places = np.unique(exponents, return_inverse=True)
    powers = np.array([pow(2, int(k) - 53, PRIME) for k in distinct])
    return np.ldexp(fractions, 53).astype(np.int64) % PRIME * powers[places] % PRIME


def _has_zero_complement(matrix: Array, n: int) -> bool:
    """Eliminates the first n rows and columns, which leaves the response."""
    for left in range(n, 0, -1):
        pivot = np.argmax(matrix[:left, 0])
        if not matrix[pivot, 0]:
            return False
        row = matrix[pivot] * pow(int(matrix[pivot, 0]), -1, PRIME) % PRIME
        others = np.delete(matrix, pivot, axis=0)
        matrix = (others - others[:, :1] * row)[:, 1:] % PRIME
    return not matrix.any()
