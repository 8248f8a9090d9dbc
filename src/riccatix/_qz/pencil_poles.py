"""Computes the poles as eigenvalues of the pencil, which is accurate even if A - BK cancels."""

from contextlib import suppress

import numpy as np

from .._backends import HOST
from .._backends.trees import tree_map
from .._constants import LEAST_RADIUS, TRIAL_CHANGE
from .._equation import Equation
from .._numerics.compensated import rounded, twofold
from .._numerics.matrix import expand, is_finite, scattered_signs, widened
from .._numerics.pencil import as_square, extended_pencil
from .._numerics.poles import mismatch
from .._numerics.scaling import scale
from .._typing import Array
from .modes import EPS
from .pencil import build_pencil, resolvent
from .subspace import is_pole, mirror_image, stability_margin

# Poles are refined only up to this order, because a sweep inverts a matrix of order 2n + m for each
# pole.
MAX_REFINED_POLES = 64
# Many sweeps can be needed: at a pole of multiplicity k, each leaves (k - 1) / (k + 1) of the
# error.
MAX_ABERTH_SWEEPS = 40
# The least distance by which the starting points are moved, and the step size that ends the
# iteration. Both are relative to the largest pole.
START_GAP = 1e-9
SETTLED = 1e-10


def pencil_poles(given: Equation, stabilizing: bool) -> tuple[Array, Array]:
    """Returns the poles of a flat batch, and their error.

    The error is estimated by how far the poles move when the pencil is changed by a few roundings.
    """
    equation = scale(HOST, expand(HOST, widened(HOST, given))).equation
    if given.is_linear:
        left = equation.a
        right = np.eye(given.states) + 0 * left if equation.e is None else equation.e
    else:
        left, right, _ = build_pencil(HOST, equation)
    changed = [m * (1 + TRIAL_CHANGE * EPS * scattered_signs(HOST, m)) for m in (left, right)]
    poles, trial = (
        _poles_of_pencil(first, second, given, stabilizing)
        for first, second in ((left, right), changed)
    )
    error = mismatch(HOST, poles, trial, given.discrete)
    if not given.is_linear:
        left, right = as_square(HOST, extended_pencil(HOST, equation))
    if given.states <= MAX_REFINED_POLES:
        for i in np.flatnonzero((error > SETTLED) & np.isfinite(poles).all(axis=-1)):
            refined, steps = _refined(left[i], right[i], poles[i], trial[i], given)
            if (size := mismatch(HOST, refined, refined + steps, given.discrete)) <= error[i]:
                poles[i], error[i] = refined, size
    if given.is_linear:
        return poles, error
    # The pencil also has each pole's mirror image, and for a very fast pole rounding can swap the
    # two.
    is_on_its_side = is_pole(poles, 1.0, given.discrete, stabilizing)
    return np.where(is_on_its_side, poles, mirror_image(poles, given.discrete)), error


def _refined(
    left: Array, right: Array, poles: Array, trial: Array, equation: Equation
) -> tuple[Array, Array]:
    """Refines the poles as zeros of det(L - zM), by Aberth's method.

    Returns the poles and the last step of each. The determinant's logarithmic derivative is
    -trace((L - zM)^-1 M), which is computed in twice the precision.
    """
    n, radius = len(poles), max(abs(poles).max(), LEAST_RADIUS * equation.discrete)
    scatter = abs(poles[:, None] - trial).min(axis=-1)
    # Move the starting points apart and off the real axis. Points that coincide, or are real, would
    # stay so.
    poles = poles + np.fmax(scatter, START_GAP * radius) * np.exp(1j * (2.4 * np.arange(n) + 0.5))
    steps, moving = np.zeros_like(poles), np.arange(n)
    for _ in range(MAX_ABERTH_SWEEPS):
        points = poles[moving]
        flat = tree_map(lambda m: m.reshape(len(m), 1, -1), resolvent(left, right, points))
        slope = -rounded(flat @ twofold(right.T.reshape(-1, 1) + 0j))[:, 0, 0]
        others = np.where(moving[:, None] == np.arange(n), 0, 1 / (points[:, None] - poles))
        if not equation.is_linear:
            mirrored = poles.conj()
            gaps = (
                points[:, None] * mirrored - 1 if equation.discrete else points[:, None] + mirrored
            )
            others = others + (mirrored if equation.discrete else 1) / gaps
        step = 1 / (slope - others.sum(axis=-1))
        # If the pencil is singular even in twice the precision, the point is the pole already.
        steps[moving] = np.where(np.isfinite(step), step, 0)
        poles[moving] -= steps[moving]
        if not len(moving := moving[abs(steps[moving]) > SETTLED * radius]):
            break
    if left.dtype.kind != "c":
        partners = abs(poles[:, None] - poles.conj()).argmin(axis=-1)
        poles = (poles + poles[partners].conj()) / 2
    return poles, steps


def _poles_of_pencil(left: Array, right: Array, equation: Equation, stabilizing: bool) -> Array:
    from scipy.linalg import eigvals

    found = np.full((len(left), equation.states), np.nan, complex)
    for i in np.flatnonzero(is_finite(HOST, left, right)):
        with suppress(np.linalg.LinAlgError):
            alpha, beta = eigvals(left[i], right[i], homogeneous_eigvals=True)
            length = np.hypot(abs(alpha), abs(beta))
            margins = stability_margin(alpha / length, beta / length, equation.discrete)
            chosen = np.argsort(-margins if stabilizing else margins)[: equation.states]
            found[i] = alpha[chosen] / beta[chosen]
    return found
