"""Checks and refines a solution by Newton's method, in Kleinman's form.

Each step solves a Lyapunov equation for the cost X of the present gain, which also proves that this
gain stabilizes. It then updates the gain from that X, before X is rounded. For a Lyapunov equation,
this is iterative refinement.

Kleinman (1968), doi:10.1109/TAC.1968.1098829; Hewer (1971), doi:10.1109/TAC.1971.1099755. The
numbered bounds are derived in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import (
    MARGINAL,
    MARGINAL_LENGTH,
    MAX_CONTRACTION,
    MAX_STALLS,
    MAX_STEPS,
    NOT_CONVERGED,
    OK,
    RESIDUAL_ROUNDING,
    SOLVING_RESIDUAL,
    TYPICAL_ROUNDING,
    ZERO_NOISE,
)
from .._equation import Equation, Options
from .._typing import Array
from . import rules
from .compensated import rounded, two_sum, twofold
from .gain import XError, follow, gain_goal, judge_gain
from .matrix import (
    adjoint,
    choose,
    congruence,
    epsilon,
    hermitian_part,
    masked,
    norm,
    ratio,
    squared_stretch,
)
from .residual import Evaluation, closed_loop, evaluate, residual_terms, terms_size
from .rules import History, NewtonStep
from .scaling import Scaled, balancing_scales, in_states
from .smith import Smith, cayley_shift, solve_by_smith


class Refined(NamedTuple):
    """The result of Newton's method, in scaled units. Its status has not yet passed the gate."""

    x: Array
    gain: Array
    error: Array
    #: These three come from the last step. `NewtonStep` explains them.
    gain_error: Array
    drift: Array
    drift_rate: Array
    status: Array


class Refinement(NamedTuple):
    """Internal settings of the refinement, besides the user's options."""

    #: True for a Lyapunov equation, for which Newton's method cannot meet a double root.
    linear: bool = False
    #: A Lyapunov solver to use in place of Smith's iteration, called as `solve(factors, right)`.
    solve: Callable[[Any, Array], Smith] | None = None
    #: Whether residuals are computed in extended precision. Data converted from single do not need
    #: it.
    precise: bool = True


class Magnitudes(NamedTuple):
    """The norms that bound the rounding errors of a closed loop and of a residual."""

    a: Array
    b: Array
    q: Array
    s: Array
    e: Array
    e_inverse: Array
    reduced_a: Array
    reduced_b: Array

    @staticmethod
    def of(lib: Backend, scaled: Scaled) -> Magnitudes:
        equation, reduced = scaled.equation, scaled.reduced
        a, b, q = (norm(lib, m) for m in (equation.a, equation.actuation, equation.q))
        s = 0 * q if equation.s is None else norm(lib, equation.s)
        if equation.e is None or scaled.e_inverse is None:
            ones = lib.xp.ones_like(a)
            return Magnitudes(a, b, q, s, ones, ones, a, b)
        e, e_inverse, reduced_a = (norm(lib, m) for m in (equation.e, scaled.e_inverse, reduced.a))
        reduced_b = norm(lib, reduced.actuation) * (1.0 if equation.g is None else e)
        return Magnitudes(a, b, q, s, e, e_inverse, reduced_a, reduced_b)

    def loop_terms(self, gain_size: Array) -> Array:
        """|A| + |B| |K|: the size of the closed loop before its terms cancel."""
        return self.a + self.b * gain_size

    def linear_terms(self, gain_size: Array, discrete: bool) -> Array:
        """The size of the closed loop's Lyapunov operator before its terms cancel."""
        loop = self.loop_terms(gain_size)
        return loop * loop + self.e * self.e if discrete else loop * self.e


class _Fixed(NamedTuple):
    scaled: Scaled
    sizes: Magnitudes
    shift: Array | None
    factors: Any
    regularized_start: Array


class _State(NamedTuple):
    x: Array
    gain: Array
    before: History
    #: What to return if the iteration stops now.
    kept: Refined
    #: True if the iteration ended only because its steps were small, and no bound confirmed that.
    unpredicted: Array


def refine(
    lib: Backend,
    scaled: Scaled,
    start: tuple[Array, Array],
    options: Options,
    refinement: Refinement,
    factors: Any = None,
    regularized_start: Array | bool = False,
) -> Refined:
    """Checks and improves a first X and its gain.

    `regularized_start` marks the members whose start solves a regularized equation, and so has no
    pole near the boundary.
    """
    xp, (x, k) = lib.xp, start
    eps = epsilon(lib, x)
    goal = eps if options.refine else eps**0.5 / 8
    shift = None
    if not scaled.equation.discrete and refinement.solve is None:
        loop = scaled.divided_by_e(closed_loop(scaled.equation, k))
        shift = cayley_shift(lib, loop, options.stabilizing)

    def advance(fixed: _Fixed, state: _State) -> tuple[_State, Array]:
        step, x, k = _newton_step(lib, fixed, state, options, refinement, goal)
        old = state.before
        stalled, predicted = rules.is_stalled(step, old, goal), rules.is_predicted(step, goal)
        is_zero = rules.vanishes(step, old)
        approached = (old.growth > 0) & ~rules.is_steady(step, old)
        before = old._replace(
            stalls=old.stalls + xp.astype(stalled, xp.int32),
            approaches=old.approaches + xp.astype(approached, xp.int32),
        )
        ends = predicted | is_zero | rules.is_settled(step, before, goal, eps)
        ends = ends | (before.stalls >= MAX_STALLS)
        finished = ends & ~rules.may_be_double_root(step, before, fixed.regularized_start)
        finished = finished & (step.contraction <= MAX_CONTRACTION)
        for_gain = finished & rules.needs_better_gain(step, old, gain_goal(lib, x, options))
        error = xp.where(stalled, xp.maximum(step.size, old.error), step.size)
        error = xp.where(predicted, step.next_size, error)

        # An unfinished member keeps the iterate whose gain this step proved stabilizing.
        failing = xp.full_like(before.stalls, NOT_CONVERGED)
        of_gain = step.gain_error, step.drift, step.drift_rate
        status = xp.where(rules.is_marginal(step, before, eps), MARGINAL, failing)
        unfinished = Refined(state.x, state.gain.high, 2 * old.error, *of_gain, status)
        final_error = xp.where(is_zero, 0.0, xp.maximum(error, step.rounding_bound))
        final = Refined(masked(lib, ~is_zero, x), k.high, final_error, *of_gain, 0 * status + OK)
        kept = choose(lib, step.stable, choose(lib, finished, final, unfinished), state.kept)
        gain_steps = old.gain_steps + xp.astype(for_gain, xp.int32)
        before = before._replace(
            error=error, noise=step.next_noise, gain_steps=gain_steps, growth=step.growth
        )
        unpredicted = step.stable & finished & ~(predicted | is_zero) & step.may_be_noisy
        stops = (ends & ~for_gain) | ~step.stable
        if refinement.linear:
            stops = stops | rules.diverges(step, old)
        return _State(x, k, before, kept, unpredicted), stops

    zero = xp.zeros_like(xp.abs(x[..., 0, 0]))
    count = xp.zeros_like(zero, dtype=xp.int32)
    nothing = Refined(x, k, zero + xp.inf, zero, zero, zero, count + NOT_CONVERGED)
    history = History(zero + xp.inf, zero, count, zero, count, count)
    state = _State(x, twofold(k, xp.zeros_like(k)), history, nothing, count != 0)
    fixed = _Fixed(
        scaled, Magnitudes.of(lib, scaled), shift, factors, (count == 0) & regularized_start
    )
    lost = ~xp.isfinite(norm(lib, k) + norm(lib, x))
    state = lib.iterate(advance, fixed, state, MAX_STEPS, lost)
    with_noise = partial(_with_noise, lib, options, refinement)
    return lib.iterate(with_noise, fixed, state.kept, 1, ~state.unpredicted)


def _with_noise(
    lib: Backend, options: Options, refinement: Refinement, fixed: _Fixed, found: Refined
) -> tuple[Refined, Array]:
    """Raises the error estimate to the effect that typical rounding errors have on X.

    Rounding can make a residual exactly zero, so small steps alone do not prove a small error.
    """
    xp, scaled = lib.xp, fixed.scaled
    rounding = TYPICAL_ROUNDING * epsilon(lib, found.x) ** (2 if refinement.precise else 1)
    noise = rounding * residual_terms(lib, scaled.equation, found.x, found.gain)
    loop = scaled.divided_by_e(closed_loop(scaled.equation, found.gain))
    # A huge gain on one state makes the powers large without making their relative errors large, so
    # the loop is balanced first. The kernel uses extended precision instead.
    scales = (
        xp.ones_like(xp.abs(loop[..., :1]))
        if refinement.solve
        else balancing_scales(lib, xp.abs(loop))
    )
    loop, outer = in_states(loop, scales), scales * scales.mT
    endless = xp.full_like(found.error, xp.inf)
    smith = _correction(lib, options, refinement, fixed, loop, noise * outer, endless)
    change, units = congruence(lib, smith.x / outer, scaled.e_inverse), scaled.relative_units(lib)
    effect = ratio(lib, *(norm(lib, m * units * units.mT) for m in (change, found.x)))
    error = xp.maximum(found.error, effect * _noise_factor(smith, refinement))
    return found._replace(error=error), xp.ones_like(smith.stable)


def _noise_factor(smith: Smith, refinement: Refinement) -> Array | float:
    """The factor by which the errors of Smith's powers magnify the residual's rounding errors.

    Rounding X leaves a residual of eps times its terms, and the powers add eps times `peak` of
    that. This matters only beside a precise residual, whose own errors are of order eps squared.
    """
    return smith.peak if refinement.precise else 1.0


def _correction(
    lib: Backend,
    options: Options,
    refinement: Refinement,
    fixed: _Fixed,
    loop: Array,
    right: Array,
    tolerance: Array,
) -> Smith:
    """The solution of the closed loop's Lyapunov equation, with E divided out."""
    if refinement.solve:
        return refinement.solve(fixed.factors, right)
    return solve_by_smith(
        lib, loop, right, shift=fixed.shift, stabilizing=options.stabilizing, tolerance=tolerance
    )


def _newton_step(
    lib: Backend, fixed: _Fixed, old: _State, options: Options, refinement: Refinement, goal: float
) -> tuple[NewtonStep, Array, Array]:
    """Takes one step. Returns what the step found, the new X and the new gain."""
    xp, (scaled, sizes, shift, _, _) = lib.xp, fixed
    equation, eps = scaled.equation, epsilon(lib, old.x)
    found, loop = _evaluate(lib, scaled, old, refinement.precise)
    reduced_loop = scaled.divided_by_e(loop)

    # Errors are reported in the user's units. Unscaling magnifies them by at most
    # `unscaling_bound`.
    units = scaled.relative_units(lib)
    e_inverse = scaled.e_inverse
    unscaling_bound = 1.0 if e_inverse is None else squared_stretch(lib, e_inverse * units.mT)

    def user_norm(matrix: Array) -> Array:
        return norm(lib, matrix * units * units.mT)

    # The correction solves the closed loop's Lyapunov equation, with the residual as its right
    # side. A step that is taken for the gain's sake sums the whole series, since the gain depends
    # on digits beyond those of X.
    tolerance = xp.where(
        old.before.gain_steps > 0, 0.0, goal / 8 * user_norm(old.x) / unscaling_bound
    )
    smith = _correction(lib, options, refinement, fixed, reduced_loop, found.residual, tolerance)
    change = hermitian_part(lib, congruence(lib, smith.x, scaled.e_inverse))
    x = old.x + change

    moved = follow(lib, equation, found, change, loop)
    k = twofold(*two_sum(lib, old.gain.high, old.gain.low + moved.change))

    x_size, user_size, change_size = norm(lib, x), user_norm(x), norm(lib, change)
    gain_step, gain_size, loop_size = (
        norm(lib, m) for m in (moved.change, old.gain.high, reduced_loop)
    )
    residual_size = norm(lib, found.residual)
    terms = terms_size(lib, equation.q, found.linear, found.quadratic)
    size = xp.maximum(ratio(lib, change_size, x_size), ratio(lib, user_norm(change), user_size))

    # Bound 2: the next residual is (change of gain)' W (change of gain), plus rounding errors.
    residual_eps = RESIDUAL_ROUNDING * (eps**2 if refinement.precise else eps)
    noise = residual_eps * (terms + x_size * sizes.linear_terms(gain_size, equation.discrete))
    quadratic = gain_step * (1.0 if equation.g is None else sizes.b) * norm(lib, moved.defect)
    rounding = noise + eps * smith.peak * residual_size
    cancellation = 1 + ratio(lib, sizes.e_inverse * sizes.loop_terms(gain_size), loop_size)
    loop_rounding, reduced_size = eps * cancellation, norm(lib, smith.x)
    if not equation.discrete:
        rounding = rounding + loop_rounding * loop_size * reduced_size
    solve_error = (smith.truncation + loop_rounding * smith.growth) * reduced_size

    # Bound 3.
    loop_change = gain_step * sizes.reduced_b
    drift_rate = smith.amplification * (loop_size + loop_change if equation.discrete else 1.0)
    growth_cap = eps**-0.25
    capped_growth = xp.where(smith.growth < growth_cap, smith.growth, growth_cap)
    zero_noise = ZERO_NOISE * residual_eps * sizes.q * smith.transform_norm * capped_growth
    # The slowest pole's time constant, in units of the Hamiltonian's fastest one.
    horizon = smith.length
    if shift is not None:
        horizon = horizon * _speed(lib, equation, sizes, norm(lib, moved.inverted)) / xp.abs(shift)
    x_noise = smith.amplification * rounding + solve_error
    x_error = smith.amplification * quadratic + x_noise
    gain_error = contraction = xp.zeros_like(size)
    if not refinement.linear:
        p = sizes.reduced_a + sizes.reduced_b * norm(lib, k.high) if equation.discrete else 1.0
        seen = (sizes.reduced_b if equation.g is None else sizes.e_inverse) * p
        of_x = XError(seen * x_error, seen * smith.truncation * reduced_size)
        precision, allowed = residual_eps + eps * size, gain_goal(lib, x, options)
        gain_error, contraction = judge_gain(
            lib, scaled, (x, k.high), of_x, moved, precision, allowed
        )
    is_noise = (x_size + change_size <= zero_noise) & (equation.s is not None)
    by_noise = smith.amplification * noise * _noise_factor(smith, refinement) * unscaling_bound
    step = NewtonStep(
        stable=smith.stable & xp.isfinite(gain_step + x_size),
        solves=residual_size <= SOLVING_RESIDUAL * eps * terms,
        is_noise=is_noise,
        is_critical=(horizon * residual_eps**0.5 >= 1) & (not refinement.linear),
        growth=smith.growth,
        is_slow=smith.length * eps**0.5 >= MARGINAL_LENGTH,
        size=size,
        next_size=ratio(lib, x_error * unscaling_bound, user_size),
        next_noise=ratio(lib, x_noise * unscaling_bound, user_size),
        rounding_bound=ratio(lib, loop_rounding * reduced_size * unscaling_bound, user_size),
        # Noise cannot be measured against an X that cancels to exactly zero.
        may_be_noisy=~(is_noise & (x_size == 0)) & (ratio(lib, by_noise, user_size) > goal),
        drift=drift_rate * loop_change,
        drift_rate=drift_rate,
        gain_error=gain_error,
        contraction=contraction,
    )
    return step, x, k


def _speed(lib: Backend, equation: Equation, sizes: Magnitudes, inverse_size: Array) -> Array:
    """An estimate of the norm of the balanced Hamiltonian matrix."""
    b_over_r = sizes.reduced_b * inverse_size
    g_size = sizes.reduced_b if equation.b is None else sizes.reduced_b * b_over_r
    return sizes.reduced_a + lib.xp.sqrt(g_size * sizes.q) + b_over_r * sizes.s


def _evaluate(lib: Backend, scaled: Scaled, old: _State, precise: bool) -> tuple[Evaluation, Array]:
    """Returns the residual with its terms, and the closed loop, at the present X and K."""
    equation, x, k = scaled.equation, old.x, old.gain.high
    if precise:
        equation, x, k = scaled.in_twofold(), twofold(x), old.gain
    found = evaluate(lib, equation, x, k)
    # The skew part can be far larger than the Hermitian part, so it is removed before rounding.
    residual = rounded(found.residual + adjoint(lib, found.residual)) * 0.5
    linear, quadratic = tuple(map(rounded, found.linear)), rounded(found.quadratic)
    found = found._replace(residual=residual, linear=linear, quadratic=quadratic)
    return found, rounded(closed_loop(equation, k))
