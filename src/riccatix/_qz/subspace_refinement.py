"""Refines the deflating subspace itself, by Newton's method in twice the precision.

As X tends to infinity, its closed loop gets too far from normal for a Lyapunov solver. The subspace
stays well conditioned, and X = U2 (E U1)^-1 loses digits only to the condition of U1.
"""

from contextlib import suppress
from operator import itemgetter

import numpy as np

from .._backends import HOST
from .._backends.trees import tree_map
from .._constants import NOT_CONVERGED, OK
from .._equation import Equation, Options, Outcome
from .._numerics.compensated import rounded, twofold
from .._numerics.gate import conclude
from .._numerics.matrix import hermitian_part, inverse, is_finite, norm, ratio
from .._numerics.newton import Refined, Refinement
from .._numerics.pencil import ExtendedPencil, as_square, extended_pencil
from .._numerics.residual import gain
from .._numerics.scaling import Scaled
from .._typing import Array
from .modes import EPS
from .subspace import Subspace, is_pole

# The largest order that is refined. One step takes a tenth of a second there.
MAX_SUBSPACE_ORDER = 100
MAX_CORRECTIONS = 8
# A relative step below this counts as converged. Only quadratic convergence gets there within
# MAX_CORRECTIONS steps, which rules out a double root.
CONVERGED = EPS**1.25
# The skew-Hermitian part of X is an error, so it may be at most this many times the error estimate.
MAX_SKEW = 100


def refine_subspace(scaled: Scaled, subspace: Subspace, options: Options) -> Outcome:
    """Solves from the refined subspace. The difference between the last two steps is the error."""
    equation = scaled.equation
    count = len(equation.a)
    x, other_x = np.full((2, *equation.a.shape), np.nan, equation.a.dtype)
    k, other_k = np.full((2, *equation.actuation.mT.shape), np.nan, x.dtype)
    floor, skew = np.zeros((2, count))
    for i in range(count):
        member, found = equation.map(itemgetter(slice(i, i + 1))), None
        with suppress(np.linalg.LinAlgError):
            found = _last_bases(member, subspace.basis[i], options.stabilizing)
        if found:
            (other_x[i], other_k[i], _), (x[i], k[i], skew[i]) = (
                _solution(member, basis) for basis in found
            )
            # The typical rounding error of the basis. Two steps can share it, so their difference
            # may not show it.
            floor[i] = EPS**2 / subspace.gap[i] / 16 * (1 + norm(HOST, x[i]))
    difference, size = (norm(HOST, scaled.original_x(m)) for m in (x - other_x, x))
    error, unknown = np.maximum(ratio(HOST, difference, size), floor), np.full(count, np.inf)
    # Eigenvalues on the boundary can look stable, but the X that they give is not Hermitian.
    status = np.where(skew <= MAX_SKEW * np.maximum(error, EPS), OK, NOT_CONVERGED)
    gain_error = ratio(HOST, *(scaled.gain_size(HOST, m) for m in (k - other_k, k)))
    refined = Refined(
        x, k, error, np.maximum(gain_error, floor), unknown, unknown, status.astype(np.int32)
    )
    return conclude(HOST, scaled, refined, options, Refinement())


def _last_bases(member: Equation, start: Array, stabilizing: bool) -> tuple[Array, ...] | None:
    """Returns two successive converged solutions U of L U = M U T, or None if there are none.

    U has rows for the state, the costate and the inputs.
    """
    left, right, inputs = tree_map(itemgetter(0), extended_pencil(HOST, member))
    inputs = left[:, :0] if inputs is None else inputs
    if not is_finite(HOST, left, right, start):
        return None
    m = inputs.shape[-1]
    rest = np.linalg.lstsq(np.hstack([inputs, -right @ start]), -left @ start)[0]
    left, right = as_square(HOST, ExtendedPencil(left, right, inputs))
    u, t, converged = twofold(np.vstack([start, rest[:m]])), twofold(rest[m:]), []
    for _ in range(MAX_CORRECTIONS):
        residual = rounded(twofold(left) @ u - (twofold(right) @ u).normalized() @ t)
        if not is_finite(HOST, residual):
            return None
        u_change, t_change, poles = _correction(left, right, u.high, t.high, residual)
        u, t = (u + twofold(u_change)).normalized(), (t + twofold(t_change)).normalized()
        if norm(HOST, u_change) <= CONVERGED * norm(HOST, u.high):
            converged.append(u)
        if len(converged) == 2:
            return (
                (*converged,) if is_pole(poles, 1.0, member.discrete, stabilizing).all() else None
            )
    return None


def _correction(
    left: Array, right: Array, u: Array, t: Array, residual: Array
) -> tuple[Array, ...]:
    """Solves L dU - M dU T - M U dT = -residual with U'dU = 0. Returns dU, dT and the poles.

    It goes through the Schur form of T one column at a time. The columns' systems differ only by a
    multiple of M, so one Hessenberg form serves them all.
    """
    from scipy.linalg import hessenberg, schur, solve_banded

    (order, n), (triangle, vectors) = u.shape, schur(t, output="complex")
    # The shift is the poles' mean, which is far from their mirror images, where the system is
    # singular.
    shift = t.trace() / n
    system = np.block([[left - shift * right, -right @ u], [u.conj().T, 0 * t]])
    sides = np.pad(np.hstack([right, -residual]), [(0, n), (0, 0)])
    carried, known = np.split(np.linalg.solve(system, sides), [order], axis=1)
    form, basis = hessenberg(carried[:order], calc_q=True, check_finite=False)
    rows, columns = np.triu_indices(order, -1)
    bands = np.zeros((order + 1, order), form.dtype)
    bands[order - 1 + rows - columns, columns] = form[rows, columns]

    # Column by column, (I - (pole - shift) H) y = known + H (the earlier y, by T's entries).
    known, shifted = known @ vectors, triangle - shift * np.eye(n)
    y = basis.conj().T @ known[:order]
    for j in range(n):
        system = -shifted[j, j] * bands
        system[order - 1] += 1
        column = y[:, j] + form @ (y[:, :j] @ triangle[:j, j])
        y[:, j] = solve_banded((1, order - 1), system, column, check_finite=False)
    in_u = basis @ y
    changes = np.vstack([in_u, known[order:] + carried[order:] @ in_u @ shifted])
    changes = changes @ vectors.conj().T
    changes = changes if np.iscomplexobj(u) else changes.real
    return changes[:order], changes[order:], triangle.diagonal()


def _solution(member: Equation, basis: Array) -> tuple[Array, Array, Array]:
    """Returns X = U2 (E U1)^-1, K = -U3 U1^-1, and the relative size of X's skew part."""
    n, equation = member.states, member.map(twofold)
    parts = slice(n), slice(n, 2 * n), slice(2 * n, None)
    states, costates, inputs = (tree_map(itemgetter((None, part)), basis) for part in parts)
    inverted = inverse(HOST, states)
    x = (costates @ inverted).normalized()
    if equation.e is not None:
        x = x @ inverse(HOST, equation.e)
    whole, x = x, hermitian_part(HOST, x).normalized()
    skew = ratio(HOST, norm(HOST, rounded(whole - x)), norm(HOST, x.high))
    if equation.b is None:
        k = gain(HOST, equation, x)
    else:
        # K is far smaller than the terms of this product, so it is corrected once.
        k = -(inputs @ inverted).normalized()
        k = k - (inputs + k @ states).normalized() @ inverted
    return rounded(x)[0], rounded(k)[0], skew[0]
