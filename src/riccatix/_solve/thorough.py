"""All that the host can try with QZ. Only here is it declared that there is no solution."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from .._backends import HOST
from .._equation import Array, Equation, Options, Outcome
from .._numerics.attempt import (
    better,
    conclude,
    improve,
    lifted,
    needs_more,
    needs_qz,
    screen,
    solve_by_doubling,
    verify_basis,
)
from .._numerics.coordinates import transform, transform_back, whitening
from .._numerics.doubling import regularization, regularize
from .._numerics.matrix import expand, norm
from .._numerics.newton import Iterate, refine
from .._numerics.qz import Subspace, deflating_subspace, has_singular_pencil, x_from_basis
from .._numerics.scaling import Scaled, scale
from .._status import INACCURATE, MARGINAL, NO_SOLUTION, NOT_CONVERGED, SINGULAR
from .modes import EPS, least_reached, may_have_unseen_modes, unseen_modes, without_cross_term

MAX_COORDINATE_CHANGES = 3
# On the boundary, rounding the data moves X by about this much.
BOUNDARY_ERROR = EPS**0.5


def solve_thoroughly(equation: Equation, options: Options, eps: float) -> Outcome:
    """A flat, expanded batch in double precision. `eps` is that of the user's data."""
    outcome = screen(HOST, equation, eps)
    scaled = scale(HOST, equation, options.scale)
    subspace = deflating_subspace(HOST, scaled.equation, options.stabilizing)

    wanted = needs_more(outcome) & ~subspace.excluded
    plainly = partial(verify_basis, HOST, options=options)
    inputs = equation, scaled, scaled.reduced, subspace.basis
    outcome = improve(HOST, outcome, wanted, plainly, *inputs)

    persist = partial(_persist, options=options, eps=eps)
    wanted = needs_qz(HOST, outcome, options)
    return improve(HOST, outcome, wanted, persist, outcome, equation, scaled, subspace)


def _persist(
    outcome: Outcome,
    equation: Equation,
    scaled: Scaled,
    subspace: Subspace,
    *,
    options: Options,
    eps: float,
) -> Outcome:
    """The slower methods, each only where all before it failed, and then the verdict."""
    precise = options._replace(refine=True)
    wanted = needs_more(outcome) & ~(subspace.gap > 0.1) & may_have_unseen_modes(scaled.reduced)
    deflate = partial(_by_deflation, options=precise, eps=eps)
    outcome = improve(HOST, outcome, wanted, deflate, equation, scaled)
    deflated = wanted & (outcome.status == MARGINAL) & (outcome.error <= 2 * BOUNDARY_ERROR)

    cut_off = least_reached(scaled.reduced, options.stabilizing, suspects=1)[2] <= 256 * EPS
    impossible = (subspace.excluded | cut_off) & (outcome.status == NOT_CONVERGED)
    hopeful = ~deflated & ~impossible
    regularized = partial(_by_regularization, options=precise)
    outcome = improve(HOST, outcome, hopeful & needs_more(outcome), regularized, equation, scaled)
    moved = partial(_in_new_coordinates, options=precise)
    wanted = hopeful & needs_qz(HOST, outcome, options)
    outcome = improve(HOST, outcome, wanted, moved, outcome, equation, scaled, subspace.basis)

    # A clean split and a moderate X mean that there is a solution, though it eluded us.
    x = x_from_basis(HOST, scaled.equation, subspace.basis)
    eluded = ~impossible & (subspace.qz_failed | ((subspace.gap > 1e-4) & (norm(HOST, x) < 1e8)))
    unsolved = outcome.status == NOT_CONVERGED
    outcome.status[unsolved & ~eluded] = NO_SOLUTION
    if equation.discrete:
        singular = has_singular_pencil(HOST, scaled.equation)
        outcome.status[unsolved & singular & ~subspace.qz_failed] = SINGULAR
    return outcome


def _regularized(equation: Equation) -> Equation:
    return regularize(HOST, equation, np.full(equation.a.shape[0], regularization(EPS)))


def _by_regularization(equation: Equation, scaled: Scaled, options: Options) -> Outcome:
    """Newton's method from the stabilizing gain of a nearby, better behaved equation."""
    guessed = _regularized(scaled.reduced)
    nearby = replace(scaled.equation, q=guessed.q, r=guessed.r)
    basis = deflating_subspace(HOST, nearby, options.stabilizing).basis
    return verify_basis(HOST, equation, scaled, guessed, basis, options)


def _in_new_coordinates(
    outcome: Outcome, equation: Equation, scaled: Scaled, basis: Array, options: Options
) -> Outcome:
    """Even a poor X shows its large directions, and each round makes the next X better."""

    def rough_x(equation: Equation, basis: Array) -> Array:
        # A change at rounding level keeps U1 from being exactly singular.
        return x_from_basis(HOST, equation, basis + EPS * np.eye(*basis.shape[-2:]))

    def attempt(
        fixed: tuple[Equation, Scaled], state: tuple[Outcome, Array]
    ) -> tuple[tuple[Outcome, Array], Array]:
        (equation, scaled), (outcome, states) = fixed, state
        moved, coordinates = transform(HOST, scaled.equation, states)
        basis = deflating_subspace(HOST, moved.equation, options.stabilizing).basis
        x = rough_x(moved.equation, basis)
        found, status = refine(HOST, moved, *lifted(HOST, moved, moved.reduced, x), options)
        found = transform_back(HOST, scaled, moved, coordinates, found)
        outcome = better(HOST, outcome, conclude(HOST, equation, scaled, found, status))
        return (outcome, states @ whitening(HOST, x)), ~needs_qz(HOST, outcome, options)

    start = outcome, whitening(HOST, rough_x(scaled.equation, basis))
    return HOST.iterate(attempt, (equation, scaled), start, MAX_COORDINATE_CHANGES)[0]


def _by_deflation(equation: Equation, scaled: Scaled, options: Options, eps: float) -> Outcome:
    """Solve without the boundary modes that Q does not see, on which the maximal X is zero.

    Newton's method alone is not enough for chains of them, such as free double integrators.
    """
    count = equation.a.shape[0]
    x, error = np.full_like(equation.a, np.nan), np.full(count, np.nan)
    for i in range(count):
        member = scaled.reduced.map(itemgetter(i))
        rest, boundary = unseen_modes(member, options.stabilizing, eps)
        # Only a stabilizable plant has a maximal solution.
        nearby = _regularized(member.map(itemgetter(None)))
        if not boundary or _solve_regular(nearby, options).status > INACCURATE:
            continue
        found, found_error = np.zeros((0, 0)), 0.0
        if rest.size:
            smaller = _solve_regular(_projected(member, rest), options)
            found, found_error = smaller.x[0], smaller.error[0]
        x[i], error[i] = rest @ found @ rest.conj().T, found_error + BOUNDARY_ERROR
    x, k = lifted(HOST, scaled, scaled.reduced, x)
    status = np.full(count, MARGINAL, np.int32)
    return conclude(HOST, equation, scaled, Iterate(x, k, error), status)


def _projected(member: Equation, basis: Array) -> Equation:
    """One equation on a subspace, as a batch of one."""
    left = basis.conj().T
    a, q = (left @ matrix @ basis for matrix in without_cross_term(member))
    b = None if member.b is None else left @ member.b
    g = None if member.g is None else left @ member.g @ basis
    smaller = Equation(member.discrete, a, b, q, None if b is None else member.r, g=g)
    return expand(HOST, smaller.map(itemgetter(None)))


def _solve_regular(equation: Equation, options: Options) -> Outcome:
    outcome = solve_by_doubling(HOST, equation, options)
    regularized = partial(_by_regularization, options=options)
    return improve(HOST, outcome, needs_more(outcome), regularized, equation, scale(HOST, equation))
