"""Changes the states so that X is near the identity, where diagonal scaling is not enough.

When X has huge eigenvalues along oblique directions, the closed loop is so far from normal that
neither QZ nor Newton's method can work with it. Where X is the identity, the closed loop is a
contraction. The new data are kept in twice the precision, so that the change of states does not
perturb the equation.
"""

from typing import NamedTuple

from .._backends import Backend
from .._equation import Equation
from .._numerics.compensated import normalized, rounded, twofold
from .._numerics.matrix import (
    adjoint,
    congruence,
    epsilon,
    hermitian_part,
    inverse,
    is_finite,
    masked,
    norm,
)
from .._numerics.newton import Refined
from .._numerics.scaling import Scaled, scale
from .._typing import Array, present


class Coordinates(NamedTuple):
    """The old state is `states` times the new one. `rows` multiplies E and A from the left."""

    rows: Array
    states: Array


def whitening(lib: Backend, reduced_x: Array) -> Array:
    """Returns T such that the eigenvalues of T'XT have modulus 1, except those lost in rounding."""
    xp = lib.xp
    levels, vectors = xp.linalg.eigh(masked(lib, is_finite(lib, reduced_x), reduced_x))
    levels = xp.abs(levels)
    floor = 16 * epsilon(lib, levels) * xp.max(levels, axis=-1, keepdims=True)
    return vectors / xp.sqrt(xp.where(floor > 0, xp.maximum(levels, floor), 1.0))[..., None, :]


def transform(lib: Backend, equation: Equation, states: Array) -> tuple[Scaled, Coordinates]:
    """Returns the equation in the new states, and the matrices of that change."""
    rows = lib.inverse(states if equation.e is None else equation.e @ states)
    left, right = twofold(rows), twofold(states)
    given = equation.map(twofold)
    a, b, q, e, s, g = given.a, given.b, given.q, given.e, given.s, given.g
    moved = Equation(
        equation.discrete,
        a=left @ (a @ right),
        b=b and left @ b,
        q=congruence(lib, q, right),
        r=given.r,
        e=left @ (e @ right if e else right),
        s=s and adjoint(lib, right) @ s,
        g=g and congruence(lib, g, adjoint(lib, left)),
    ).map(normalized)
    scaled = scale(lib, moved.map(lambda matrix: matrix.high), enabled=False)
    return scaled._replace(low=moved.map(lambda matrix: matrix.low)), Coordinates(rows, states)


def transform_back(
    lib: Backend, base: Scaled, moved: Scaled, coordinates: Coordinates, found: Refined
) -> Refined:
    """Converts a result for the transformed equation `moved` into one for the original, `base`."""
    rows = coordinates.rows
    x = hermitian_part(lib, rounded(congruence(lib, twofold(found.x), twofold(rows))))
    # The inverse of `states` is that of the new E, times `rows`, times the old E.
    k = twofold(found.gain) @ inverse(lib, present(moved.in_twofold().e)) @ twofold(rows)
    if base.equation.e is not None:
        k = k.normalized() @ twofold(base.equation.e)
    if base.equation.b is None:
        k = twofold(adjoint(lib, rows)) @ k.normalized()
    stretch = lib.squared_norm(rows * base.scales.rows.mT) / norm(lib, base.original_x(x))
    average = norm(lib, found.x) / found.x.shape[-1] ** 0.5
    # The proof of stability in the new states does not cover the rounding of the gain in the old
    # ones, so the gate must find its own.
    unknown = lib.xp.full_like(found.drift, lib.xp.inf)
    error = found.error * average * stretch
    return Refined(x, rounded(k), error, found.gain_error, unknown, unknown, found.status)
