"""Reverse mode of the smoother. The letters are those of smoother.py."""

from functools import partial
from operator import add

from .._backends import Backend
from .._operation import without_gaps
from .._signatures import Estimates, FilterSettings, Model, Problem
from .compensated import normalized
from .filter import filtered
from .filter_adjoint import NO_COST, Sources, plus, undo_filter, undo_steps
from .filter_steps import as_model, dual_problem
from .matrix import adjoint, congruence, hermitian_part
from .recursion import (
    Cost,
    Shaken,
    as_series,
    at_step,
    zeros_like,
)
from .recursion_checks import Checks, Run
from .recursion_floors import size_of
from .regulator import with_boundary
from .smoother import Smoothing, carry, least_weight, smooth, with_smoothed


def undo_filter_and_smoother(
    lib: Backend, settings: FilterSettings, model: Model, checks: Checks, outer: Estimates
) -> Run:
    """Reverse mode: the gradients in the operands, given the gradients `outer` in the results."""
    problem = dual_problem(lib, model)
    in_states = Cost(outer.smoothed_cov, outer.smoothed_mean)
    if not without_gaps(in_states):
        run, kept = filtered(lib, problem, checks, settings.history, keeps=True)
        found = undo_filter(lib, problem, kept, outer, settings.history, checks.shaken)
        return run._replace(results=as_model(lib, found))

    least = least_weight(lib, problem)
    smoothing = smooth(lib, problem, least.noise_level(lib), checks.shaken)
    states, zeros = smoothing.states, zeros_like(lib, smoothing.states)
    found = _undo_smoother(
        lib, problem, smoothing, Cost(*map(plus, zeros, in_states)), checks.shaken
    )
    if len(without_gaps(outer)) > len(without_gaps(in_states)):
        run, kept = filtered(lib, problem, checks, history=True, keeps=True)
        more = undo_filter(lib, problem, kept, outer, history=True, shake=checks.shaken)
        found = Problem._make(
            m if m is None else plus(m, t) for m, t in zip(found, more, strict=True)
        )
    else:
        # Only the capped filter is checked, since a vague prior would need extended precision.
        capped = problem._replace(final=as_series(at_step(smoothing.kept[0].cost.x)))
        run = filtered(lib, capped, checks, history=True, keeps=False).run
    run = with_smoothed(run, states, Cost(*(size_of(lib, m) for m in zeros)), least, checks)
    return run._replace(results=as_model(lib, found))


def _undo_smoother(
    lib: Backend, problem: Problem, done: Smoothing, in_states: Cost, shake: Shaken
) -> Problem:
    """Undoes the formulas at the top of smoother.py, from the last to the first."""
    turned, symmetric = partial(adjoint, lib), partial(hermitian_part, lib)
    in_cov, in_mean = symmetric(in_states.x), in_states.linear
    (cov, _), gain, offset, w_inverse = done.kept[0]
    (information, score), later = done.information.outgoing, done.information.incoming
    loop, transfer, b, (spread, shift) = done.loop, done.transfer, done.b, done.of_prior

    # D and d. With U = (I + P1 N)^-1, the first D changes by U dP1 U' - D dN D, and the first d by
    # U dP1 U'r + D (dr - dN d).
    terms = Cost(congruence(lib, in_cov, transfer), turned(transfer) @ in_mean)
    in_prior = carry(lib, loop, terms, zeros_like(lib, at_step(terms)), True, shake)
    in_first, first, back = at_step(in_prior.outgoing), at_step(done.of_prior), turned(done.solving)
    in_excess = congruence(lib, in_first.x, done.solving) + symmetric(
        normalized(back @ in_first.linear) @ turned(normalized(back @ at_step(score)))
    )
    in_score = normalized(first.x @ in_first.linear)
    in_start = congruence(lib, in_first.x, first.x) + symmetric(in_score @ turned(first.linear))

    # T, and then N and r
    in_transfer = normalized(
        in_cov @ normalized(cov + transfer @ spread * 2.0) + in_mean @ turned(shift)
    )
    direct = Cost(-symmetric(cov @ in_transfer), cov @ in_mean)
    terms = Cost(congruence(lib, direct.x, loop), turned(loop) @ direct.linear)
    earlier = carry(lib, turned(loop), terms, Cost(-in_start, in_score), False, shake).incoming
    in_information, in_score = (normalized(m) for m in map(add, direct, earlier))

    # L', and the measurement's W, K and k
    in_loop = normalized(
        (spread @ loop @ in_prior.incoming.x + in_information @ loop @ later.x) * 2.0
        + shift @ turned(in_prior.incoming.linear)
        + in_score @ turned(later.linear)
    )
    in_correction, seen = normalized(in_loop @ turned(done.a)), normalized(b @ w_inverse)
    in_weight = -normalized(congruence(lib, in_information, seen))
    in_predicted = (
        turned(transfer) @ in_cov
        - in_transfer @ information
        + in_mean @ turned(score)
        + congruence(lib, in_weight, turned(b))
    )
    sources = Sources(
        predicted=Cost(in_predicted, in_mean),
        gain=-(turned(b) @ in_correction),
        offset=-(turned(b) @ in_score),
        a=turned(done.correction) @ in_loop,
        b=(in_information @ seen + cov @ b @ in_weight) * 2.0
        - in_correction @ turned(gain)
        - in_score @ turned(offset),
        r=in_weight,
    )
    in_stages, in_cost = undo_steps(lib, problem, done.kept, sources, NO_COST, shake)
    return with_boundary(lib, problem, in_stages, in_cost._replace(x=in_excess))
