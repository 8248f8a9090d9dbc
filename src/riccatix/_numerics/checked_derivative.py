"""Computes a derivative of any order, estimates its error, and returns NaN if that is too large.

A derivative can be no more accurate than X and K, and an ill-conditioned equation magnifies their
errors. So if the arithmetic has more digits than the data, X and K are refined first. The error is
estimated as in trial.py. A seed is a tangent of the data, or a cotangent of the results.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import compress
from operator import add, or_
from typing import Any

from .._backends import Backend
from .._backends.dtypes import is_single
from .._backends.trees import tree_map
from .._constants import DERIVATIVE_GOAL, DERIVATIVE_LIMIT, SINGLE_DERIVATIVE_GOAL, TRIAL_CHANGE
from .._equation import Cotangents, Equation, Matrices, Point, Seed
from .._operation import Task
from .._typing import Array, Arrays, present
from .arithmetic import Arithmetic, refined_point
from .compensated import normalized
from .copies import Copies, find_copies, is_repeated, pole_sizes
from .derivative import derivative, with_placeholders
from .matrix import (
    epsilon,
    expand,
    hermitian_part,
    is_finite,
    largest,
    masked,
    norm,
    per_member,
    scattered,
    trace,
    widened,
    working_eps,
)
from .pole_derivative import from_parts, pole_derivative
from .residual import gain
from .scaling import Scaled, Scales, in_units, nearest_power, scale
from .trial import relative_error, with_trial


def derivative_goal(dtype: str) -> float:
    return SINGLE_DERIVATIVE_GOAL if is_single(dtype) else DERIVATIVE_GOAL


def differentiate(
    lib: Backend,
    task: Task,
    given: Equation,
    point: Point,
    seeds: Sequence[Seed],
    arithmetic: Arithmetic,
) -> list[Array]:
    """Returns the derivative's results, and last their estimated relative error.

    All arrays have one batch shape. `seeds` is as for `derivative` in derivative.py.
    """
    xp, dtype = lib.xp, lib.dtype_name(given.a)
    eps = epsilon(lib, given.a)
    given, point, seeds = widened(lib, (given, point, seeds))
    has_derivative = xp.isfinite(point.member_error())
    if task.of_poles:
        copies = find_copies(lib, from_parts(lib, point.x), task.discrete, eps)
        seeds = tuple(_without_masked_poles(lib, seed, copies) for seed in seeds)
    wanted, is_zero = wanted_and_zero(lib, seeds, has_derivative)
    point, seeds = tree_map(partial(masked, lib, wanted), (point, seeds))

    equation = expand(lib, with_placeholders(lib, given, wanted, task.options.stabilizing))
    if task.of_poles and given.is_linear:
        # Q does not move the poles of a Lyapunov equation. In the pencil it would only couple them
        # to their mirror images.
        equation = replace(equation, q=xp.zeros_like(equation.q))
    scaled = scale(lib, equation)
    units, seeds = zip(*(_scaled(lib, task, given, scaled.scales, c) for c in seeds), strict=True)
    if task.of_poles:
        found, sizes = _of_poles(lib, task, scaled.equation, point, copies, seeds, arithmetic)
    else:
        refines = arithmetic.is_wide or is_single(dtype) or not task.options.refine
        found, sizes = _of_solution(lib, task, scaled, point, seeds, arithmetic, refines)
    of_data = _sizes(lib, scaled.equation.matrices)
    errors = relative_error(lib, found, seeds, of_data, sizes, eps / derivative_goal(dtype))
    is_right = per_member(wanted) & (errors <= DERIVATIVE_LIMIT)
    if task.of_poles and not task.is_adjoint:
        # No more digits would tell these poles from their neighbours.
        errors = xp.where(copies.gaps.mT > 0, errors, 0.0)

    results = found[0]
    for unit in units:
        results = tree_map(partial(xp.multiply, per_member(unit)), results)
    results = [
        lib.convert(masked(lib, ~is_zero, xp.where(is_right, matrix, xp.nan)), dtype)
        for matrix in _in_user_units(lib, task, given, scaled.scales, results)
    ]
    error = xp.where(wanted, xp.sum(errors, axis=(-2, -1)), 0.0)
    return [*results, lib.convert(error, "float32" if is_single(dtype) else "float64")]


def wanted_and_zero(
    lib: Backend, seeds: Sequence[Arrays], has_derivative: Array
) -> tuple[Array, Array]:
    """Returns which members need their derivative computed, and which get an exact zero.

    A loss that masks a member out sends it a zero seed. If the member failed, that seed may also be
    0 * NaN, which is NaN. Both cases give a zero. The remaining members get NaN.
    """
    xp = lib.xp
    wanted, is_zero = has_derivative, xp.zeros_like(has_derivative)
    for seed in seeds:
        finite = is_finite(lib, *seed)
        moves = reduce(or_, (xp.any(xp.abs(m) > 0, axis=(-2, -1)) for m in seed if m is not None))
        wanted, is_zero = wanted & finite & moves, is_zero | (~moves & (finite | ~has_derivative))
    return wanted, is_zero


def _without_masked_poles(lib: Backend, seed: Seed, copies: Copies) -> Seed:
    """Sets NaN cotangents of poles that are not simple to zero, as for a failed member."""
    if isinstance(seed, Matrices):
        return seed
    xp, in_poles = lib.xp, present(seed.x)
    is_simple = (copies.gaps > 0) & ~is_repeated(lib, copies.marks)
    return Cotangents(xp.where(xp.isnan(in_poles) & ~is_simple.mT, 0.0, in_poles))


def _of_solution(
    lib: Backend,
    task: Task,
    scaled: Scaled,
    point: Point,
    seeds: Sequence[Seed],
    arithmetic: Arithmetic,
    refines: bool,
) -> tuple[tuple[Arrays, Arrays], Arrays]:
    """For X and K: returns the results and their trial, and the norms of X and K.

    The trial moves X and K by a few times their error.
    """

    def moved(x: Array, k: Array, amount: Array) -> tuple[Array, Array]:
        x, k = scattered(lib, x, amount), scattered(lib, k, amount, seed=1)
        return normalized(hermitian_part(lib, x)), k

    def attempt(fixed: tuple[Any, ...], is_trial: Array) -> Arrays:
        equation, x, k, seeds, error = fixed
        rounding = is_trial * TRIAL_CHANGE * working_eps(lib, x)
        x, k = moved(x, k, is_trial * TRIAL_CHANGE * error)
        if refines:
            x, k = moved(*refined_point(lib, equation, x, k, arithmetic.solve), rounding)
        if not arithmetic.solves_exactly:
            # Moving a small gain hardly changes the closed loop, and the trial's Lyapunov solve
            # would then repeat the same rounding errors. So A is moved too.
            equation = replace(equation, a=scattered(lib, equation.a, rounding))
        return derivative(lib, equation, x, k, seeds, arithmetic.solve)

    x, error = scaled.scaled_x(point.x), point.member_error()
    k = None if point.gain is None else scaled.scaled_gain(point.gain)
    equation, promoted_x, promoted_k, seeds = tree_map(
        arithmetic.promote, (scaled.equation, x, k, seeds)
    )
    fixed = (
        equation,
        promoted_x,
        gain(lib, equation, promoted_x) if k is None else promoted_k,
        seeds,
        error,
    )
    like = _results_like(task, scaled.equation, x, k)
    return with_trial(lib, attempt, fixed, like, lib.xp.ones_like(error)), _sizes(lib, (x, k))


def _of_poles(
    lib: Backend,
    task: Task,
    equation: Equation,
    point: Point,
    copies: Copies,
    seeds: Sequence[Seed],
    arithmetic: Arithmetic,
) -> tuple[tuple[Arrays, Arrays], Arrays]:
    """For the poles: returns the results and their trial, and the poles' sizes.

    The trial moves the data by a few roundings.
    """

    def attempt(fixed: tuple[Any, ...], is_trial: Array) -> Arrays:
        equation, poles, copies, seeds = fixed
        amount = is_trial * TRIAL_CHANGE * epsilon(lib, is_trial)
        equation = equation.map(lambda matrix: scattered(lib, matrix, amount))
        return pole_derivative(lib, equation, poles, copies, seeds, by_newton=arithmetic.is_wide)

    poles, ones = from_parts(lib, point.x), lib.xp.ones_like(point.member_error())
    like = _results_like(task, equation, point.x, None)
    found = with_trial(lib, attempt, (equation, poles, copies, seeds), like, ones)
    return found, (pole_sizes(lib, poles, task.discrete)[..., None], None)


def _results_like(task: Task, equation: Equation, x: Array, k: Array | None) -> Arrays:
    """Arrays with the shapes of the results, and None for the results that are absent."""
    if not task.is_adjoint:
        return x, k
    pairs = zip(equation.matrices, task.needs_gradient, strict=True)
    return [matrix if needed else None for matrix, needed in pairs]


def _scaled(
    lib: Backend, task: Task, given: Equation, scales: Scales, seed: Seed
) -> tuple[Array, Seed]:
    """Converts a seed to the scaled units.

    Returns a power of two near its size, and the seed divided by that.
    """
    if isinstance(seed, Matrices):
        seed = in_units(_expanded(lib, given, seed), scales)
    elif not task.of_poles:
        # X is Hermitian, so only that part of a gradient in it counts.
        x, k = _like_solution(scales, *seed)
        seed = Cotangents(x if x is None else hermitian_part(lib, x), k)
    unit = nearest_power(lib, reduce(add, (largest(lib, m) for m in seed if m is not None)))
    return unit, tree_map(lambda matrix: matrix / per_member(unit), seed)


def _expanded(lib: Backend, equation: Equation, change: Matrices) -> Matrices:
    """A tangent of the data with scalar weights written out, and with Hermitian weights."""
    found = equation.with_matrices(change)
    whole = expand(lib, replace(found, a=equation.a, b=equation.b, g=equation.g))
    g = None if found.g is None else expand(lib, Equation(False, equation.a, g=found.g)).g
    r = None if found.r is None else whole.r
    return Matrices(a=found.a, b=found.b, q=whole.q, r=r, e=whole.e, s=found.s, g=g)


def _like_solution(scales: Scales, x: Array | None, k: Array | None) -> Arrays:
    """The same factors unscale the tangents of X and K and scale their cotangents."""
    rows, states, inputs = scales
    return None if x is None else x * rows * rows.mT, None if k is None else k * inputs / states.mT


def _in_user_units(
    lib: Backend, task: Task, given: Equation, scales: Scales, results: Arrays
) -> list[Array]:
    """Unscales the results. For an operand that is a scalar weight, the gradient is a trace."""
    if not task.is_adjoint:
        results = results if task.of_poles else _like_solution(scales, *results)
        return [matrix for matrix in results if matrix is not None]
    pairs = zip(given.matrices, in_units(results, scales), strict=True)
    return [
        present(whole) if present(own).shape == present(whole).shape else trace(lib, present(whole))
        for own, whole in compress(pairs, task.needs_gradient)
    ]


def _sizes(lib: Backend, matrices: Arrays) -> Arrays:
    """The norm of each matrix, or 1 where the matrix is zero."""
    norms = (None if m is None else per_member(norm(lib, m)) for m in matrices)
    return [size if size is None else lib.xp.where(size > 0, size, 1.0) for size in norms]
