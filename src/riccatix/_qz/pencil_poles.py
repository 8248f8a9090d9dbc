"""The poles as the pencil's own eigenvalues, which are right where forming A - BK cancels."""

from contextlib import suppress

import numpy as np

from .._backends import HOST
from .._equation import Equation
from .._numerics.checked_derivative import TRIAL_CHANGE
from .._numerics.matrix import expand, is_finite, scattered_signs, widened
from .._numerics.poles import mismatch
from .._numerics.scaling import scale
from .._typing import Array
from .modes import EPS
from .pencil import build_pencil
from .subspace import stability_margin


def pencil_poles(given: Equation, stabilizing: bool) -> tuple[Array, Array]:
    """For a flat batch: the poles, and their error by a trial on a slightly changed pencil."""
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
    return poles, mismatch(HOST, poles, trial, given.discrete)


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
