"""The deflating-subspace method: an ordered Schur form of the pencil, then X."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backends import Backend
from .._equation import Array, Equation
from .matrix import adjoint, epsilon, hermitian_part, is_finite, largest, masked
from .pencil import build_pencil


class Subspace(NamedTuple):
    #: [U1; U2], with XE = U2 U1^-1.
    basis: Array
    qz_failed: Array
    #: The least relative distance of an eigenvalue from the boundary; 0 if they do not split.
    gap: Array
    #: Whether the spectrum alone rules out a solution.
    excluded: Array


def stability_margin(lib: Backend, alpha: Array, beta: Array, discrete: bool) -> Array:
    """Positive where alpha / beta is stable, negative where it is unstable."""
    xp = lib.xp
    return xp.abs(beta) - xp.abs(alpha) if discrete else -xp.real(alpha * xp.conj(beta))


def is_wanted(lib: Backend, alpha: Array, beta: Array, discrete: bool, stabilizing: bool) -> Array:
    """Which eigenvalues belong to the closed loop."""
    margin = stability_margin(lib, alpha, beta, discrete)
    return margin > 0 if stabilizing else margin < 0


def ordered_schur(lib: Any, left: Array, right: Array, discrete: bool, stabilizing: bool) -> Any:
    """The Schur form with the wanted eigenvalues first. The backend must have a QZ."""
    return lib.ordered_qz(
        left, right, lambda alpha, beta: is_wanted(lib, alpha, beta, discrete, stabilizing)
    )


def deflating_subspace(lib: Backend, equation: Equation, stabilizing: bool) -> Subspace:
    xp = lib.xp
    n = equation.states
    pencil = build_pencil(lib, equation)
    schur = ordered_schur(lib, pencil.left, pencil.right, equation.discrete, stabilizing)
    alpha, beta = schur.alpha, schur.beta
    if not equation.discrete:
        alpha = alpha / xp.max(xp.abs(alpha) / xp.abs(beta), axis=-1, keepdims=True)
    length = xp.hypot(xp.abs(alpha), xp.abs(beta))
    alpha, beta = alpha / length, beta / length

    margins = xp.abs(stability_margin(lib, alpha, beta, equation.discrete))
    split = (schur.chosen == n) & ~schur.ordering_failed & ~schur.qz_failed
    gap = xp.where(split, xp.min(margins, axis=-1), 0.0)

    # Eigenvalues off the boundary come in mirrored pairs, so a lone one on it cannot be rounding.
    cross = alpha[..., :, None] * beta[..., None, :]
    neighbours = xp.count_nonzero(xp.abs(cross - cross.mT) < 1e-2, axis=-1)
    excluded = xp.any((margins < 1e-10) & (neighbours == 1), axis=-1)
    if equation.discrete:
        # An infinite pole makes R + B'XB singular.
        excluded |= split & xp.any(xp.abs(beta[..., :n]) <= 16 * epsilon(lib, gap), axis=-1)
    return Subspace(schur.z[..., :n], schur.qz_failed, gap, excluded)


def has_singular_pencil(lib: Backend, equation: Equation) -> Array:
    """Whether the extended pencil loses rank everywhere, and so at an arbitrary point."""
    xp = lib.xp
    pencil = build_pencil(lib, equation)
    singular = xp.zeros_like(pencil.left[..., 0, 0], dtype=xp.bool)
    for matrix in (pencil.left + 0.7853 * pencil.right, pencil.factor):
        if matrix is not None:
            levels = xp.linalg.svdvals(masked(lib, is_finite(lib, matrix), matrix))
            singular |= levels[..., -1] <= 4 * epsilon(lib, matrix) * levels[..., 0]
    return singular


def x_from_basis(lib: Backend, equation: Equation, basis: Array) -> Array:
    """E'XE, for an equation in balanced units."""
    n = equation.states
    x = lib.solve(basis[..., :n, :].mT, basis[..., n:, :].mT).mT
    x = hermitian_part(lib, x if equation.e is None else adjoint(lib, equation.e) @ x)
    # An X this small is rounding noise. Zero is as good a start, and may be the answer.
    return masked(lib, ~(largest(lib, x) < 100 * epsilon(lib, x)), x)
