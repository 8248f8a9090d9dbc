"""Proves that a Riccati equation with indefinite weights has no Hermitian solution at all.

That is the case for an H-infinity design whose gamma is too small. If there is a solution, the
signs of the eigenvalues of a Hermitian matrix M(z) cannot change as z moves along the stability
boundary. docs/method.md derives this. The kernel has the same test in popov.hpp.
"""

from operator import itemgetter

import numpy as np

from .._backends import HOST
from .._constants import INERTIA_ROUNDING, MAX_POPOV_POINTS, POPOV_SWEEPS, SINGULARITY_MARGIN
from .._equation import Equation
from .._numerics.matrix import adjoint, block, is_finite, masked, per_member
from .._typing import Array
from .modes import EPS
from .subspace import Subspace, stability_margin

# The pencil's eigenvalues within this chord of the boundary suggest where M's signs change.
CROSSING_CHORD = 1e-8
# M is evaluated at this fraction of the way from one crossing to the next. The midpoint is avoided:
# between two conjugate crossings it is the eigenvalue of an integrator, where M is singular.
OFF_CENTRE = 0.3


def changes_inertia(equation: Equation, subspace: Subspace, eps: float) -> Array:
    """Whether the signs of M change, for all data within a few `eps` of the given data.

    The batch is flat and expanded.
    """
    margins = abs(stability_margin(subspace.alpha, subspace.beta, equation.discrete))
    found = np.zeros(len(margins), bool)
    for i in np.flatnonzero((margins < CROSSING_CHORD).any(axis=-1)):
        nearest = np.argsort(margins[i])[:MAX_POPOV_POINTS]
        nearest = nearest[margins[i, nearest] < CROSSING_CHORD]
        values = subspace.radius[i] * subspace.alpha[i, nearest] / subspace.beta[i, nearest]
        points = _between_crossings(values, subspace.radius[i], equation.discrete)
        levels = _eigenvalues_at(equation.map(itemgetter(i)), points)
        order = levels.shape[-1]
        noise = SINGULARITY_MARGIN * eps + INERTIA_ROUNDING * order * EPS
        most = [np.count_nonzero(sign * levels > noise, axis=-1).max() for sign in (1, -1)]
        found[i] = sum(most) > order
    return found


def _between_crossings(values: Array, radius: Array, discrete: bool) -> Array:
    """A point on each arc of the boundary that these eigenvalues mark off."""
    crossings = np.sort(np.angle(values) if discrete else values.imag)
    end = crossings[0] + 2 * np.pi if discrete else crossings[-1] + 4 * radius
    frequencies = crossings + OFF_CENTRE * np.diff(crossings, append=end)
    return np.exp(1j * frequencies) if discrete else 1j * frequencies


def _eigenvalues_at(member: Equation, points: Array) -> Array:
    """The eigenvalues of M at each point.

    M is first scaled by a congruence, which keeps their signs, so that the magnitudes of the terms
    in each row sum to at most 1.
    """
    e = np.eye(member.states) if member.e is None else member.e
    whole = _popov_matrix(member, member.a - per_member(points) * e)
    terms = abs(_popov_matrix(member, abs(member.a) + per_member(abs(points)) * abs(e)))
    scales = np.ones_like(terms[..., :1])
    for _ in range(POPOV_SWEEPS):
        sums = scales * (terms @ scales)
        scales = scales / np.sqrt(np.where(sums > 0, sums, 1))
    largest = (scales * (terms @ scales)).max(axis=-2, keepdims=True)
    whole = whole * scales * scales.mT / largest
    return np.linalg.eigvalsh(masked(HOST, is_finite(HOST, whole), whole))


def _popov_matrix(member: Equation, z: Array) -> Array:
    """M, for a stack of matrices Z = A - zE."""
    q, b, z_t = member.q, member.actuation, adjoint(HOST, z)
    if member.b is None:
        rows = [[q, z_t], [z, -b]]
    else:
        s = 0 * b if member.s is None else member.s
        rows = [[q, z_t, s], [z, 0 * q, b], [s.conj().T, b.conj().T, member.input_weight]]
    return block(HOST, [[m + np.zeros((len(z), 1, 1), z.dtype) for m in row] for row in rows])
