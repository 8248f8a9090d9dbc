"""Computes X from a deflating subspace, which an ordered Schur form of the pencil gives."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends import HOST
from .._equation import Equation, Options, Outcome
from .._numerics.matrix import adjoint, epsilon, hermitian_part, largest, masked
from .._numerics.newton import Refinement
from .._numerics.scaling import Scaled
from .._numerics.solve import lifted, verify
from .._typing import Array
from .lapack import ordered_qz
from .pencil import build_pencil

# An X below this many eps, in balanced units, is rounding noise.
NOISE_X = 100


class Subspace(NamedTuple):
    """The deflating subspace of the closed-loop poles, and the pencil's eigenvalues."""

    #: [U1; U2], with XE = U2 U1^-1.
    basis: Array
    qz_failed: Array
    #: The eigenvalues are `radius` * alpha / beta, where each pair (alpha, beta) has the length 1.
    alpha: Array
    beta: Array
    #: The largest eigenvalue's modulus in continuous time, and else 1.
    radius: Array
    #: The least relative distance of an eigenvalue from the boundary. It is 0 if the eigenvalues do
    #: not split into n on each side.
    gap: Array


def stability_margin(alpha: Array | complex, beta: Array | float, discrete: bool) -> Array:
    """Positive where alpha / beta is stable, negative where it is unstable."""
    return np.abs(beta) - np.abs(alpha) if discrete else -np.real(alpha * np.conj(beta))


def mirror_image(value: Array, discrete: bool) -> Array:
    """Reflects an eigenvalue in the stability boundary."""
    return 1 / value.conj() if discrete else -value.conj()


def is_pole(alpha: Array, beta: Array | float, discrete: bool, stabilizing: bool) -> Array:
    """Which eigenvalues belong to the closed loop."""
    margin = stability_margin(alpha, beta, discrete)
    return margin > 0 if stabilizing else margin < 0


def deflating_subspace(equation: Equation, stabilizing: bool) -> Subspace:
    n = equation.states
    pencil = build_pencil(HOST, equation)
    poles_first = partial(is_pole, discrete=equation.discrete, stabilizing=stabilizing)
    schur = ordered_qz(pencil.left, pencil.right, poles_first)
    alpha, beta = schur.alpha, schur.beta
    radius = np.max(abs(alpha) / abs(beta), axis=-1)
    radius = np.where((radius > 0) & (not equation.discrete), radius, 1)
    alpha = alpha / radius[:, None]
    length = np.hypot(abs(alpha), abs(beta))
    alpha, beta = alpha / length, beta / length
    margins = abs(stability_margin(alpha, beta, equation.discrete))
    split = (schur.chosen == n) & ~schur.ordering_failed & ~schur.qz_failed
    gap = np.where(split, margins.min(axis=-1), 0.0)
    return Subspace(schur.z[..., :n], schur.qz_failed, alpha, beta, radius, gap)


def x_from_basis(equation: Equation, basis: Array) -> Array:
    """Returns E'XE for an equation in balanced units, with NaN where U1 is singular."""
    n = equation.states
    states, costates = basis[..., :n, :].mT, basis[..., n:, :].mT
    # Singular members are masked, because NumPy would raise for the whole batch.
    regular = np.isfinite(HOST.log_abs_det(states))
    x = np.linalg.solve(masked(HOST, regular, states, np.eye(n)), costates).mT
    x = masked(HOST, regular, x, np.nan)
    x = hermitian_part(HOST, x if equation.e is None else adjoint(HOST, equation.e) @ x)
    # Replace an X that is only rounding noise by zero, which is as good a start and may be the
    # exact answer.
    return masked(HOST, ~(largest(HOST, x) < NOISE_X * epsilon(HOST, x)), x)


def verify_basis(
    scaled: Scaled, basis: Array, options: Options, nearby: Equation | None = None
) -> Outcome:
    """Refines and checks the X of a deflating subspace, which may be a `nearby` equation's."""
    start = lifted(HOST, scaled, nearby or scaled.reduced, x_from_basis(scaled.equation, basis))
    return verify(HOST, scaled, start, options, Refinement(), regularized_start=nearby is not None)
