"""The solve in array code: a first X by doubling, its refinement, and the retries."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._backends import Backend
from .._backends.dtypes import is_single
from .._constants import (
    BOUNDARY_ERROR,
    GOOD_LARGE_ERROR,
    INACCURATE,
    LAST_DIGITS,
    MARGINAL,
    MAX_EXTENDED_ORDER,
    NO_SOLUTION,
    NOT_CONVERGED,
    NOT_FINITE,
    OK,
    SINGULAR,
)
from .._equation import Equation, Options, Outcome
from .._typing import Array
from .boundary import is_not_stable
from .doubling import doubling, regularization, regularize
from .gate import conclude, failed
from .matrix import (
    adjoint,
    choose,
    congruence,
    data_eps,
    epsilon,
    expand,
    hermitian_part,
    is_finite,
    is_singular,
    masked,
    widened,
)
from .newton import Refinement, refine
from .residual import gain
from .scaling import Scaled, descriptor_inverse, evened_out, evening_out, scale, scale_further
from .smith import cayley_shift, solve_by_smith

#: A function that solves an expanded equation.
EquationSolver = Callable[[Backend, Equation, Options], Outcome]


def screen(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """The outcome before solving: NOT_FINITE or SINGULAR for unusable data, else NOT_CONVERGED."""
    xp, eps = lib.xp, data_eps(lib, equation.a, options)
    finite = is_finite(lib, *equation.matrices)
    status = xp.full_like(finite, NOT_CONVERGED, dtype=xp.int32)
    inverted_r = None if equation.discrete or equation.b is None else equation.r
    for matrix in (equation.e, inverted_r):
        if matrix is not None:
            singular = is_singular(lib, matrix, descriptor_inverse(lib, matrix), eps)
            status = xp.where(singular, SINGULAR, status)
    return failed(lib, equation, xp.where(finite, status, NOT_FINITE))


def lacks_digits(lib: Backend, error: Array, options: Options) -> Array:
    """Whether an error estimate is above a few eps of the data."""
    return ~(error <= LAST_DIGITS * data_eps(lib, error, options))


def is_unsettled(lib: Backend, outcome: Outcome, options: Options) -> Array:
    """For each member, whether another method might give a better result."""
    status, error = outcome.status, outcome.error
    is_short = lacks_digits(lib, error, options)
    rough = (status == MARGINAL) & is_short & ~(error <= BOUNDARY_ERROR)
    unsettled = (status == NOT_CONVERGED) | (status == INACCURATE) | rough
    if outcome.x.shape[-1] > MAX_EXTENDED_ORDER:
        is_short = is_short & ~(error <= GOOD_LARGE_ERROR)
    return unsettled | (is_short & (status == OK)) if options.refine else unsettled


def needs_more(lib: Backend, outcome: Outcome, options: Options) -> Array:
    """For each member, whether it is unsettled and not OK."""
    return is_unsettled(lib, outcome, options._replace(refine=False))


def better(lib: Backend, old: Outcome, new: Outcome) -> Outcome:
    """Picks each member's better outcome: one that is OK, or else the smaller error.

    If the old outcome has no X, the new one wins.
    """
    old_ok, new_ok = old.status == OK, new.status == OK
    keep = lib.xp.where(old_ok == new_ok, ~(new.error < old.error), old_ok)
    # Evidence that the solution is not unique explains why it could not be had accurately.
    explained = (old.status == INACCURATE) & (new.status == SINGULAR)
    chosen: Outcome = choose(lib, keep & (old.status <= MARGINAL) & ~explained, old, new)
    return chosen._replace(used_qz=old.used_qz | new.used_qz)


def improve(
    lib: Backend, outcome: Outcome, wanted: Array, attempt: Callable[..., Outcome], *inputs: Any
) -> Outcome:
    """Call `attempt` on the wanted members of its inputs, and keep the better outcome."""

    def step(inputs: tuple[Any, ...], old: Outcome) -> tuple[Outcome, Array]:
        return better(lib, old, attempt(*inputs)), lib.xp.ones_like(old.used_qz)

    return lib.iterate(step, inputs, outcome, 1, ~wanted)


def lifted(
    lib: Backend, scaled: Scaled, guessed: Equation, reduced_x: Array
) -> tuple[Array, Array]:
    """Returns X and its gain, given E'XE, which solves the reduced equation `guessed`."""
    k = gain(lib, guessed, reduced_x)
    if scaled.e_inverse is not None and guessed.b is None:
        k = adjoint(lib, scaled.e_inverse) @ k
    return hermitian_part(lib, congruence(lib, reduced_x, scaled.e_inverse)), k


def verify(
    lib: Backend,
    scaled: Scaled,
    start: tuple[Array, Array],
    options: Options,
    refinement: Refinement,
    **settings: Any,
) -> Outcome:
    """Check and refine a first X and gain of the scaled equation."""
    if options.scale and not refinement.linear:
        scaled, start = evened_out(lib, scaled, *start)
    found = refine(lib, scaled, start, options, refinement, **settings)
    return conclude(lib, scaled, found, options, refinement)


def solve_by_doubling(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """Solves by every method that needs no SciPy, and so stays on the device."""
    solver = _solve_lyapunov if equation.is_linear else _solve_riccati
    outcome = with_fallbacks(lib, solver, equation, options)
    return without_gain(outcome) if equation.is_linear else outcome


def with_fallbacks(
    lib: Backend, solver: EquationSolver, equation: Equation, options: Options
) -> Outcome:
    """Runs `solver`, and then each of `FALLBACKS` on the members that it applies to."""
    outcome = solver(lib, expand(lib, equation), options)
    for applies, method in FALLBACKS:
        if (members := applies(lib, outcome, options)) is not None:
            attempt = partial(method, lib, solver, options=options)
            outcome = improve(lib, outcome, members, attempt, equation)
    return outcome


def _failed_unscaled(lib: Backend, outcome: Outcome, options: Options) -> Array | None:
    """The members to try again with scaling, or None if scaling was on.

    In bad units any pole can look as if it lay on the boundary, so only a clean OK is kept.
    """
    return None if options.scale else (outcome.status != OK) | is_unsettled(lib, outcome, options)


def _with_scaling(
    lib: Backend, solver: EquationSolver, equation: Equation, options: Options
) -> Outcome:
    return solver(lib, expand(lib, equation), options._replace(scale=True))


def _failed_in_single(lib: Backend, outcome: Outcome, options: Options) -> Array | None:
    """The single-precision members to try again in double, or None if that is not possible."""
    can_widen = lib.shrinks_loops and lib.widest_float == "float64"
    applies = can_widen and is_single(lib.dtype_name(outcome.x))
    return is_unsettled(lib, outcome, options) if applies else None


def solve_in_double(
    lib: Backend, solver: EquationSolver, equation: Equation, options: Options
) -> Outcome:
    """Runs `with_fallbacks` in double precision, and returns results in the data's precision."""
    dtype = lib.dtype_name(equation.a)
    options = options._replace(widened=is_single(dtype))
    if not options.widened:
        return with_fallbacks(lib, solver, equation, options)
    found = with_fallbacks(lib, solver, widened(lib, equation), options)
    x, k = lib.convert(found.x, dtype), lib.convert(found.gain, dtype)
    residual, error = lib.convert(found.residual, "float32"), lib.convert(found.error, "float32")
    return found._replace(x=x, gain=k, residual=residual, error=error)


#: Pairs of functions. The first gives the members to try again, or None, and the second solves
#: them.
FALLBACKS = (
    (_failed_unscaled, _with_scaling),
    (_failed_in_single, solve_in_double),
)


def without_gain(outcome: Outcome) -> Outcome:
    return outcome._replace(gain=outcome.gain[..., :0, :])


def _solve_riccati(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """Solves by doubling, and if that fails starts again from a regularized equation."""
    xp = lib.xp

    def attempt(scaled: Scaled, state: tuple[Outcome, Array]) -> tuple[Any, Array]:
        outcome, amount = state
        guessed = regularize(lib, scaled.reduced, amount)
        start = lifted(lib, scaled, guessed, doubling(lib, guessed, options.stabilizing))
        found = verify(lib, scaled, start, options, Refinement(), regularized_start=amount > 0)
        outcome = better(lib, outcome, found)
        amount = xp.full_like(amount, regularization(epsilon(lib, amount)))
        return (outcome, amount), ~needs_more(lib, outcome, options)

    outcome = screen(lib, equation, options)
    state, done = (outcome, xp.zeros_like(outcome.error)), outcome.status != NOT_CONVERGED
    return lib.iterate(attempt, scale(lib, equation, options.scale), state, 2, done)[0]


def lyapunov_guess(
    lib: Backend, scaled: Scaled, stabilizing: bool
) -> tuple[tuple[Array, Array], Array]:
    """Returns a first X with a gain of zero, and the partial sum of Smith's series.

    X is NaN unless A was seen to be stable. The partial sum is there for every member.
    """
    reduced = scaled.reduced
    shift = None if reduced.discrete else cayley_shift(lib, reduced.a, stabilizing)
    smith = solve_by_smith(lib, reduced.a, reduced.q, shift=shift, stabilizing=stabilizing)
    x, k = lifted(lib, scaled, reduced, smith.x)
    return (masked(lib, smith.stable, x, lib.xp.nan), k), x


def _solve_lyapunov(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """Solves by Smith's iteration, and if that fails tries once more in better units.

    The iteration gives up on powers that keep growing. Its partial sum then suggests the units.
    """
    xp, scaled = lib.xp, scale(lib, equation, options.scale)

    def better_units(fixed: tuple[Equation, Array], ones: Array) -> tuple[Array, Array]:
        return evening_out(lib, *fixed), ones[..., 0, 0] == 1

    def attempt(scaled: Scaled, state: tuple[Array, Outcome]) -> tuple[Any, Array]:
        scaled = scale_further(lib, scaled, state[0])
        start, partial_sum = lyapunov_guess(lib, scaled, options.stabilizing)
        has_guess, fixed = xp.isfinite(start[0][..., 0, 0]), (scaled.equation, partial_sum)
        states = lib.iterate(better_units, fixed, xp.ones_like(state[0]), 1, has_guess)
        found = verify(lib, scaled, start, options, Refinement(linear=True))
        return (states, found), xp.all(states == 1, axis=(-2, -1))

    chosen = screen(lib, equation, options)
    state = xp.ones_like(scaled.scales.states), chosen
    _, chosen = lib.iterate(
        attempt, scaled, state, 1 + options.scale, chosen.status != NOT_CONVERGED
    )
    if not options.stable:
        return chosen
    refused = is_not_stable(lib, scaled, chosen.status == NOT_CONVERGED)
    return chosen._replace(status=lib.xp.where(refused, NO_SOLUTION, chosen.status))
