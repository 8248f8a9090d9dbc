"""The Riccati solvers of `scipy.linalg`, batched and on any backend."""

from __future__ import annotations

from typing import Any

from .._api import care, dare
from .._equation import Array
from .._inputs import is_asymmetric
from ._arguments import read_matrices, require

__all__ = ["solve_continuous_are", "solve_discrete_are"]


def solve_continuous_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Array:
    """X of `riccatix.care`, with the arguments of `scipy.linalg.solve_continuous_are`.

    NumPy results are in double precision, and a scalar is a 1 x 1 matrix.

    Raises
    ------
    ValueError
        For wrong shapes, or if `q` or `r` is not symmetric.
    riccatix.RiccatiError
        If some member has no result. It is a `LinAlgError`, and so a `ValueError` too.

    Examples
    --------
    >>> from riccatix.compat.scipy import solve_continuous_are
    >>> solve_continuous_are(3, 1, 16, 1)
    array([[8.]])
    """
    return care(**_read(a, b, q, r, e, s), scale=bool(balanced)).x


def solve_discrete_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Array:
    """X of `riccatix.dare`, with the arguments of `scipy.linalg.solve_discrete_are`.

    The rules are those of `solve_continuous_are`.
    """
    return dare(**_read(a, b, q, r, e, s), scale=bool(balanced)).x


def _read(a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> dict[str, Array]:
    require({"a": a, "b": b, "q": q, "r": r})
    _, arrays = read_matrices(
        {
            "a": (a, "nn"),
            "b": (b, "nm"),
            "q": (q, "nn"),
            "r": (r, "mm"),
            "e": (e, "nn"),
            "s": (s, "nm"),
        }
    )
    for name, given in (("q", q), ("r", r)):
        if is_asymmetric(given):
            raise ValueError(f"Matrix {name} should be symmetric/hermitian.")
    return arrays
