"""A derivative with an estimate of its error, from a trial at a nearby point.

Its accuracy is bounded by that of X and K, which ill-conditioned equations magnify. So in
arithmetic that is wider than the data, they are first refined to that arithmetic's digits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import compress
from operator import add
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.dtypes import is_single
from .._backends.trees import tree_map
from .._equation import Equation, Matrices, Options
from .._status import OK
from .._task import ADJOINT, Cotangents, Operands, Point, Task
from .._typing import Array, Arrays, present
from .compensated import normalized, rounded, twofold
from .derivative import Solver, adjoint_of, tangent, with_placeholders
from .matrix import (
    TRIAL_CHANGE,
    choose,
    congruence,
    epsilon,
    expand,
    hermitian_part,
    inverse,
    is_finite,
    largest,
    masked,
    norm,
    per_member,
    ratio,
    scattered,
    widened,
    working_eps,
)
from .newton import Method, refine
from .residual import closed_loop, evaluate, gain
from .rules import SMALL_STEP
from .scaling import Scales, in_units, nearest_power, scale
from .smith import solve_in_twofold
from .solve import lyapunov_guess

# A derivative whose relative error is above this is tried again with more digits. It is sqrt(eps),
# as for an OK, or the last digits of single precision.
DERIVATIVE_GOAL = 1.5e-8
SINGLE_DERIVATIVE_GOAL = 1e-6
# One that stays above this is NaN. An optimizer has no use for more than those five digits.
DERIVATIVE_LIMIT = 1e-5
# One trial can understate the error by about this much.
TRIAL_SLACK = 16
# From the data's last digit, two steps of Newton's method reach that of twice as many.
# Ill-conditioned equations take a few more.
MAX_REFINING_STEPS = 6


class Arithmetic(NamedTuple):
    #: Makes an array an operand.
    lift: Callable[[Array], Array]
    solve: Solver
    #: Whether it has more digits than data in double precision.
    is_wide: bool = False
    #: Whether its solves are right to the last digit, for a loop that was not rounded.
    solves_exactly: bool = False


def derivative_goal(dtype: str) -> float:
    return SINGLE_DERIVATIVE_GOAL if is_single(dtype) else DERIVATIVE_GOAL


def plain_arithmetic(lib: Backend, options: Options) -> Arithmetic:
    return Arithmetic(lambda matrix: matrix, partial(_solve_refined, lib, options.stabilizing))


def twofold_arithmetic(lib: Backend, options: Options) -> Arithmetic:
    def lift(matrix: Array) -> Array:
        return twofold(matrix, lib.xp.zeros_like(matrix))

    return Arithmetic(lift, partial(_solve_twofold, lib, options.stabilizing), is_wide=True)


def differentiate(
    lib: Backend, task: Task, operands: Operands, arithmetic: Arithmetic
) -> list[Array]:
    """The results of a TANGENT or ADJOINT task on one batch shape, and last their error."""
    xp, dtype = lib.xp, lib.dtype_name(operands.equation.a)
    eps, goal = epsilon(lib, operands.equation.a), derivative_goal(dtype)
    given, point, changes = widened(lib, (operands.equation, operands.point, operands.changes))
    error = point.member_error()
    has_derivative = xp.isfinite(error)
    finite, moves = is_finite(lib, *changes), _moves(lib, changes)
    wanted = has_derivative & finite & moves

    def masked_out(matrix: Array) -> Array:
        return masked(lib, wanted, matrix)

    scaled = scale(
        lib, expand(lib, with_placeholders(lib, given, wanted, task.options.stabilizing))
    )
    x = scaled.scaled_x(masked_out(point.x))
    k = None if point.gain is None else scaled.scaled_gain(masked_out(point.gain))
    changes = _scaled_changes(lib, task, given, scaled.scales, tree_map(masked_out, changes))
    unit = nearest_power(lib, reduce(add, (largest(lib, m) for m in changes if m is not None)))
    changes = tree_map(lambda matrix: matrix / per_member(unit), changes)

    sizes = _sizes(lib, (*scaled.equation.matrices, x, k))
    equation, x, k, changes_in = tree_map(arithmetic.lift, (scaled.equation, x, k, changes))
    k = gain(lib, equation, x) if k is None else k
    error = xp.where(wanted, error, 0.0)
    refines = arithmetic.is_wide or is_single(dtype) or not task.options.refine
    point = Point(x, k, error)
    results, trials = _with_trial(lib, task, equation, point, changes_in, arithmetic, refines)
    error = _relative_error(lib, task, results, trials, changes, sizes, eps / goal)
    error = xp.where(wanted, xp.where(error < 1, error, 1.0), 0.0)

    # A member that a loss masks out gets a zero, or NaN from zero times its own NaN.
    is_zero = ~moves & (finite | ~has_derivative)
    results = tree_map(lambda matrix: matrix * per_member(unit), results)
    results = [
        masked(lib, ~is_zero, masked(lib, wanted & (error <= DERIVATIVE_LIMIT), matrix, xp.nan))
        for matrix in _in_user_units(lib, task, given, scaled.scales, results)
    ]
    real = "float32" if is_single(dtype) else "float64"
    return [*(lib.convert(matrix, dtype) for matrix in results), lib.convert(error, real)]


def expand_changes(lib: Backend, equation: Equation, changes: Arrays) -> Matrices:
    """Changes of the matrices as whole matrices, Hermitian where those are."""
    found = equation.with_matrices(changes)
    whole = expand(lib, replace(found, a=equation.a, b=equation.b, g=equation.g))
    g = None if found.g is None else expand(lib, Equation(False, equation.a, g=found.g)).g
    r = None if found.r is None else whole.r
    return Matrices(a=found.a, b=found.b, q=whole.q, r=r, e=whole.e, s=found.s, g=g)


def hermitian_cotangents(lib: Backend, given: Cotangents) -> Cotangents:
    """X is Hermitian, so only that part of a gradient in it counts."""
    return given if given.x is None else given._replace(x=hermitian_part(lib, given.x))


def needed_gradients(lib: Backend, task: Task, given: Equation, gradients: Matrices) -> list[Array]:
    """In the given matrices' shapes. The gradient in a multiple of the identity is a trace."""
    pairs = compress(zip(given.matrices, gradients, strict=True), task.needs_gradient)
    given_and_found = [(present(matrix), present(whole)) for matrix, whole in pairs]
    return [
        whole if matrix.shape[-2:] == whole.shape[-2:] else _trace(lib, whole)
        for matrix, whole in given_and_found
    ]


def _trace(lib: Backend, matrix: Array) -> Array:
    return per_member(lib.xp.sum(lib.xp.linalg.diagonal(matrix), axis=-1))


def _moves(lib: Backend, changes: Sequence[Array]) -> Array:
    """Which members have a change that is neither zero nor NaN."""
    first, *others = (
        lib.xp.any(lib.xp.abs(m) > 0, axis=(-2, -1)) for m in changes if m is not None
    )
    for other in others:
        first = first | other
    return first


def _scaled_changes(
    lib: Backend, task: Task, equation: Equation, scales: Scales, changes: Sequence[Any]
) -> Arrays:
    if task.kind == ADJOINT:
        return hermitian_cotangents(lib, Cotangents(*_like_solution(scales, *changes)))
    return in_units(expand_changes(lib, equation, changes), scales)


def _like_solution(scales: Scales, x: Array, k: Array) -> tuple[Array, Array]:
    """Changes of X and K leave the scaled units as gradients in them enter."""
    rows, states, inputs = scales
    return None if x is None else x * rows * rows.mT, None if k is None else k * inputs / states.mT


def _in_user_units(
    lib: Backend, task: Task, given: Equation, scales: Scales, results: Sequence[Array]
) -> list[Array]:
    if task.kind == ADJOINT:
        return needed_gradients(lib, task, given, in_units(results, scales))
    return [*_like_solution(scales, *results)][: 1 if given.b is None else 2]


def _sizes(lib: Backend, matrices: Arrays) -> list[Any]:
    """Their norms, and 1 for those that are zero."""
    norms = (None if m is None else norm(lib, m) for m in matrices)
    return [size if size is None else lib.xp.where(size > 0, size, 1.0) for size in norms]


def _refined_point(
    lib: Backend, equation: Equation, x: Array, k: Array, solve: Solver
) -> tuple[Array, Array]:
    """X and K after Newton's steps in this arithmetic. They stay as they are where that fails."""
    eps = working_eps(lib, x)

    def step(equation: Equation, state: tuple[Array, ...]) -> tuple[Any, Array]:
        x, k, before = state
        right = normalized(hermitian_part(lib, evaluate(lib, equation, x, k).residual))
        loop = normalized(closed_loop(equation, k))
        change = solve(Equation(equation.discrete, loop, q=right, e=equation.e))
        x = normalized(x + change)
        size = ratio(lib, norm(lib, rounded(change)), norm(lib, rounded(x))) + eps
        return (x, gain(lib, equation, x), size), ~((size > 256 * eps) & (size < before / 8))

    start = x, k, lib.xp.full_like(norm(lib, rounded(x)), lib.xp.inf)
    *found, size = lib.iterate(step, equation, start, MAX_REFINING_STEPS)
    chosen: tuple[Array, Array] = choose(lib, size < SMALL_STEP, tuple(found), (x, k))
    return chosen


def _scattered(lib: Backend, x: Array, k: Array, amount: Array) -> tuple[Array, Array]:
    return normalized(hermitian_part(lib, scattered(lib, x, amount))), scattered(lib, k, amount, 1)


def _with_trial(
    lib: Backend,
    task: Task,
    equation: Equation,
    point: Point,
    changes: Any,
    arithmetic: Arithmetic,
    refines: bool,
) -> tuple[Any, Any]:
    """The results at the point, and at one whose entries are moved by a few times their error."""
    xp, solve = lib.xp, arithmetic.solve

    def attempt(fixed: tuple[Any, ...], state: tuple[Any, ...]) -> tuple[Any, Array]:
        (equation, x, k, changes), (before, _, amount) = fixed, state

        rounding = xp.astype(amount > 0, amount.dtype) * TRIAL_CHANGE * working_eps(lib, x)
        x, k = _scattered(lib, x, k, amount)
        if refines:
            x, k = _refined_point(lib, equation, x, k, solve)
            x, k = _scattered(lib, x, k, rounding)
        if not arithmetic.solves_exactly:
            # A small gain leaves the loop as it is, and the solve would repeat its errors.
            equation = replace(equation, a=scattered(lib, equation.a, rounding))
        found: Sequence[Any]
        if task.kind == ADJOINT:
            found = adjoint_of(lib, equation, x, k, changes, solve)
        else:
            found = tangent(lib, equation, x, k, changes, solve)
        pairs = zip(found, before, strict=True)
        found = tuple(None if old is None else rounded(present(new)) for new, old in pairs)
        return (found, before, xp.zeros_like(amount)), xp.zeros_like(amount, dtype=xp.bool)

    # A loop of two turns, the trial first, has JAX compile the formulas only once.
    shapes: list[Any]
    if task.kind == ADJOINT:
        pairs = zip(equation.matrices, task.needs_gradient, strict=True)
        shapes = [matrix if needed else None for matrix, needed in pairs]
    else:
        shapes = [point.x, None if equation.b is None else point.gain]
    zeros = tuple(m if m is None else xp.zeros_like(rounded(m)) for m in shapes)
    fixed = equation, point.x, point.gain, changes
    results, trials, _ = lib.iterate(
        attempt, fixed, (zeros, zeros, TRIAL_CHANGE * present(point.error)), 2
    )
    return results, trials


def _relative_error(
    lib: Backend,
    task: Task,
    results: Sequence[Array],
    trials: Sequence[Array],
    changes: Sequence[Array],
    sizes: Sequence[Array],
    negligible: float,
) -> Array:
    """The largest of any result.

    One that cancels to zero counts as right once its error is lost in rounding the effect of
    a change as large as the matrix itself.
    """
    of_data, of_solution = [None if s is None else 1 / s for s in sizes[:-2]], sizes[-2:]
    inward, outward = (of_solution, of_data) if task.kind == ADJOINT else (of_data, of_solution)
    pairs = zip(changes, inward, strict=True)
    effect = reduce(add, (norm(lib, m) * size for m, size in pairs if m is not None))
    worst = 0 * effect
    for result, trial, size in zip(results, trials, outward, strict=True):
        if result is not None and size is not None:
            floor = TRIAL_SLACK * negligible * effect * size
            error = ratio(lib, TRIAL_SLACK * norm(lib, result - trial), norm(lib, result) + floor)
            worst = lib.xp.maximum(worst, error)
    return worst


def _solve_refined(lib: Backend, stabilizing: bool, equation: Equation) -> Array:
    """Checked and refined as X is. NaN where that fails."""
    scaled = scale(lib, expand(lib, equation), enabled=False)
    start = lyapunov_guess(lib, scaled, stabilizing)
    found = refine(lib, scaled, start, Options(stabilizing, refine=False), Method(linear=True))
    return masked(lib, found.status == OK, found.x, lib.xp.nan)


def _solve_twofold(lib: Backend, stabilizing: bool, equation: Equation) -> Array:
    e_inverse = None if equation.e is None else inverse(lib, equation.e)
    loop = equation.a if e_inverse is None else normalized(e_inverse @ equation.a)
    smith, _ = solve_in_twofold(lib, loop, normalized(equation.q), equation.discrete, stabilizing)
    x = normalized(hermitian_part(lib, congruence(lib, smith.x, e_inverse)))
    return twofold(masked(lib, smith.stable, x.high, lib.xp.nan), x.low)
