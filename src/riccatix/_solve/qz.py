"""The QZ route, which alone may declare that there is no solution. It works in double precision."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._backends import HOST, Backend
from .._backends.base import result_dtype_name, tree_map
from .._equation import Array, Equation, Options, Outcome, Output, outcome_layout
from .._numerics.attempt import (
    better,
    conclude,
    lifted,
    needs_more,
    screen,
    solve_by_doubling,
    verify,
)
from .._numerics.doubling import regularization, regularize
from .._numerics.matrix import choose, epsilon, expand, is_finite, norm
from .._numerics.newton import Iterate
from .._numerics.qz import Subspace, deflating_subspace, has_singular_pencil, x_from_basis
from .._numerics.scaling import Scaled, nearest_power, scale, with_states
from .._status import INACCURATE, MARGINAL, NO_SOLUTION, NOT_CONVERGED, OK, SINGULAR
from .modes import EPS, may_have_unseen_modes, unseen_modes, without_cross_term

MAX_RESCALINGS = 3


def in_double(lib: Backend, equation: Equation) -> Equation:
    wide = "complex128" if lib.dtype_name(equation.a).startswith("complex") else "float64"
    return equation.map(lambda matrix: lib.convert(matrix, wide))


def solve_by_qz(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """A flat batch, with the backend's own QZ or else the host's."""
    dtype, eps = lib.dtype_name(equation.a), epsilon(lib, equation.a)
    wide = expand(lib, in_double(lib, equation))
    found = _thoroughly(wide, options, eps) if lib.has_qz else _from_device(lib, wide, options, eps)
    if eps == EPS:
        return found
    kinds = (result_dtype_name(output.kind, dtype) for output in outcome_layout(equation))
    found = Outcome(*map(lib.convert, found, kinds))
    # What fits in double precision need not fit in single.
    overflowed = (found.status <= MARGINAL) & ~is_finite(lib, found.x, found.gain)
    status = lib.xp.where(found.status == INACCURATE, _accuracy(lib, found, eps), found.status)
    return found._replace(
        x=choose(lib, overflowed, found.x * lib.xp.nan, found.x),
        status=lib.xp.where(overflowed, NOT_CONVERGED, status),
        error=found.error + eps / 2,
    )


def _accuracy(lib: Backend, found: Outcome, eps: float) -> Array:
    return lib.xp.where(found.error <= eps**0.5, OK, found.status)


def _from_device(lib: Backend, equation: Equation, options: Options, eps: float) -> Outcome:
    """The host finds the subspaces, and the device solves for X and refines it.

    Members whose subspace is plainly of no use are finished on the host in the same trip.
    """
    n, layout = equation.states, outcome_layout(equation)
    scaled = scale(lib, equation, options.scale)

    def on_first_trip(*matrices: Array) -> tuple[Array, ...]:
        members = equation.with_matrices(matrices)
        balanced = scale(HOST, members, options.scale)
        subspace = deflating_subspace(HOST, balanced.equation, options.stabilizing)
        x = x_from_basis(HOST, balanced.equation, subspace.basis)
        outcome = screen(HOST, members, eps)
        hard = needs_more(outcome) & ~((subspace.gap > 1e-6) & (norm(HOST, x) < 1e8))
        outcome = _improve(HOST, outcome, hard, partial(_thoroughly, options=options, eps=eps), members)
        # The basis travels in the user's units, in case the device balances differently.
        rows, states, _ = balanced.scales
        return subspace.basis * np.concatenate([states, rows], axis=-2), hard, *outcome

    def on_device(equation: Equation, scaled: Scaled, basis: Array) -> Outcome:
        rows, states, _ = scaled.scales
        basis = basis / lib.xp.concat([states, rows], axis=-2)
        return _from_basis(lib, equation, scaled, scaled.reduced, basis, options)

    def on_second_trip(members: Equation) -> Outcome:
        def finish(*matrices: Array) -> Outcome:
            return _thoroughly(equation.with_matrices(matrices), options, eps)

        return Outcome(*lib.on_host(finish, members.matrices, layout))

    outputs = Output((2 * n, n)), Output((), "bool"), *layout
    basis, hard, *fields = lib.on_host(on_first_trip, equation.matrices, outputs)
    outcome = Outcome(*fields)
    outcome = _improve(lib, outcome, needs_more(outcome) & ~hard, on_device, equation, scaled, basis)
    return _improve(lib, outcome, needs_more(outcome) & ~hard, on_second_trip, equation)


def _improve(
    lib: Backend, outcome: Outcome, wanted: Array, attempt: Callable[..., Outcome], *inputs: object
) -> Outcome:
    """Make one more attempt on the wanted members."""

    def step(inputs: tuple[object, ...], old: Outcome) -> tuple[Outcome, Array]:
        new = attempt(*inputs)
        return better(lib, old, new._replace(used_qz=lib.xp.ones_like(new.used_qz))), None

    return lib.iterate(step, inputs, outcome, 1, ~wanted)


def _from_basis(
    lib: Backend,
    equation: Equation,
    scaled: Scaled,
    guessed: Equation,
    basis: Array,
    options: Options,
) -> Outcome:
    start = lifted(lib, scaled, guessed, x_from_basis(lib, scaled.equation, basis))
    return verify(lib, equation, scaled, start, options)


def _thoroughly(equation: Equation, options: Options, eps: float) -> Outcome:
    """Everything that can be tried on NumPy arrays, each only where all before it failed."""
    outcome = screen(HOST, equation, eps)
    scaled = scale(HOST, equation, options.scale)
    subspace = deflating_subspace(HOST, scaled.equation, options.stabilizing)
    precise = options._replace(refine=True)

    def plainly(equation: Equation, scaled: Scaled, basis: Array) -> Outcome:
        return _from_basis(HOST, equation, scaled, scaled.reduced, basis, options)

    outcome = _improve(HOST, outcome, needs_more(outcome), plainly, equation, scaled, subspace.basis)
    if not needs_more(outcome).any():
        return outcome

    near_boundary = needs_more(outcome) & ~(subspace.gap > 0.1)
    near_boundary &= may_have_unseen_modes(scaled.reduced)
    deflate = partial(_by_deflation, options=precise, eps=eps)
    outcome = _improve(HOST, outcome, near_boundary, deflate, equation, scaled)
    deflated = near_boundary & (outcome.status == MARGINAL) & (outcome.error <= 2 * EPS**0.5)
    regularized = partial(_by_regularization, options=precise)
    outcome = _improve(HOST, outcome, needs_more(outcome) & ~deflated, regularized, equation, scaled)

    unsolved = outcome.status == NOT_CONVERGED
    verdicts = _verdict(*tree_map(lambda array: array[unsolved], (scaled.equation, subspace)))
    outcome.status[unsolved] = verdicts
    return outcome


def _verdict(equation: Equation, subspace: Subspace) -> Array:
    """The status of members for which nothing could be verified."""
    x = x_from_basis(HOST, equation, subspace.basis)
    # A clean split and a moderate X mean that there is a solution, though it eluded us.
    eluded = (subspace.gap > 1e-4) & (norm(HOST, x) < 1e8)
    if equation.discrete:
        # Unless its poles are infinite, where the equation has no meaning.
        eluded &= ~subspace.has_infinite
    status = np.where(subspace.qz_failed | eluded, NOT_CONVERGED, NO_SOLUTION)
    if equation.discrete:
        status[~subspace.qz_failed & has_singular_pencil(HOST, equation)] = SINGULAR
    return status


def _by_regularization(equation: Equation, scaled: Scaled, options: Options) -> Outcome:
    """Newton's method from the stabilizing gain of a nearby, better behaved equation."""
    amount = np.full(equation.a.shape[0], regularization(EPS))
    guessed = regularize(HOST, scaled.reduced, amount)
    # The extra weights in the user's units, so that they can follow a change of scales.
    _, states, inputs = scaled.scales
    r = equation.r if equation.b is None else guessed.r / (inputs * inputs.mT)
    nearby = replace(equation, q=guessed.q / (states * states.mT), r=r)

    def rebalance(nearby: Equation, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        """QZ cannot resolve a huge X, so states are rescaled until the basis is even."""
        _, _, states, inputs = state
        balanced = with_states(HOST, nearby, states, inputs).equation
        basis = deflating_subspace(HOST, balanced, options.stabilizing).basis
        upper, lower = np.split(np.linalg.norm(basis, axis=-1, keepdims=True), 2, axis=-2)
        change = nearest_power(HOST, np.sqrt(np.clip(upper / lower, EPS, 1)))
        return (basis, states, states * change, inputs), change.min(axis=(-2, -1)) > 1e-3

    state = np.concatenate([equation.a] * 2, axis=-2), states, states, inputs
    basis, states, _, inputs = HOST.iterate(rebalance, nearby, state, MAX_RESCALINGS)
    scaled, guess = (with_states(HOST, each, states, inputs) for each in (equation, nearby))
    return _from_basis(HOST, equation, scaled, guess.reduced, basis, options)


def _by_deflation(equation: Equation, scaled: Scaled, options: Options, eps: float) -> Outcome:
    """Solve without the boundary modes that Q does not see, on which the maximal X is zero.

    Newton's method alone is not enough for chains of them, such as free double integrators.
    """
    count = equation.a.shape[0]
    x, error = np.full_like(equation.a, np.nan), np.full(count, np.nan)
    for i in range(count):
        member = scaled.reduced.map(lambda matrix, i=i: matrix[i])  # type: ignore[misc]
        rest, boundary = unseen_modes(member, options.stabilizing, eps)
        if not boundary:
            continue
        # Only a stabilizable plant has a maximal solution.
        nearby = regularize(HOST, member.map(lambda m: m[None]), np.array([regularization(EPS)]))
        if _solve_regular(nearby, options).status > INACCURATE:
            continue
        found, found_error = np.zeros((0, 0)), 0.0
        if rest.size:
            smaller = _solve_regular(_projected(member, rest), options)
            found, found_error = smaller.x[0], smaller.error[0]
        # On the boundary, rounding the data moves X by the square root of eps.
        x[i], error[i] = rest @ found @ rest.conj().T, found_error + EPS**0.5
    start = Iterate(*lifted(HOST, scaled, scaled.reduced, x), error)  # type: ignore[call-arg]
    return conclude(HOST, equation, scaled, start, np.full(count, MARGINAL, np.int32))


def _projected(member: Equation, basis: Array) -> Equation:
    """The equation on a subspace, as a batch of one."""
    left = basis.conj().T
    (a, q), b, r, g = without_cross_term(member), member.b, member.r, member.g
    if b is None:
        smaller = Equation(member.discrete, left @ a @ basis, q=left @ q @ basis, g=left @ g @ basis)
    else:
        smaller = Equation(member.discrete, left @ a @ basis, left @ b, left @ q @ basis, r)
    return expand(HOST, smaller.map(lambda matrix: matrix[None]))


def _solve_regular(equation: Equation, options: Options) -> Outcome:
    outcome = solve_by_doubling(HOST, equation, options)
    scaled = scale(HOST, equation)
    regularized = partial(_by_regularization, options=options)
    return _improve(HOST, outcome, needs_more(outcome), regularized, equation, scaled)
