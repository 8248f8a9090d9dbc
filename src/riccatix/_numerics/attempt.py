"""From a first X to a verdict, and the route that does it all by doubling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backends import Backend
from .._equation import Array, Equation, Options, Outcome
from .._status import INACCURATE, MARGINAL, NOT_CONVERGED, NOT_FINITE, OK, SINGULAR
from .doubling import doubling, regularization, regularize
from .matrix import (
    adjoint,
    choose,
    congruence,
    epsilon,
    hermitian_part,
    is_finite,
    is_singular,
)
from .newton import Iterate, refine
from .qz import x_from_basis
from .residual import gain, measure
from .scaling import Scaled, descriptor_inverse, scale

# A boundary solution with a larger error estimate is worth another attempt.
GOOD_MARGINAL_ERROR = 1e-9
# So is any solution whose estimated error is above this many eps.
LAST_DIGITS = 8


def failed(lib: Backend, equation: Equation, status: Array) -> Outcome:
    """An outcome with no result, for members with these statuses."""
    xp = lib.xp
    x = xp.full_like(equation.a, xp.nan)
    k = x[..., :0, :] if equation.b is None else xp.full_like(equation.b.mT, xp.nan)
    nothing = xp.abs(x[..., 0, 0])
    return Outcome(x, k, status, nothing, nothing, xp.zeros_like(status, dtype=xp.bool))


def screen(lib: Backend, equation: Equation, eps: float) -> Outcome:
    """NOT_FINITE or SINGULAR for the members that cannot be solved, else NOT_CONVERGED."""
    xp = lib.xp
    finite = is_finite(lib, *equation.matrices)
    status = xp.full_like(finite, NOT_CONVERGED, dtype=xp.int32)
    inverted_r = None if equation.discrete or equation.b is None else equation.r
    for matrix in (equation.e, inverted_r):
        if matrix is not None:
            singular = is_singular(lib, matrix, descriptor_inverse(lib, matrix), eps)
            status = xp.where(singular, SINGULAR, status)
    return failed(lib, equation, xp.where(finite, status, NOT_FINITE))


def needs_more(outcome: Outcome) -> Array:
    """The members for which another method might do better."""
    status = outcome.status
    rough = (status == MARGINAL) & ~(outcome.error <= GOOD_MARGINAL_ERROR)
    return (status == NOT_CONVERGED) | (status == INACCURATE) | rough


def needs_qz(lib: Backend, outcome: Outcome, options: Options) -> Array:
    """Those, and the members that are OK but short of their last digits."""
    if not options.refine:
        return needs_more(outcome)
    short = outcome.error > LAST_DIGITS * epsilon(lib, outcome.error)
    return needs_more(outcome) | (short & (outcome.status == OK))


def better(lib: Backend, old: Outcome, new: Outcome) -> Outcome:
    """For each member the outcome that is OK, or else has the smaller error, or else is newer."""
    old_ok, new_ok = old.status == OK, new.status == OK
    keep = lib.xp.where(old_ok == new_ok, ~(new.error < old.error), old_ok)
    chosen: Outcome = choose(lib, keep & (old.status <= MARGINAL), old, new)
    return chosen._replace(used_qz=old.used_qz | new.used_qz)


def improve(
    lib: Backend, outcome: Outcome, wanted: Array, attempt: Callable[..., Outcome], *inputs: Any
) -> Outcome:
    """Call `attempt` on the wanted members of its inputs, and keep the better outcome."""

    def step(inputs: tuple[Any, ...], old: Outcome) -> tuple[Outcome, Array]:
        return better(lib, old, attempt(*inputs)), None

    return lib.iterate(step, inputs, outcome, 1, ~wanted)


def lifted(
    lib: Backend, scaled: Scaled, guessed: Equation, reduced_x: Array
) -> tuple[Array, Array]:
    """X and its gain from E'XE, which solves the reduced equation `guessed`."""
    k = gain(lib, guessed, reduced_x)
    if scaled.e_inverse is not None and guessed.b is None:
        k = adjoint(lib, scaled.e_inverse) @ k
    return hermitian_part(lib, congruence(lib, reduced_x, scaled.e_inverse)), k


def verify(
    lib: Backend,
    equation: Equation,
    scaled: Scaled,
    start: tuple[Array, Array],
    options: Options,
) -> Outcome:
    """Check and refine a first X and gain of the scaled equation."""
    return conclude(lib, equation, scaled, *refine(lib, scaled, *start, options))


def verify_basis(
    lib: Backend,
    equation: Equation,
    scaled: Scaled,
    guessed: Equation,
    basis: Array,
    options: Options,
) -> Outcome:
    """Check and refine the X of a deflating subspace."""
    start = lifted(lib, scaled, guessed, x_from_basis(lib, scaled.equation, basis))
    return verify(lib, equation, scaled, start, options)


def conclude(
    lib: Backend, equation: Equation, scaled: Scaled, found: Iterate, status: Array
) -> Outcome:
    """The outcome in the user's units, with its residual."""
    xp = lib.xp
    x, k = hermitian_part(lib, scaled.original_x(found.x)), scaled.original_gain(found.gain)
    _, residual, _ = measure(lib, equation, x, k)
    nothing = failed(lib, equation, xp.full_like(status, NOT_CONVERGED))
    result = Outcome(
        x, k[..., : equation.inputs, :], status, residual, found.error, nothing.used_qz
    )
    # A solution that is in range when scaled can overflow or underflow in the user's units.
    lost = xp.all(xp.abs(x) < xp.finfo(x.dtype).smallest_normal, axis=(-2, -1))
    lost = lost & xp.any(found.x != 0, axis=(-2, -1))
    result = result._replace(
        status=xp.where(lost & (status == OK), INACCURATE, status),
        error=xp.where(lost, 1.0, found.error),
    )
    outcome: Outcome = choose(lib, (status <= MARGINAL) & is_finite(lib, x, k), result, nothing)
    return outcome


def solve_by_doubling(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """Double on the equation itself, and if that fails on a regularized one."""
    xp = lib.xp
    eps = epsilon(lib, equation.a)

    def attempt(
        fixed: tuple[Equation, Scaled], state: tuple[Outcome, Array]
    ) -> tuple[tuple[Outcome, Array], Array]:
        (equation, scaled), (outcome, amount) = fixed, state
        guessed = regularize(lib, scaled.reduced, amount)
        start = lifted(lib, scaled, guessed, doubling(lib, guessed, options.stabilizing))
        outcome = better(lib, outcome, verify(lib, equation, scaled, start, options))
        return (outcome, xp.full_like(amount, regularization(eps))), ~needs_more(outcome)

    outcome = screen(lib, equation, eps)
    fixed = equation, scale(lib, equation, options.scale)
    state = outcome, xp.zeros_like(outcome.error)
    return lib.iterate(attempt, fixed, state, 2, ~needs_more(outcome))[0]
