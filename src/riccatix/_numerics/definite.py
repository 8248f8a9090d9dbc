"""The inverse and the determinant of a weight that should be positive definite.

It works on arrays, `Twofold`s and `Dual`s. An elimination in plain arithmetic gives a triangular Z
that makes ZWZ' nearly diagonal, and only that matrix is inverted in the weight's own arithmetic.
"""

from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._typing import Array
from .compensated import Twofold, normalized, twofold
from .dual import Dual, constant_like, dual, plain, value_of
from .matrix import adjoint, identity_like, trace


class Factored(NamedTuple):
    """A weight W in factors, with W^-1 = z' middle z."""

    z: Array
    middle: Array
    #: The pivots of the elimination, as a plain column. W is positive definite if all are positive.
    pivots: Array
    #: The plain unit triangular Z for which those are the diagonal of ZWZ'.
    eliminating: Array
    log_det: Array


def factor_weight(lib: Backend, weight: Array) -> Factored:
    """Factors W, and finds its pivots and log det W."""
    z = constant_like(weight, identity_like(lib, plain(weight)))
    # In extended precision, a second elimination removes what rounding left in the first.
    rounds = 1 + isinstance(value_of(weight), Twofold) if plain(weight).shape[-1] > 1 else 0
    for count in range(rounds):
        factor = constant_like(weight, _eliminating(lib, plain(weight)))
        weight = normalized(factor @ weight @ adjoint(lib, factor))
        z = factor @ z if count else factor
    # A `Twofold` product is accurate only beside its largest terms, so the pivots are made about 1.
    xp, pivots = lib.xp, diagonal(lib, plain(weight))
    scales = lib.power_of_two(xp.where(pivots > 0, pivots, 1.0) ** -0.5)
    weight = weight * scales * scales.mT
    of_scales = constant_like(weight, 2 * xp.sum(xp.log(scales), axis=-2, keepdims=True))
    return Factored(
        z=z * scales,
        middle=_inverse(lib, weight),
        pivots=pivots,
        eliminating=plain(z),
        log_det=_log_det(lib, weight) - of_scales,
    )


def diagonal(lib: Backend, matrix: Array) -> Array:
    """The diagonal of a matrix, as a column."""
    return lib.xp.linalg.diagonal(matrix)[..., None]


def _eliminating(lib: Backend, weight: Array) -> Array:
    """The unit lower triangular Z that makes ZW upper triangular."""
    xp, order = lib.xp, weight.shape[-1]
    rows = lib.arange(0, order)[:, None]

    def eliminate(both: Array, _: None, j: Any) -> tuple[Array, None]:
        row = xp.sum(xp.where(rows == j, both, 0.0), axis=-2, keepdims=True)
        # What is left of W is symmetric, so the pivot's row is also its column.
        column = row[..., :order].mT
        pivot = xp.sum(xp.where(rows == j, column, 0.0), axis=-2, keepdims=True)
        return both - xp.where((rows > j) & (pivot != 0), column / pivot, 0.0) * row, None

    identity = xp.zeros_like(weight) + identity_like(lib, weight)
    return lib.scan(eliminate, xp.concat([weight, identity], axis=-1), None, order - 1)[0][
        ..., order:
    ]


def _inverse(lib: Backend, weight: Array) -> Array:
    """The inverse of a matrix that is diagonal to within rounding."""
    if isinstance(weight, Dual):
        found = _inverse(lib, weight.value)
        return dual(found, normalized(-(found @ weight.change @ found)))
    identity = identity_like(lib, plain(weight))
    first = identity / diagonal(lib, plain(weight))
    if not isinstance(weight, Twofold):
        return first
    # One step of Newton's method doubles the digits.
    found = twofold(first)
    return normalized(found + found @ normalized(twofold(identity) - weight @ found))


def _log_det(lib: Backend, weight: Array) -> Array:
    """The logarithm of the determinant of such a matrix, as a 1 x 1 matrix."""
    if isinstance(weight, Dual):
        change = normalized(_inverse(lib, weight.value) @ weight.change)
        return dual(_log_det(lib, weight.value), tree_map(partial(trace, lib), change))
    logarithms = lib.xp.log(diagonal(lib, plain(weight)))
    return constant_like(weight, lib.xp.sum(logarithms, axis=-2, keepdims=True))
