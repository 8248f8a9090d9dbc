"""A change of states that makes X near the identity, for equations beyond diagonal scaling.

When X has huge eigenvalues along oblique directions, the closed loop is so far from normal
that neither QZ nor Newton's method can work with it. Where X is the identity, the closed loop
is a contraction. The new data are kept in twice the precision, so it is still the same equation.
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
    """x = states x^, and the rows of E and A are combined by `rows`."""

    rows: Array
    states: Array


def whitening(lib: Backend, reduced_x: Array) -> Array:
    """T such that T'XT has eigenvalues of modulus 1, as far as this X can tell."""
    xp = lib.xp
    levels, vectors = xp.linalg.eigh(masked(lib, is_finite(lib, reduced_x), reduced_x))
    levels = xp.abs(levels)
    floor = 16 * epsilon(lib, levels) * xp.max(levels, axis=-1, keepdims=True)
    return vectors / xp.sqrt(xp.where(floor > 0, xp.maximum(levels, floor), 1.0))[..., None, :]


def transform(lib: Backend, equation: Equation, states: Array) -> tuple[Scaled, Coordinates]:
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
    """A result for the equation `moved` as one for `base`, from which it came."""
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
    # What proved the gain stabilizing there says nothing about its rounding here.
    unknown = lib.xp.full_like(found.drift, lib.xp.inf)
    error = found.error * average * stretch
    return Refined(x, rounded(k), error, found.gain_error, unknown, unknown, found.status)
