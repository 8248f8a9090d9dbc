"""Small matrix helpers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._backends import Backend
from .._backends.base import tree_map
from .._equation import Array, Equation
from .compensated import Twofold


def epsilon(lib: Backend, array: Array) -> float:
    return float(lib.xp.finfo(array.dtype).eps)


def adjoint(lib: Backend, matrix: Array) -> Array:
    """The conjugate transpose, of an array or a `Twofold`."""
    if isinstance(matrix, Twofold):
        return Twofold(lib, *tree_map(lambda m: adjoint(lib, m), (matrix.high, matrix.low)))
    return lib.adjoint(matrix)


def hermitian_part(lib: Backend, matrix: Array) -> Array:
    half = matrix * 0.5
    return half + adjoint(lib, half)


def congruence(lib: Backend, matrix: Array, by: Array) -> Array:
    """by' matrix by, where an absent `by` is the identity."""
    return matrix if by is None else adjoint(lib, by) @ (matrix @ by)


def identity_like(lib: Backend, matrix: Array) -> Array:
    return lib.eye(matrix.shape[-1], matrix.dtype)


def block(lib: Backend, rows: list[list[Array]]) -> Array:
    return lib.xp.concat([lib.xp.concat(row, axis=-1) for row in rows], axis=-2)


def per_member(value: Array) -> Array:
    """One number per member, shaped to multiply its matrices."""
    return value[..., None, None]


def largest(lib: Backend, matrix: Array) -> Array:
    return lib.xp.max(lib.xp.abs(matrix), axis=(-2, -1))


def norm(lib: Backend, matrix: Array) -> Array:
    """The Frobenius norm, with a zero derivative at the zero matrix."""
    xp = lib.xp
    squared = lib.squared_norm(matrix)
    return xp.where(squared == 0, 0.0, xp.sqrt(xp.where(squared == 0, 1.0, squared)))


def squared_stretch(lib: Backend, matrix: Array) -> Array:
    """A bound on the squared spectral norm. For a small matrix Frobenius's is tight enough."""
    xp, frobenius = lib.xp, lib.squared_norm(matrix)
    if matrix.shape[-1] <= 16:
        return frobenius
    rows, columns = (xp.max(xp.sum(xp.abs(matrix), axis=axis), axis=-1) for axis in (-1, -2))
    return xp.minimum(rows * columns, frobenius)


def ratio(lib: Backend, top: Array, bottom: Array) -> Array:
    """top / bottom, where nothing over nothing is nothing."""
    return top / lib.xp.where((top == 0) & (bottom == 0), 1.0, bottom)


def is_finite(lib: Backend, *matrices: Array) -> Array:
    """Which members hold only finite numbers, in all the matrices that are present."""
    xp = lib.xp
    finite, *others = (xp.all(xp.isfinite(m), axis=(-2, -1)) for m in matrices if m is not None)
    for other in others:
        finite = finite & other
    return finite


def is_singular(lib: Backend, matrix: Array, inverse: Array, eps: float) -> Array:
    """Whether rounding the entries could make the determinant vanish.

    Unlike a norm's condition number, this does not depend on the units of rows or columns.
    """
    xp = lib.xp
    sensitivity = xp.sum(xp.abs(matrix) * xp.abs(inverse.mT), axis=(-2, -1))
    return ~(sensitivity * (16 * eps) < 1)


def masked(lib: Backend, usable: Array, matrix: Array, otherwise: Array = 0.0) -> Array:
    return lib.xp.where(per_member(usable), matrix, otherwise)


def choose(lib: Backend, condition: Array, chosen: Any, otherwise: Any) -> Any:
    """For each member, one of two trees of arrays."""

    def pick(first: Array, second: Array) -> Array:
        new_axes = (None,) * (max(first.ndim, second.ndim) - condition.ndim)
        return lib.xp.where(condition[(..., *new_axes)], first, second)

    return tree_map(pick, chosen, otherwise)


def expand(lib: Backend, equation: Equation) -> Equation:
    """The equation with scalar weights as matrices, Hermitian weights, and R present.

    With G in place of B the formulas take R as the identity of order n.
    """

    def square(matrix: Array, order: int, hermitian: bool = True) -> Array:
        if matrix is None:
            return None
        matrix = hermitian_part(lib, matrix) if hermitian else matrix
        return matrix if matrix.shape[-1] == order else matrix * lib.eye(order, matrix.dtype)

    n = equation.states
    m = n if equation.b is None else equation.inputs
    r = square(equation.r, m)
    if r is None:
        r = lib.xp.broadcast_to(lib.eye(m, equation.a.dtype), (*equation.a.shape[:-2], m, m))
    e = square(equation.e, n, hermitian=False)
    return replace(equation, q=square(equation.q, n), r=r, e=e, g=square(equation.g, n))
