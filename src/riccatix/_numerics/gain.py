"""Updates the gain after a correction of X, and estimates its error (bound 7 of docs/method.md)."""

import math
from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import GAIN_SHARE, MAX_CONTRACTION
from .._equation import Equation, Options
from .._typing import Array
from .compensated import as_precise_as, normalized, rounded
from .matrix import data_eps, epsilon, inverse, norm, ratio, working_eps
from .residual import Evaluation, carried, gain_system, seen_by_inputs
from .scaling import Scaled

# If the contraction is below this, the gain converges quickly enough without extended precision.
QUICK_CONTRACTION = MAX_CONTRACTION / 1000


class GainChange(NamedTuple):
    """The correction of K, and the right side that it solves: W change = defect."""

    change: Array
    defect: Array
    #: W^-1, and the share of the gain's error that survives the step because W^-1 is rounded.
    inverted: Array
    contraction: Array


class XError(NamedTuple):
    """Bounds on B' dX P, where dX is the error of X.

    `whole` is for all of that error, and `truncated` for the part that Smith's series left out.
    """

    whole: Array
    truncated: Array


def gain_goal(lib: Backend, like: Array, options: Options) -> float:
    """The largest estimated error of the gain that OK allows."""
    return GAIN_SHARE * math.sqrt(data_eps(lib, like, options))


def follow(
    lib: Backend, equation: Equation, found: Evaluation, x_change: Array, loop: Array
) -> GainChange:
    """Corrects K for a correction dX: dK = W^-1 (defect + B' dX P).

    P is the closed loop in discrete time, and E in continuous time.
    """
    xp, weight = lib.xp, found.weight
    seen = seen_by_inputs(lib, equation, x_change)
    if equation.discrete:
        seen, weight = seen @ loop, weight + as_precise_as(weight, seen @ equation.actuation)
    elif equation.e is not None:
        seen = seen @ equation.e
    defect = found.defect + as_precise_as(found.defect, seen)

    def divide(weight: Array, defect: Array) -> GainChange:
        inverted = inverse(lib, weight)
        sensitivity = xp.sum(xp.abs(rounded(weight) * rounded(inverted).mT), axis=(-2, -1))
        parts = map(rounded, (inverted @ defect, defect, inverted))
        return GainChange(*parts, working_eps(lib, weight) * sensitivity)  # type: ignore[call-arg]

    moved = divide(rounded(weight), rounded(defect))
    if working_eps(lib, weight) == epsilon(lib, x_change) or not lib.shrinks_loops:
        return moved

    def in_twofold(fixed: tuple[Array, Array], old: GainChange) -> tuple[GainChange, Any]:
        return divide(*map(normalized, fixed)), xp.ones_like(old.contraction, dtype=xp.bool)

    is_done = (moved.contraction <= QUICK_CONTRACTION) | ~xp.isfinite(norm(lib, x_change))
    return lib.iterate(in_twofold, (weight, defect), moved, 1, is_done)


def judge_gain(
    lib: Backend,
    scaled: Scaled,
    point: tuple[Array, Array],
    of_x: XError,
    moved: GainChange,
    precision: Array,
    goal: float,
) -> tuple[Array, Array]:
    """Returns the estimated relative error of the new K, and the contraction.

    `precision` is the relative rounding error of the terms of W and of the defect.
    """
    xp, (x, k), sizes = lib.xp, map(lib.xp.abs, point), scaled.equation.map(lib.xp.abs)
    weight_terms, target_terms = gain_system(lib, sizes, x, carried(sizes, x))
    inverted = xp.abs(moved.inverted)
    contraction = moved.contraction + precision * xp.sum(inverted.mT * weight_terms, axis=(-2, -1))
    noise = precision * scaled.gain_size(lib, inverted @ (target_terms + weight_terms @ k))
    change = scaled.gain_size(lib, moved.change)
    predicted = contraction * change + norm(lib, inverted) * of_x.whole
    observed = change + norm(lib, inverted) * of_x.truncated

    # A gain that cancels to nearly nothing is measured against its terms.
    by_terms = ratio(lib, norm(lib, target_terms), norm(lib, weight_terms))
    by_loop = norm(lib, sizes.a) / norm(lib, sizes.actuation)
    size = scaled.gain_size(lib, k) + goal * xp.where(by_loop < by_terms, by_loop, by_terms)
    return ratio(
        lib, noise + xp.where(predicted < observed, predicted, observed), size
    ), contraction
