"""Finds the modes that Q does not see, and those that the inputs do not reach.

The equations hold NumPy arrays, are balanced, and have E = I.
"""

from typing import NamedTuple

import numpy as np

from .._backends import HOST
from .._constants import CANCELLED_SHARE, NOISE_SHARE
from .._equation import Equation
from .._numerics.boundary import onto_boundary
from .._numerics.matrix import choose, is_finite, largest, masked, per_member
from .._numerics.scaling import nearest_power
from .._typing import Array
from .subspace import stability_margin

EPS = float(np.finfo(float).eps)
# A mode this close to the boundary, relative to A, may have been moved off it by rounding.
NEAR_BOUNDARY = 1e-7
# The cap on the Rayleigh steps that move an ill-conditioned eigenvalue to the point where the
# inputs reach its mode least.
MAX_RAYLEIGH_STEPS = 4
# How many modes are tested before a member is given up without a cause. Each test takes about as
# long as two Schur solves, so equations above LARGE_ORDER get fewer tests.
MAX_SUSPECTS = 8
LARGE_ORDER = 100
MAX_LARGE_SUSPECTS = 2


class Mode(NamedTuple):
    value: complex
    #: Orthonormal columns that span the mode. They show which states it involves.
    vectors: Array


def affordable_suspects(order: int) -> int:
    """How many modes may be tested in an equation of this order."""
    return MAX_SUSPECTS if order <= LARGE_ORDER else MAX_LARGE_SUSPECTS


def may_have_unseen_modes(equation: Equation) -> Array:
    """A cheap test on a batch, which is False where Q has full rank and so sees every mode."""
    finite = is_finite(HOST, *equation.matrices)
    if equation.s is not None:
        return finite
    q = masked(HOST, finite, equation.q)
    levels = abs(np.linalg.eigvalsh(q / per_member(nearest_power(HOST, largest(HOST, q)))))
    return finite & (levels.min(axis=-1) <= 1e-5 * levels.max(axis=-1))


def without_cross_term(equation: Equation) -> tuple[Array, Array]:
    """Returns A - B R^+ S' and Q - S R^+ S', where R^+ is the pseudoinverse."""
    if equation.s is None:
        return equation.a, equation.q
    cross = np.linalg.pinv(equation.r, hermitian=True) @ equation.s.conj().T
    return equation.a - equation.b @ cross, equation.q - equation.s @ cross


def unseen_modes(
    equation: Equation, stabilizing: bool, eps: float = EPS
) -> tuple[Array, list[Mode]]:
    """Finds the modes of one equation that cost nothing and that the feedback need not move.

    Returns a basis of the remaining states, and those of the modes that lie on the boundary.
    """
    n = equation.states
    try:
        return _unseen_modes(equation, stabilizing, eps)
    except np.linalg.LinAlgError:
        # LAPACK met an overflow, or could not order the modes.
        return np.eye(n), []


def _unseen_modes(equation: Equation, stabilizing: bool, eps: float) -> tuple[Array, list[Mode]]:
    from scipy.linalg import schur

    n = equation.states
    a, q = without_cross_term(equation)
    # With a tiny R the cross term makes `a` huge, and beside that all of A would look like zero.
    tolerance = 8 * n * min(eps * np.linalg.norm(a), eps**0.5 * np.linalg.norm(equation.a))
    if not np.isfinite(tolerance + np.linalg.norm(q)):
        return np.eye(n), []

    # Scale Q's diagonal to 1, so that a small weight is not mistaken for none.
    units = np.sqrt(np.maximum(abs(np.diag(equation.q)), abs(np.diag(equation.q - q))))
    units = np.where(units > 0, units, max(units.max(), 1.0))
    weights = q / np.outer(units, units)
    unseen = _null_space(weights, 4 * n * eps * max(float(np.linalg.norm(weights)), 1.0))
    unseen = np.linalg.qr(unseen / units[:, None])[0]
    for _ in range(n):
        moved = a @ unseen
        staying = _null_space(moved - unseen @ (unseen.conj().T @ moved), 16 * tolerance)
        if staying.shape[1] == unseen.shape[1]:
            break
        unseen = unseen @ staying
    if unseen.size == 0:
        return np.eye(n), []

    inner = unseen.conj().T @ a @ unseen
    identity = np.eye(len(inner))

    def boundary_point(value: complex) -> complex | None:
        # Rounding scatters a repeated eigenvalue widely, so its distance from the boundary tells
        # little. Test instead whether A - zI is singular at the nearest boundary point, and halfway
        # there.
        point = complex(onto_boundary(HOST, np.asarray(value), equation.discrete))
        on_the_way = (inner - z * identity for z in (point, (point + value) / 2))
        near = all(np.linalg.norm(matrix, -2) <= tolerance for matrix in on_the_way)
        return point if near else None

    def stays(real: complex, imaginary: float = 0.0) -> bool:
        value = real + 1j * imaginary
        is_stable = bool(stability_margin(value, 1.0, equation.discrete) > 0)
        return is_stable == stabilizing or boundary_point(value) is not None

    form, order, count = schur(inner, sort=stays, check_finite=False)
    values, vectors = np.linalg.eig(form[:count, :count])
    free = unseen @ order[:, :count]
    points = [(boundary_point(value), i) for i, value in enumerate(values)]
    boundary = [Mode(z, free @ vectors[:, [i]]) for z, i in points if z is not None]
    return np.linalg.qr(free, mode="complete")[0][:, count:], boundary


def least_reached(equation: Equation, stabilizing: bool, suspects: int) -> tuple[Array, ...]:
    """Finds each member's least reachable mode, among those that the feedback must move.

    Returns its eigenvalue, its left eigenvector, and the relative change of the data that would
    make it unreachable. Each of the `suspects` costs a singular value decomposition.
    """
    finite = is_finite(HOST, equation.a, equation.actuation)
    a, b = (masked(HOST, finite, matrix) for matrix in (equation.a, equation.actuation))
    # Divide A and B by their largest entries, so that nothing below can overflow.
    a_size, b_size = (nearest_power(HOST, largest(HOST, matrix)) for matrix in (a, b))
    a, b = a / per_member(a_size), b / per_member(b_size)
    unit = 1 / a_size[:, None]
    values, left = np.linalg.eig(a.mT)
    margin = stability_margin(values, unit if equation.discrete else 1.0, equation.discrete)
    margin = margin if stabilizing else -margin
    must_move = finite[:, None] & (margin <= NEAR_BOUNDARY)
    order = np.argsort(np.where(must_move, np.linalg.norm(left.mT @ b, axis=-1), np.inf))

    members = np.arange(len(a))
    found = values[:, 0], left[:, 0], np.full(len(a), np.inf)
    for column in order.T[:suspects]:
        value = values[members, column]
        for _ in range(MAX_RAYLEIGH_STEPS):
            # A mode on the wanted side of the boundary matters only if rounding could put it on the
            # boundary, so it is tested there.
            margin = stability_margin(
                value, unit[:, 0] if equation.discrete else 1.0, equation.discrete
            )
            nearest = onto_boundary(HOST, value, equation.discrete) * (
                unit[:, 0] if equation.discrete else 1
            )
            value = np.where((margin if stabilizing else -margin) > 0, nearest, value)
            value = np.where(np.isfinite(value), value, 0)
            pencil = np.concatenate([a - per_member(value) * np.eye(a.shape[-1]), b], axis=-1)
            vectors, levels, _ = np.linalg.svd(pencil, full_matrices=False)
            vector = vectors[..., -1]
            distance = np.where(must_move[members, column], levels[:, -1], np.inf)
            is_nearer = (distance < found[2]) & _cancels_in_each_column(vector, pencil)
            found = choose(HOST, is_nearer, (value * a_size, vector, distance), found)
            if not ((distance > EPS) & (distance < NEAR_BOUNDARY)).any():
                break
            value = np.einsum("bi,bij,bj->b", vector.conj(), a, vector)
    return found


def _cancels_in_each_column(vector: Array, pencil: Array) -> Array:
    """Whether a left vector cancels in each column of [A - zI, B], and so is null in any units.

    The largest entry of A must be about 1.
    """
    terms, whole = abs(pencil) + np.eye(*pencil.shape[-2:]), vector.conj()[:, None]
    cancels = [
        (abs(row @ pencil) <= CANCELLED_SHARE * (abs(row) @ terms)).all(axis=(-2, -1))
        for row in (whole, whole * (abs(whole) > NOISE_SHARE))
    ]
    return cancels[0] | cancels[1]


def _null_space(matrix: Array, tolerance: float) -> Array:
    """An orthonormal basis of the null space.

    Zero columns give exact unit vectors, which keeps the zeros in X exact.
    """
    used = np.any(matrix != 0, axis=0)
    basis = np.eye(len(used), dtype=matrix.dtype)
    if not used.any():
        return basis
    _, levels, right = np.linalg.svd(matrix[:, used])
    return np.hstack([basis[:, ~used], basis[:, used] @ right[levels <= tolerance].conj().T])
