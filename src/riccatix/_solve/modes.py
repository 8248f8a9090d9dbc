"""The modes of one balanced NumPy equation, with E = I, that Q or the inputs miss."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._equation import Array, Equation

EPS = float(np.finfo(float).eps)
# Each costs a singular value decomposition.
MAX_SUSPECTS = 24


class Mode(NamedTuple):
    value: complex
    #: Orthonormal columns that show in which states it lives.
    vectors: Array
    on_boundary: bool


def may_have_unseen_modes(equation: Equation) -> Array:
    """For a batch: a cheap test that rules out most members, by a Q of full rank."""
    finite = np.isfinite(equation.a).all(axis=(-2, -1)) & np.isfinite(equation.q).all(axis=(-2, -1))
    if equation.s is not None:
        return finite
    q = np.where(finite[:, None, None], equation.q, 0)
    levels = abs(np.linalg.eigvalsh(q))
    return finite & (levels.min(axis=-1) <= 1e-5 * levels.max(axis=-1))


def without_cross_term(equation: Equation) -> tuple[Array, Array]:
    """A and Q with S folded in, as far as R allows."""
    if equation.s is None:
        return equation.a, equation.q
    cross = np.linalg.pinv(equation.r, hermitian=True) @ equation.s.conj().T
    return equation.a - equation.b @ cross, equation.q - equation.s @ cross


def unseen_modes(
    equation: Equation, stabilizing: bool, eps: float = EPS
) -> tuple[Array, list[Mode]]:
    """Split off the modes that cost nothing and need no moving.

    Returns a basis of the other states, and those of the modes that lie on the boundary.
    """
    from scipy.linalg import schur

    n = equation.states
    a, q = without_cross_term(equation)
    tolerance = 8 * n * eps * np.linalg.norm(a)

    # In units of Q's own diagonal, a small weight is still a weight.
    units = np.sqrt(np.maximum(abs(np.diag(equation.q)), abs(np.diag(equation.q - q))))
    units = np.where(units > 0, units, max(units.max(), 1.0))
    weights = q / np.outer(units, units)
    unseen = _null_space(weights, 4 * n * eps * max(np.linalg.norm(weights), 1.0))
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
        # Rounding scatters a repeated eigenvalue widely, so ask how singular the way there is.
        point = _onto_boundary(value, equation.discrete)
        on_the_way = (inner - z * identity for z in (point, (point + value) / 2))
        near = all(np.linalg.norm(matrix, -2) <= tolerance for matrix in on_the_way)
        return point if near else None

    def stays(real: complex, imaginary: float = 0.0) -> bool:
        value = real + 1j * imaginary
        wanted = _is_stable(value, equation.discrete) == stabilizing
        return wanted or boundary_point(value) is not None

    try:
        form, order, count = schur(inner, sort=stays)
    except np.linalg.LinAlgError:
        return np.eye(n), []
    values, vectors = np.linalg.eig(form[:count, :count])
    free = unseen @ order[:, :count]
    points = [(boundary_point(value), i) for i, value in enumerate(values)]
    boundary = [Mode(z, free @ vectors[:, [i]], True) for z, i in points if z is not None]
    return np.linalg.qr(free, mode="complete")[0][:, count:], boundary


def unreachable_mode(equation: Equation, stabilizing: bool) -> Mode | None:
    """The mode that must be moved and that the inputs reach least, if they hardly do."""
    a, b, discrete = equation.a, equation.actuation, equation.discrete
    size = np.linalg.norm(a) or 1.0
    b = b * (size / (np.linalg.norm(b) or 1.0))
    values, left = np.linalg.eig(a.conj().T)
    suspects = []
    for value in values.conj()[np.argsort(np.linalg.norm(left.conj().T @ b, axis=1))]:
        on_boundary = abs(value - _onto_boundary(value, discrete)) <= 1e-7 * size
        if on_boundary or _is_stable(value, discrete) != stabilizing:
            suspects.append((value, on_boundary))

    found, least = None, 1e-7 * size
    for value, on_boundary in suspects[:MAX_SUSPECTS]:
        vectors, levels, _ = np.linalg.svd(np.hstack([a - value * np.eye(len(a)), b]))
        if levels[-1] < least:
            found, least = Mode(complex(value), vectors[:, -1:], on_boundary), levels[-1]
    return found


def _null_space(matrix: Array, tolerance: float) -> Array:
    """Columns that are exactly zero give exact unit vectors, which keeps zeros in X exact."""
    used = np.any(matrix != 0, axis=0)
    basis = np.eye(len(used), dtype=matrix.dtype)
    if not used.any():
        return basis
    _, levels, right = np.linalg.svd(matrix[:, used])
    return np.hstack([basis[:, ~used], basis[:, used] @ right[levels <= tolerance].conj().T])


def _is_stable(value: complex, discrete: bool) -> bool:
    return bool(abs(value) < 1 if discrete else value.real < 0)


def _onto_boundary(value: complex, discrete: bool) -> complex:
    return complex(np.exp(1j * np.angle(value)) if discrete else 1j * value.imag)
