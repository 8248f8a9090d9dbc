"""What each status promises, judged in high precision."""

import numpy as np

import riccatix as rx
from support.cases import error_of
from support.exact import BITS, exact_design, exact_residual, stability_margin


def pole_error(found, exact, floor=0):
    """The largest distance from one set to the other, relative to the largest pole."""
    gaps = abs(np.asarray(found)[:, None] - exact)
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) / max(abs(exact).max(), floor)


def design_or_none(kind, data, bits=BITS):
    try:
        x, gain, poles = exact_design(kind, data, bits=bits)
    except ArithmeticError:
        return None
    # The oracle's own rounding can move a pole off the boundary, or bring a mode within reach.
    margin = -poles.real.max() if kind == "care" else 1 - abs(poles).max()
    is_artefact = bits == BITS and not (margin > 1e-15 and abs(x).max() < 1e60)
    return None if is_artefact else (x, gain, poles)


def is_near_the_boundary(kind, poles, eps):
    """Rounding the data moves a double root by the square root of eps."""
    margin = -poles.real.max() / abs(poles).max() if kind == "care" else 1 - abs(poles).max()
    return margin < 10 * eps**0.5


def broken_promise(kind, data, solution, exact, is_clear_cut=False, bits=BITS):
    """None if the status keeps its promise. `exact` is X, K and the poles, or None.

    The data are `is_clear_cut` if no equation within rounding of them has another verdict.
    Others must have no mode that the inputs miss to within rounding.
    """
    status, eps = rx.Status(solution.status), np.finfo(solution.x.dtype).eps
    if status == rx.Status.NOT_CONVERGED:
        return None
    if exact and status >= rx.Status.MARGINAL:
        speaks_of_the_boundary = status in (rx.Status.MARGINAL, rx.Status.NO_SOLUTION)
        if is_clear_cut or not (
            speaks_of_the_boundary and is_near_the_boundary(kind, exact[2], eps)
        ):
            return f"{status.name}, but there is a stabilizing solution"
    if status > rx.Status.MARGINAL:
        return None
    if status == rx.Status.MARGINAL:
        residual = exact_residual(kind, data, solution.x, solution.gain, bits)
        # Where every term is zero, their rounding errors are all of the relative residual.
        vanishes = is_clear_cut and residual.absolute < 100 * eps
        return (
            None if residual.relative < 100 * eps**0.5 or vanishes else "MARGINAL, but no solution"
        )
    if exact is None:
        return f"{status.name}, but there is no stabilizing solution"
    if not (error := error_of(solution.x, exact[0])) <= 100 * max(solution.error, eps):
        return f"{status.name} with an error of {error:.0e}, estimated as {solution.error:.0e}"
    if status == rx.Status.INACCURATE:
        return None
    if not solution.error <= eps**0.5:
        return f"OK with an estimated error of {solution.error:.0e}"
    if not (error := error_of(solution.gain, exact[1])) <= eps**0.5:
        return f"OK with a gain that is off by {error:.0e}"
    if not stability_margin(kind, data, solution.gain, bits) > 0:
        return "OK, but the gain does not stabilize"
    error = pole_error(solution.poles, exact[2], floor=1e-3 * (kind == "dare"))
    return None if error <= (1e-6 if eps < 1e-10 else 1e-3) else f"OK with poles off by {error:.0e}"
