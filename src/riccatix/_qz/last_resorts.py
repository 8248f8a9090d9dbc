"""Solves Riccati equations by QZ, tries further methods where that fails, and explains failures.

A free mode, in this file, is a mode on the stability boundary that Q does not see.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from .._backends import HOST, Backend
from .._backends.trees import tree_map
from .._constants import (
    BOUNDARY_ERROR,
    INACCURATE,
    LARGE_RESIDUAL,
    MARGINAL,
    MAX_USEFUL_ERROR,
    NO_SOLUTION,
    NOT_CONVERGED,
    OK,
    SINGULAR,
)
from .._equation import Equation, Options, Outcome
from .._numerics.doubling import regularization, regularize, typical_weight
from .._numerics.gate import conclude, failed
from .._numerics.matrix import choose, data_eps, expand, masked, norm, per_member, ratio
from .._numerics.newton import Refined, Refinement, refine
from .._numerics.scaling import Scaled, scale
from .._numerics.solve import (
    better,
    improve,
    is_unsettled,
    lacks_digits,
    lifted,
    needs_more,
    screen,
    solve_by_doubling,
)
from .._typing import Array
from . import evidence, subspace_refinement
from .coordinates import transform, transform_back, whitening
from .handing_back import verify_on_kernel
from .modes import EPS, affordable_suspects, may_have_unseen_modes, unseen_modes, without_cross_term
from .popov import changes_inertia
from .subspace import Subspace, deflating_subspace, verify_basis, x_from_basis

# The cap on the changes of coordinates. The first rounds find good coordinates, and a result counts
# once a further round confirms it.
MAX_COORDINATE_CHANGES = 4
# If the pencil's eigenvalues are all this far from the boundary, there is no free mode.
WIDE_GAP = 0.1


class Findings(NamedTuple):
    """A flat batch, and what QZ has found out about it."""

    scaled: Scaled
    subspace: Subspace
    outcome: Outcome
    #: Whether there is evidence that it has no solution.
    refused: Array


def solve_by_qz(_: Backend, equation: Equation, options: Options) -> Outcome:
    """Solves a flat, expanded batch that is in double precision."""
    scaled = scale(HOST, equation, options.scale)
    subspace = deflating_subspace(scaled.equation, options.stabilizing)
    is_excluded = evidence.is_excluded(subspace, equation.discrete)
    is_excluded |= changes_inertia(scaled.equation, subspace, data_eps(HOST, equation.a, options))
    x = masked(HOST, ~is_excluded, x_from_basis(scaled.equation, subspace.basis), np.nan)
    outcome = verify_on_kernel(equation, scaled, x, options)
    # The kernel reads the first X in the data's dtype. Single precision is too coarse for some
    # members, so those get a second try in array code.
    needs_array_code = outcome is None or options.widened
    if outcome is None:
        outcome = screen(HOST, equation, options)
    elif not is_unsettled(HOST, outcome, options).any():
        return outcome

    # Where the kernel has no extended precision, only the array code's gate has twice the digits.
    is_unproved = outcome.status == INACCURATE
    solvable = is_unsettled(HOST, outcome, options) & ~is_excluded
    solvable &= is_unproved | needs_array_code
    plainly = partial(verify_basis, options=options)
    outcome = improve(HOST, outcome, solvable, plainly, scaled, subspace.basis)
    further = partial(_by_last_resorts, options=options)
    outcome = _unless_only_stiff(outcome, outcome.status == MARGINAL, scaled, options)
    findings = Findings(scaled, subspace, outcome, is_excluded)
    return improve(HOST, outcome, is_unsettled(HOST, outcome, options), further, findings, equation)


def _unless_only_stiff(
    found: Outcome, marginal: Array, scaled: Scaled, options: Options
) -> Outcome:
    """Takes back each MARGINAL that no rounding explains. A stiff loop can look like one."""
    if not marginal.any():
        return found
    eps, is_false = data_eps(HOST, found.error, options), marginal.copy()
    is_false[marginal] = ~evidence.touches_boundary(scaled.equation.map(itemgetter(marginal)), eps)
    found = found._replace(status=np.where(is_false, INACCURATE, found.status))
    nothing = failed(HOST, scaled.equation, np.full_like(found.status, NOT_CONVERGED))
    return choose(HOST, is_false & ~(found.error <= MAX_USEFUL_ERROR), nothing, found)


def _by_last_resorts(findings: Findings, given: Equation, options: Options) -> Outcome:
    """Deflates free modes, tries each of `LAST_RESORTS`, and then classifies the failures."""
    scaled, subspace, outcome, refused = findings
    has_free_mode = needs_more(HOST, outcome, options) & ~(subspace.gap > WIDE_GAP)
    has_free_mode &= may_have_unseen_modes(scaled.reduced)
    nothing = failed(HOST, given, np.full_like(outcome.status, NOT_CONVERGED))
    split = improve(HOST, nothing, has_free_mode, partial(_by_deflation, options=options), scaled)
    outcome = choose(HOST, has_free_mode, better(HOST, outcome, split), outcome)
    # For an equation with a free mode, no last resort does better than deflation.
    deflated = split.status == MARGINAL

    if not refused.all():
        refused = refused | evidence.misses_a_mode(scaled, options.stabilizing, suspects=1)
    decided = deflated | (refused & (outcome.status == NOT_CONVERGED))
    for applies, method in LAST_RESORTS:
        findings = findings._replace(outcome=outcome)
        members = ~decided & is_unsettled(HOST, outcome, options) & applies(findings, options)
        outcome = improve(HOST, outcome, members, partial(method, options=options), findings)
    # With a free mode there is no stabilizing solution, whichever method came nearest to X.
    solves = outcome.residual <= LARGE_RESIDUAL * data_eps(HOST, outcome.error, options) ** 0.5
    outcome.status[deflated & (outcome.status == INACCURATE) & solves] = MARGINAL
    outcome = _unless_only_stiff(outcome, (outcome.status == MARGINAL) & ~deflated, scaled, options)
    return _with_cause(findings._replace(outcome=outcome, refused=refused), given, options)


def _with_cause(findings: Findings, given: Equation, options: Options) -> Outcome:
    """Sets NO_SOLUTION or SINGULAR for each unsolved member for which there is such evidence."""
    scaled, subspace, outcome, refused = findings
    in_range = evidence.is_in_range(given, scaled)
    unsolved = in_range & (outcome.status == NOT_CONVERGED)
    if (unexplained := unsolved & ~refused).any():
        rest = tree_map(itemgetter(unexplained), scaled)
        missed = evidence.misses_a_mode(
            rest, options.stabilizing, affordable_suspects(given.states)
        )
        refused[unexplained] = missed | evidence.touches_boundary(rest.equation, EPS)
    outcome.status[unsolved & refused] = NO_SOLUTION
    suspect = (unsolved | (in_range & (outcome.status == INACCURATE))) & ~subspace.qz_failed
    if not (given.discrete and suspect.any()):
        return outcome
    suspect[suspect] = evidence.has_singular_pencil(scaled.equation.map(itemgetter(suspect)))
    return choose(
        HOST, suspect, failed(HOST, given, np.full_like(outcome.status, SINGULAR)), outcome
    )


def _was_not_regularized(findings: Findings, options: Options) -> Array:
    """True only for method="qz". Otherwise doubling has tried a regularized start already."""
    return needs_more(HOST, findings.outcome, options) & (options.method == "qz")


def _has_a_subspace(findings: Findings, options: Options) -> Array:
    """Whether QZ split the eigenvalues, and the equation is small enough to refine the subspace."""
    return (findings.subspace.gap > 0) & (
        findings.scaled.equation.states <= subspace_refinement.MAX_SUBSPACE_ORDER
    )


def _lacks_digits(findings: Findings, options: Options) -> Array:
    """Skips equations whose X is accurate to rounding: their error is in K."""
    return lacks_digits(HOST, findings.outcome.error, options)


def _by_regularization(findings: Findings, options: Options) -> Outcome:
    """Newton's method from the stabilizing gain of a nearby, better behaved equation."""
    scaled = findings.scaled
    guessed = regularize(HOST, scaled.reduced, np.full(len(findings.refused), regularization(EPS)))
    nearby = replace(scaled.equation, q=guessed.q, r=guessed.r)
    basis = deflating_subspace(nearby, options.stabilizing).basis
    return verify_basis(scaled, basis, options._replace(refine=True), guessed)


def _by_subspace_refinement(findings: Findings, options: Options) -> Outcome:
    return subspace_refinement.refine_subspace(findings.scaled, findings.subspace, options)


def _in_new_coordinates(findings: Findings, options: Options) -> Outcome:
    """Solves again and again, each time in states that make the last X the identity.

    Even a poor X shows its large directions, so each round makes the next X better. Newton's method
    cannot see the errors of the change of coordinates itself. They are estimated by the difference
    between two rounds.
    """
    precise = options._replace(refine=True)

    def rough_x(equation: Equation, basis: Array) -> Array:
        # A change at rounding level keeps U1 from being exactly singular.
        return x_from_basis(equation, basis + EPS * np.eye(*basis.shape[-2:]))

    def attempt(scaled: Scaled, state: tuple[Outcome, Array, Array, Array]) -> tuple[Any, Array]:
        outcome, states, last_x, last_k = state
        moved, coordinates = transform(HOST, scaled.equation, states)
        x = rough_x(moved.equation, deflating_subspace(moved.equation, options.stabilizing).basis)
        found = refine(HOST, moved, lifted(HOST, moved, moved.reduced, x), precise, Refinement())
        found = transform_back(HOST, scaled, moved, coordinates, found)
        user_x = scaled.original_x(found.x)
        # Later rounds only confirm this round's X. So stop if the member is OK already, with a
        # smaller error.
        is_futile = (outcome.status == OK) & ~(found.error < outcome.error)
        difference = ratio(HOST, norm(HOST, user_x - last_x), norm(HOST, user_x))
        of_gain = ratio(
            HOST, *(scaled.gain_size(HOST, m) for m in (found.gain - last_k, found.gain))
        )
        found = found._replace(
            error=np.maximum(found.error, difference),
            gain_error=np.maximum(found.gain_error, of_gain),
        )
        outcome = better(HOST, outcome, conclude(HOST, scaled, found, precise, Refinement()))
        # Once X is near the identity, two rounds would make the same rounding errors. A shear makes
        # them differ.
        shear = np.eye(x.shape[-1]) + 0.1 * np.eye(x.shape[-1], k=1)
        state = outcome, states @ whitening(HOST, x) @ (0.9 * shear), user_x, found.gain
        return state, is_futile | ~is_unsettled(HOST, outcome, options)

    scaled, subspace, outcome, _ = findings
    k = np.zeros_like(scaled.equation.actuation.mT)
    k = k if scaled.equation.b is None else scaled.scaled_gain(outcome.gain)
    start = outcome, whitening(HOST, rough_x(scaled.equation, subspace.basis)), outcome.x, k
    return HOST.iterate(attempt, scaled, start, MAX_COORDINATE_CHANGES)[0]


#: Each row is a predicate and a method. The method is tried on the members that are still unsettled
#: and satisfy the predicate.
LAST_RESORTS = (
    (_was_not_regularized, _by_regularization),
    (_has_a_subspace, _by_subspace_refinement),
    (_lacks_digits, _in_new_coordinates),
)


def _by_deflation(scaled: Scaled, options: Options) -> Outcome:
    """Solves the equation without its free modes, on which the maximal X is zero.

    Newton's method alone is not enough for chains of such modes, as in a free double integrator.
    """
    count, eps = scaled.equation.a.shape[0], data_eps(HOST, scaled.equation.a, options)
    inner = options._replace(widened=False, refine=True)
    x, error = np.full_like(scaled.equation.a, np.nan), np.full(count, np.nan)
    for i in range(count):
        member = scaled.reduced.map(itemgetter(i))
        rest, boundary = unseen_modes(member, options.stabilizing, eps)
        # Only a stabilizable plant has a maximal solution.
        if (
            not boundary
            or _solve_regular(_with_definite_weights(member), inner).status > INACCURATE
        ):
            continue
        found, found_error = np.zeros((0, 0)), 0.0
        if rest.size:
            smaller = _solve_regular(_projected(member, rest), inner)
            found, found_error = smaller.x[0], float(smaller.error[0])
        x[i], error[i] = rest @ found @ rest.conj().T, found_error + BOUNDARY_ERROR
    x, k = lifted(HOST, scaled, scaled.reduced, x)
    status, unknown = np.full(count, MARGINAL, np.int32), np.full(count, np.inf)
    return conclude(
        HOST, scaled, Refined(x, k, error, unknown, unknown, unknown, status), options, Refinement()
    )


def _with_definite_weights(member: Equation) -> Equation:
    """The same plant with definite weights, which is solvable exactly if it is stabilizable."""
    batch = member.map(itemgetter(None))
    q = regularization(EPS) * per_member(typical_weight(HOST, batch)) * np.eye(member.states)
    return expand(HOST, Equation(member.discrete, batch.a, batch.actuation, q + 0 * batch.q))


def _projected(member: Equation, basis: Array) -> Equation:
    """Projects one equation onto a subspace, and returns it as a batch of one."""
    left = basis.conj().T
    a, q = (left @ matrix @ basis for matrix in without_cross_term(member))
    b = None if member.b is None else left @ member.b
    g = None if member.g is None else left @ member.g @ basis
    smaller = Equation(member.discrete, a, b, q, None if b is None else member.r, g=g)
    return expand(HOST, smaller.map(itemgetter(None)))


def _solve_regular(equation: Equation, options: Options) -> Outcome:
    """Solves an equation that has no free mode: by doubling, or else by QZ."""
    outcome = solve_by_doubling(HOST, equation, options)
    by_qz = partial(solve_by_qz, HOST, options=options)
    return improve(HOST, outcome, needs_more(HOST, outcome, options), by_qz, equation)
