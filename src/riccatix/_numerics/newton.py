"""The check and the refinement: Newton's method in Kleinman's form.

The gain is an iterate of its own. Each step finds the cost X of the present gain, which
proves that gain stabilizing, and then the gain of that X before X is rounded.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backends import Backend
from .._backends.base import tree_map
from .._equation import Array, Equation, Options
from .._status import INACCURATE, MARGINAL, NOT_CONVERGED, OK
from .compensated import Twofold, rounded, two_sum
from .lyapunov import cayley_shift, solve_lyapunov
from .matrix import (
    adjoint,
    choose,
    congruence,
    epsilon,
    hermitian_part,
    norm,
    per_member,
    ratio,
    squared_stretch,
)
from .residual import Evaluation, closed_loop, evaluate, seen_by_inputs, terms_size
from .scaling import Scaled

# On the stability boundary a step gains one binary digit, or less.
MAX_STEPS = 100


class Iterate(NamedTuple):
    x: Array
    gain: Array
    error: Array


class _State(NamedTuple):
    trial: Iterate
    gain_low: Array
    #: What to return, and with which status, if the iteration stops now.
    kept: Iterate
    status: Array
    first_growth: Array
    growth: Array
    stalls: Array


class _Step(NamedTuple):
    x: Array
    gain_change: Array
    stable: Array
    growth: Array
    #: The relative size of this correction, and a bound on that of the next.
    size: Array
    next_size: Array
    #: About how wrong the correction itself is. It can be small by chance, but X no better.
    blur: Array
    #: Whether the new gain is so near the old one that it must stabilize as well.
    safe: Array
    solves: Array
    is_noise: Array


def refine(
    lib: Backend, scaled: Scaled, x: Array, k: Array, options: Options
) -> tuple[Iterate, Array]:
    """Verify and improve a first X and its gain. Returns the result and its status."""
    xp = lib.xp
    eps = epsilon(lib, x)
    goal = eps if options.refine else eps**0.5 / 8
    shift = None
    if not scaled.equation.discrete:
        loop = _reduced(scaled, closed_loop(scaled.equation, k))
        shift = cayley_shift(lib, loop, options.stabilizing)

    def advance(fixed: tuple[Scaled, Array], state: _State) -> tuple[_State, Array]:
        old = state.trial
        step = _newton_step(lib, *fixed, old, state.gain_low, options)
        k, k_low = two_sum(lib, old.gain, state.gain_low + step.gain_change)

        # Near a boundary solution the poles keep sliding, however small the steps are.
        steady = step.growth < 1.2 * state.growth
        first_growth = xp.where(state.growth == 0, step.growth, state.first_growth)
        stalled = steady & (step.size > 0.9 * old.error) & (step.size < 0.01)
        stalls = state.stalls + xp.astype(stalled, state.stalls.dtype)

        predicted = step.safe & (step.next_size <= goal)
        vanishes = steady & step.is_noise & ~(step.size < 0.01)
        # Rounding errors grow with about the square of `growth`. Among them one step can be
        # small by chance, so then it takes two in a row.
        confirmed = (step.growth * eps**0.5 < 0.1) | (old.error <= 4 * goal)
        settled = steady & confirmed & (step.size <= 2 * goal)
        finished = predicted | vanishes | settled | (stalls >= 2)
        error = xp.where(stalled, xp.maximum(step.size, old.error), step.size)
        error = xp.where(vanishes, 0.0, xp.where(predicted, step.next_size, error))
        new = Iterate(xp.where(per_member(vanishes), 0.0, step.x), k, error)

        slid = (step.growth > 2 * first_growth) & (step.solves | (old.error <= eps**0.5))
        status = xp.where(slid, MARGINAL, xp.full_like(state.status, NOT_CONVERGED))
        blurred = new._replace(error=xp.where(vanishes, 0.0, xp.maximum(error, step.blur)))
        accuracy = xp.where(blurred.error <= eps**0.5, OK, xp.full_like(status, INACCURATE))
        status = xp.where(finished, accuracy, status)
        kept = choose(lib, finished, blurred, old._replace(error=2 * old.error))
        kept, status = choose(lib, step.stable, (kept, status), (state.kept, state.status))
        state = _State(new, k_low, kept, status, first_growth, step.growth, stalls)
        return state, finished | ~step.stable

    zero = xp.zeros_like(xp.abs(x[..., 0, 0]))
    start = Iterate(x, k, zero + xp.inf)
    count = xp.zeros_like(zero, dtype=xp.int32)
    state = _State(start, xp.zeros_like(k), start, count + NOT_CONVERGED, zero, zero, count)
    lost = ~xp.isfinite(lib.squared_norm(k))
    state = lib.iterate(advance, (scaled, shift), state, MAX_STEPS, lost)
    return state.kept._replace(error=state.kept.error + eps / 2), state.status


def _newton_step(
    lib: Backend, scaled: Scaled, shift: Array, old: Iterate, gain_low: Array, options: Options
) -> _Step:
    xp = lib.xp
    equation = scaled.equation
    eps = epsilon(lib, old.x)
    found, loop = _evaluate(lib, scaled, old, gain_low, options.refine)
    reduced_loop = _reduced(scaled, loop)

    # Errors are reported in the user's units. `reach` bounds how they grow on the way there.
    units = scaled.scales.rows / xp.max(scaled.scales.rows, axis=-2, keepdims=True)
    reach = 1.0 if equation.e is None else squared_stretch(lib, scaled.e_inverse * units.mT)

    def user_norm(matrix: Array) -> Array:
        return norm(lib, matrix * units * units.mT)

    smith = solve_lyapunov(
        lib,
        reduced_loop,
        found.residual,
        shift=shift,
        stabilizing=options.stabilizing,
        tolerance=eps / 8 * user_norm(old.x) / reach,
    )
    change = hermitian_part(lib, congruence(lib, smith.x, scaled.e_inverse))
    x = old.x + change

    seen, weight = seen_by_inputs(lib, equation, change), found.weight
    if equation.discrete:
        seen, weight = seen @ loop, weight + seen @ equation.actuation
    elif equation.e is not None:
        seen = seen @ equation.e
    defect = found.defect + seen
    gain_change = lib.inverse(weight) @ defect

    # The next residual is (change of gain)' W (change of gain), plus the errors of this solve
    # and of the residual itself, in which E'XE may be all that is left of a far larger X.
    amplification = smith.growth * smith.lift
    moved = norm(lib, gain_change)
    pushed = moved if equation.g is None else moved * norm(lib, equation.g)
    left_over = amplification * pushed * norm(lib, defect)
    inexact, reduced_size = eps * _cancellation(lib, scaled, loop, reduced_loop), norm(lib, smith.x)
    left_over = left_over + (smith.truncation + inexact * smith.growth) * reduced_size
    x_size, user_size, change_size = norm(lib, x), user_norm(x), norm(lib, change)
    e_size = 1.0 if equation.e is None else lib.squared_norm(equation.e)
    left_over = left_over + 32 * eps**2 * smith.growth * x_size * e_size
    size = xp.maximum(ratio(lib, change_size, x_size), ratio(lib, user_norm(change), user_size))
    next_size = ratio(lib, left_over * reach, user_size)
    if not options.refine:
        # A plain residual is mostly rounding noise, and so is the correction made from it.
        next_size = next_size + size

    loop_change = moved * norm(lib, _reduced(scaled, equation.actuation))
    if equation.discrete:
        loop_change = loop_change * (norm(lib, reduced_loop) + loop_change)
    terms = terms_size(lib, equation.q, found.linear, found.quadratic)
    # Q and S can cancel exactly. X is zero then, and no relative step ever gets small.
    cap = eps**-0.25
    noise = 256 * eps**2 * terms * smith.lift * xp.where(smith.growth < cap, smith.growth, cap)
    return _Step(
        x,
        gain_change,
        stable=smith.stable & xp.isfinite(moved + x_size),
        growth=smith.growth,
        size=size,
        next_size=next_size,
        blur=ratio(lib, inexact * reduced_size * reach, user_size),
        safe=amplification * loop_change <= 0.01,
        solves=norm(lib, found.residual) <= 1e3 * eps * terms,
        is_noise=(x_size + change_size <= noise) & (equation.s is not None),
    )


def _evaluate(
    lib: Backend, scaled: Scaled, old: Iterate, gain_low: Array, precise: bool
) -> tuple[Evaluation, Array]:
    equation, x, k = scaled.equation, old.x, old.gain
    if precise:
        lows = scaled.low or Equation(equation.discrete, None)
        equation = tree_map(lambda high, low: Twofold(lib, high, low), equation, lows)
        x, k = Twofold(lib, x), Twofold(lib, k, gain_low)
    found = evaluate(lib, equation, x, k)
    # The part that is not Hermitian can be far larger, so it must go before rounding.
    twice = rounded(found.residual + adjoint(lib, found.residual))
    found = tree_map(rounded, found)._replace(residual=twice * 0.5)
    return found, rounded(closed_loop(equation, k))


def _reduced(scaled: Scaled, matrix: Array) -> Array:
    return matrix if scaled.e_inverse is None else scaled.e_inverse @ matrix


def _cancellation(lib: Backend, scaled: Scaled, loop: Array, reduced_loop: Array) -> Array:
    """How much dividing out E magnifies the rounding errors of the closed loop."""
    if scaled.e_inverse is None:
        return 1.0
    bound = norm(lib, scaled.e_inverse) * norm(lib, loop)
    return 1 + ratio(lib, bound, norm(lib, reduced_loop))
