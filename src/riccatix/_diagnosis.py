"""Why one equation got its status, in the user's terms."""

from __future__ import annotations

import numpy as np

from ._backends import HOST
from ._equation import MATRIX_NAMES, Array, Equation, Options
from ._numerics.matrix import epsilon, expand, is_singular
from ._numerics.qz import stability_margin
from ._numerics.scaling import descriptor_inverse, scale
from ._solve.modes import Mode, least_reached, unseen_modes
from ._solve.qz import in_double
from ._status import Status


def explain(status: Status, member: Equation, options: Options, error: float) -> str:
    """The cause and what to try, for a NumPy batch of one."""
    if status == Status.NOT_FINITE:
        pairs = zip(MATRIX_NAMES, member.matrices, strict=True)
        names = [name for name, m in pairs if m is not None and not np.isfinite(m).all()]
        return f"there is NaN or infinity in {' and '.join(names)}. Check how it was built."
    if status == Status.INACCURATE:
        size = f"about {error:.0e}" if np.isfinite(error) else "above the square root of eps"
        return (
            f"the relative error of x is {size}, because the equation is ill-conditioned. "
            "Use float64 with refine=True, or a better conditioned realization."
        )
    eps = epsilon(HOST, member.a)
    with HOST.computing():
        equation = expand(HOST, in_double(HOST, member))
        if status == Status.SINGULAR:
            return _singular(equation, eps)
        reduced = scale(HOST, equation).reduced
        if status == Status.MARGINAL:
            single = reduced.map(lambda matrix: matrix[0])
            return _marginal(unseen_modes(single, options.stabilizing, eps)[1])
        value, vector, distance = least_reached(reduced, options.stabilizing, suspects=8)
    if distance.item() < eps**0.75:
        return _unreachable(Mode(complex(value.item()), vector.T), equation, options)
    if status == Status.NOT_CONVERGED:
        if options.method == "doubling":
            return "doubling found no verified solution. Try method='auto', which adds QZ."
        return (
            "no solution could be verified; it may be too ill-conditioned, or out of the "
            "floating-point range. Try float64, scale=True or another realization."
        )
    kind = "stabilizing" if options.stabilizing else "anti-stabilizing"
    return (
        f"there is no {kind} solution: the pencil has eigenvalues on {_boundary(equation)}, or X "
        "would be infinite. Check that [[Q, S], [S', R]] is positive semidefinite, or in an "
        "H-infinity design raise gamma."
    )


def _singular(equation: Equation, eps: float) -> str:
    e = equation.e
    if e is not None and is_singular(HOST, e, descriptor_inverse(HOST, e), eps).item():
        return "E is singular. Eliminate the algebraic states first."
    if not equation.discrete:
        return "R is singular, and continuous time needs its inverse. Give every input a weight."
    return (
        "the extended pencil is singular, so R + B'XB is too: some input has no effect on the "
        "cost. Remove that input, or give it a weight in R."
    )


def _marginal(modes: list[Mode]) -> str:
    if not modes:
        return (
            "x solves the equation, but leaves closed-loop poles on the stability boundary. "
            "A little more weight in Q moves them inside."
        )
    values = " and ".join(dict.fromkeys(_number(mode.value) for mode in modes))
    states = _states(np.hstack([mode.vectors for mode in modes]))
    return (
        f"Q does not see the mode at {values} on the stability boundary, which lives mostly in "
        f"{states}. The gain leaves it there; weight it in Q if it should decay."
    )


def _unreachable(mode: Mode, equation: Equation, options: Options) -> str:
    value, states = _number(mode.value), _states(mode.vectors)
    what = f"{'unstable' if options.stabilizing else 'stable'} mode at {value}"
    if abs(stability_margin(HOST, mode.value, 1.0, equation.discrete)) <= 1e-7 * abs(mode.value):
        what = f"mode at {value} on {_boundary(equation)}"
    advice = "Add an input that acts on it, or take it out of the model."
    if not equation.actuation.any():
        advice = "No input acts at all, so A itself must have no such mode."
    return f"the {what} cannot be reached by the inputs, and lives mostly in {states}. {advice}"


def _boundary(equation: Equation) -> str:
    return "the unit circle" if equation.discrete else "the imaginary axis"


def _number(value: complex) -> str:
    real, imaginary = (0.0 if abs(p) < 1e-7 * abs(value) else p for p in (value.real, value.imag))
    return f"{real:.4g}{imaginary:+.4g}j" if imaginary else f"{real:.4g}"


def _states(vectors: Array) -> str:
    share = (abs(vectors) ** 2).sum(axis=1)
    leading = sorted(i for i in np.argsort(-share)[:8] if share[i] >= 0.1 * share.max())
    *others, last = map(str, leading)
    listed = f"states {', '.join(others)} and {last}" if others else f"state {last}"
    return f"{listed} (counting from 0)"
