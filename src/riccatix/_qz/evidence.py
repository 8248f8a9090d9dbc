"""Tests that show, to within rounding, that a Riccati equation has no solution.

A huge X alone is not taken as evidence.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter

import numpy as np

from .._backends import HOST
from .._constants import MAX_RANGE
from .._equation import Equation
from .._numerics.boundary import onto_boundary
from .._numerics.compensated import rounded
from .._numerics.matrix import adjoint, block, is_finite, is_singular, largest, masked
from .._numerics.pencil import as_square, extended_pencil
from .._numerics.scaling import Scaled, descriptor_inverse
from .._typing import Array, present
from .modes import EPS, affordable_suspects, least_reached
from .pencil import build_pencil, resolvent
from .subspace import Subspace, stability_margin

# Eigenvalues off the boundary come in mirrored pairs. So an eigenvalue within BOUNDARY_CHORD of the
# boundary, with no other within LONE_CHORD, is its own mirror image and lies on the boundary. Both
# distances are chords on the Riemann sphere.
BOUNDARY_CHORD = 1e-10
LONE_CHORD = 1e-2
# Rounding scatters an eigenvalue of multiplicity up to eight by no more than this.
MAX_SCATTER = 0.02
# A matrix loses rank to within rounding if a change of this many eps makes it so.
RANK_LOSS = 16
# The same margin for a mode that the inputs miss. It is wider, because the mode's eigenvalue has
# rounding errors of its own.
MISSED_MODE = 256
# The error of QZ is relative to the largest eigenvalue. This many corrections make a small one
# accurate relative to its own size.
CORRECTIONS = 6
# A point that is unlikely to be an eigenvalue of any pencil that a user writes down.
ARBITRARY_POINT = -0.7853 + 0.3183j
# A weight is indefinite if it has an eigenvalue below minus this, which rounding cannot explain.
INDEFINITE = 1e-10


def is_excluded(subspace: Subspace, discrete: bool) -> Array:
    """Whether the spectrum plainly rules out a solution, even one on the boundary."""
    alpha, beta = subspace.alpha, subspace.beta
    margins = abs(stability_margin(alpha, beta, discrete))
    if (on_boundary := margins < BOUNDARY_CHORD).any():
        cross = alpha[..., :, None] * beta[..., None, :]
        on_boundary &= np.count_nonzero(abs(cross - cross.mT) < LONE_CHORD, axis=-1) == 1
    # An anti-stabilizing solution can ask for an infinite pole, which makes R + B'XB singular.
    of_poles = beta[..., : subspace.basis.shape[-1]]
    infinite = (abs(of_poles) <= RANK_LOSS * EPS).any(axis=-1)
    return on_boundary.any(axis=-1) | (discrete & (subspace.gap > 0) & infinite)


def is_in_range(given: Equation, scaled: Scaled) -> Array:
    """Whether scaling brought each nonzero matrix close enough to 1 for the tests to be trusted."""
    pairs = zip(given.matrices, scaled.equation.matrices, strict=True)
    sizes = [
        (largest(HOST, old), largest(HOST, present(new))) for old, new in pairs if old is not None
    ]
    return np.all(
        [(old == 0) | ((new < MAX_RANGE) & (new * MAX_RANGE > 1)) for old, new in sizes], 0
    )


def misses_a_mode(scaled: Scaled, stabilizing: bool, suspects: int) -> Array:
    """Whether the inputs cannot reach some mode that the feedback would have to move."""
    return least_reached(scaled.reduced, stabilizing, suspects)[2] <= MISSED_MODE * EPS


def touches_boundary(equation: Equation, eps: float) -> Array:
    """Whether rounding each entry could put an eigenvalue of the pencil on the boundary."""
    found = np.zeros(len(equation.a), bool)
    for i in range(len(found)):
        member = equation.map(itemgetter(slice(i, i + 1)))
        with suppress(np.linalg.LinAlgError):
            found[i] = any(_is_eigenvalue(member, z, eps) for z in _suspect_points(member, eps))
    return found


def _suspect_points(member: Equation, eps: float) -> Iterator[complex]:
    """Points of the boundary at which the pencil loses rank in norm.

    That alone proves nothing, because it also holds beside a slow pole if another is very fast.
    """
    from scipy.linalg import eigvals

    pencil = build_pencil(HOST, member)
    left, right = pencil.left[0], pencil.right[0]
    if not is_finite(HOST, left, right):
        return
    values = eigvals(left, right)
    values = values[np.isfinite(values)]
    points = onto_boundary(HOST, values, member.discrete)
    scatter = abs(values - points)
    unit = 1 if member.discrete else np.linalg.norm(left) / np.linalg.norm(right)
    nearest = np.argsort(scatter)[: affordable_suspects(member.states)]
    for point in np.unique(points[nearest[scatter[nearest] <= MAX_SCATTER * unit]]):
        size = np.linalg.norm(left, 2) + abs(point) * np.linalg.norm(right, 2)
        if np.linalg.norm(left - point * right, -2) <= RANK_LOSS * eps * size < np.inf:
            yield point


def _is_eigenvalue(member: Equation, point: complex, eps: float) -> bool:
    """Whether rounding each entry could make this point of the boundary an eigenvalue.

    That depends neither on the units nor on the other eigenvalues. The point need not be exact.
    """
    left, right = as_square(HOST, extended_pencil(HOST, member))
    # An E that was not given has no rounding errors.
    given = member if member.e is not None else replace(member, e=0 * member.a)
    left_terms, right_terms = map(abs, as_square(HOST, extended_pencil(HOST, given)))
    for _ in range(1 + CORRECTIONS):
        inverted = rounded(resolvent(left, right, np.full(1, point)))
        if is_singular(HOST, left_terms + abs(point) * right_terms, inverted, eps).item():
            return True
        # Schröder's step, which unlike Newton's is as quick for a repeated eigenvalue.
        (product,) = inverted @ right
        step = product.trace() / (product * product.T).sum()
        if not np.isfinite(step):
            break
        point = complex(onto_boundary(HOST, point + step, member.discrete))
    return False


def has_singular_pencil(equation: Equation) -> Array:
    """Whether rounding each entry could make the pencil lose rank at every z.

    It is tested at one arbitrary point.
    """
    left, right = as_square(HOST, extended_pencil(HOST, equation))
    inverted = resolvent(left, right, np.full(len(left), ARBITRARY_POINT))
    loses_rank = is_singular(HOST, abs(left) + abs(right), rounded(inverted), EPS)

    # The test above also fires for a tiny R. But the pencil cannot be singular if R is nonsingular
    # and the weights are semidefinite.
    r, q, s = equation.given_weight, equation.q, equation.s
    has_free_input = is_singular(HOST, r, descriptor_inverse(HOST, r), EPS) & (equation.g is None)
    can_cancel = is_indefinite(q) | is_indefinite(r)
    if s is not None:
        can_cancel |= is_indefinite(block(HOST, [[q, s], [adjoint(HOST, s), r]]))
    return loses_rank & (has_free_input | can_cancel)


def is_indefinite(weight: Array) -> Array:
    """Whether a weight has a negative eigenvalue, after its diagonal is scaled to 1."""
    units = np.sqrt(abs(np.linalg.diagonal(weight)))[..., None]
    units = np.where(units > 0, units, 1)
    weight = weight / units / units.mT
    return np.linalg.eigvalsh(masked(HOST, is_finite(HOST, weight), weight))[..., 0] < -INDEFINITE
