"""What each status promises, judged in high precision."""

import numpy as np
from cases import error_of
from exact import BITS, exact_design, stability_margin

import riccatix as rx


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


def broken_promise(kind, data, solution, exact, is_clear_cut=False, bits=BITS):
    """None if the status keeps its promise. `exact` is X, K and the poles, or None.

    The data are `is_clear_cut` if no equation within rounding of them has another verdict.
    """
    status, eps = rx.Status(solution.status), np.finfo(solution.x.dtype).eps
    if status > rx.Status.MARGINAL:
        is_wrong = exact and is_clear_cut and status != rx.Status.NOT_CONVERGED
        return f"{status.name}, but there is a solution" if is_wrong else None
    if status == rx.Status.MARGINAL:
        if exact and is_clear_cut:
            return "MARGINAL, but the poles are off the boundary"
        # Where every term is zero, their rounding errors are all of the relative residual.
        left_side = getattr(rx, f"{kind}_residual")(solution.x, **data).matrix
        vanishes = is_clear_cut and abs(left_side).max() < 100 * eps
        solves = solution.residual < 100 * eps**0.5 or vanishes or not solution.x.any()
        return None if solves else "MARGINAL, but no solution"
    if exact is None:
        return f"{status.name}, but there is no stabilizing solution"
    if not (error := error_of(solution.x, exact[0])) <= 100 * max(solution.error, eps):
        return f"{status.name} with an error of {error:.0e}, estimated as {solution.error:.0e}"
    if status == rx.Status.INACCURATE:
        return None
    if not solution.error <= eps**0.5:
        return f"OK with an estimated error of {solution.error:.0e}"
    if not stability_margin(kind, data, solution.gain, bits) > 0:
        return "OK, but the gain does not stabilize"
    error = pole_error(solution.poles, exact[2], floor=1e-3 * (kind == "dare"))
    return None if error <= (1e-6 if eps < 1e-10 else 1e-3) else f"OK with poles off by {error:.0e}"
