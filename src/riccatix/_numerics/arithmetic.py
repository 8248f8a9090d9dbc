"""The two precisions in which a derivative is computed, each with its Lyapunov solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import OK, SMALL_STEP
from .._equation import Equation, Options
from .._typing import Array
from .compensated import normalized, rounded, twofold
from .derivative import LyapunovSolver
from .matrix import (
    choose,
    congruence,
    expand,
    hermitian_part,
    inverse,
    masked,
    norm,
    ratio,
    working_eps,
)
from .newton import Refinement, refine
from .residual import closed_loop, evaluate, gain
from .scaling import scale
from .smith import solve_in_twofold
from .solve import lyapunov_guess

# Two Newton steps take X from the data's precision to twice that. Ill-conditioned equations need a
# few more.
MAX_REFINING_STEPS = 6


class Arithmetic(NamedTuple):
    """A precision: how to convert an array to it, and how to solve a Lyapunov equation in it."""

    #: Converts a plain array to this precision.
    promote: Callable[[Array], Array]
    solve: LyapunovSolver
    #: True for extended precision.
    is_wide: bool = False
    #: True if `solve` is right to the last digit for the closed loop that it is given.
    solves_exactly: bool = False


def plain_arithmetic(lib: Backend, options: Options) -> Arithmetic:
    return Arithmetic(lambda matrix: matrix, partial(_solve_refined, lib, options.stabilizing))


def twofold_arithmetic(lib: Backend, options: Options) -> Arithmetic:
    def promote(matrix: Array) -> Array:
        return twofold(matrix, lib.xp.zeros_like(matrix))

    return Arithmetic(promote, partial(_solve_twofold, lib, options.stabilizing), is_wide=True)


def refined_point(
    lib: Backend, equation: Equation, x: Array, k: Array, solve: LyapunovSolver
) -> tuple[Array, Array]:
    """X and K after Newton steps in this precision. Where those fail, X and K stay as they are."""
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


def _solve_refined(lib: Backend, stabilizing: bool, equation: Equation) -> Array:
    """Solves a Lyapunov equation with the usual check and refinement. NaN where that fails."""
    scaled = scale(lib, expand(lib, equation), enabled=False)
    start, _ = lyapunov_guess(lib, scaled, stabilizing)
    found = refine(
        lib,
        scaled,
        start,
        Options(stabilizing, refine=False),
        Refinement(linear=True, precise=False),
    )
    return masked(lib, found.status == OK, found.x, lib.xp.nan)


def _solve_twofold(lib: Backend, stabilizing: bool, equation: Equation) -> Array:
    """Solves a Lyapunov equation in extended precision. NaN where its A is not stable."""
    e_inverse = None if equation.e is None else inverse(lib, equation.e)
    loop = equation.a if e_inverse is None else normalized(e_inverse @ equation.a)
    smith, _ = solve_in_twofold(lib, loop, normalized(equation.q), equation.discrete, stabilizing)
    x = normalized(hermitian_part(lib, congruence(lib, smith.x, e_inverse)))
    return twofold(masked(lib, smith.stable, x.high, lib.xp.nan), x.low)
