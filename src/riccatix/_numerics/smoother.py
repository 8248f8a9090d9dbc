"""The smoother of Bryson and Frazier, with a vague prior split off as by de Jong.

The filter runs again from a prior P0 whose variances are capped at the model's noise level. With
its predicted m and P, its closed loop L = A(I - K'C) and its innovation v, backwards in time:

    r <- C'W^-1 v + L'r          N <- C'W^-1 C + L'NL

The rest of the prior, P1 = cov - P0, then moves the first state by d and adds D to its covariance:

    (I + P1 N) [d, D] = [P1 r, P1]          and forwards in time          d <- Ld      D <- LDL'

With T = I - PN, the smoothed mean is m + Pr + Td, and its covariance is TP + TDT'. Nothing here
is as large as the prior, unless the data leave a state unknown.
"""

from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import CAPPED_VARIANCE, RECURSION_SLACK, TRIAL_CHANGE
from .._signatures import FilterSettings, Model, Problem
from .._typing import Array
from .compensated import normalized
from .definite import diagonal
from .dual import constant_like, plain
from .filter import filtered
from .filter_adjoint import NO_COST, plus
from .filter_steps import Used, dual_problem, two_steps, what_is_used
from .matrix import adjoint, congruence, hermitian_part, identity_like, inverse
from .recursion import (
    Cost,
    Kept,
    Shaken,
    Stage,
    as_series,
    at_step,
    constant,
    take_step,
    zeros_like,
)
from .recursion_checks import Checks, Run, Verdict
from .recursion_floors import LeastWeight, size_of
from .recursion_trial import Site, shaken
from .regulator import first_cost, stages_of


class _Carried(NamedTuple):
    """A matrix and a vector at each step: as they came to it, and as they left it."""

    incoming: Cost
    outgoing: Cost


class Smoothing(NamedTuple):
    """The smoothed states, and what reverse mode needs."""

    states: Cost
    kept: tuple[Kept, Kept]
    #: A' and C' as the steps have used them, and I - C'K.
    a: Array
    b: Array
    correction: Array
    #: L', N and r, and T.
    loop: Array
    information: _Carried
    transfer: Array
    #: (I + P1 N)^-1, and D and d.
    solving: Array
    of_prior: Cost


def carry(
    lib: Backend, maps: Array, terms: Cost, start: Cost, reverse: bool, shake: Shaken
) -> _Carried:
    """Runs X <- terms + M X M' and p <- terms + Mp, for the matrices M in `maps`."""

    def step(old: Cost, items: tuple[Array, Cost], _: Any) -> tuple[Cost, _Carried]:
        by, more = items
        x = plus(congruence(lib, shake(old.x, Site.IN_X), adjoint(lib, by)), more.x)
        linear = plus(by @ shake(old.linear, Site.IN_LINEAR), more.linear)
        new = Cost(normalized(hermitian_part(lib, x)), normalized(linear))
        return new, _Carried(old, new)

    found: _Carried = lib.scan(step, start, (maps, terms), plain(maps).shape[-3], reverse)[1]
    return found


def least_weight(lib: Backend, problem: Problem) -> LeastWeight:
    """That of all the steps."""
    measurement, prediction, _ = two_steps(lib, stages_of(problem), what_is_used(lib, problem))
    least = LeastWeight.start(lib, as_series(first_cost(lib, problem)[0].x))
    of_steps = least.including(lib, prediction.q, measurement)
    return LeastWeight._make(lib.xp.min(m, axis=-3) for m in of_steps)


def _capped(lib: Backend, cov: Array, level: Array) -> Array:
    """P0. Any P0 gives the same results, so it counts as a constant."""
    is_vague = (diagonal(lib, plain(cov)) > CAPPED_VARIANCE * level) & (level > 0)
    capped = lib.xp.where(
        is_vague | is_vague.mT, level * identity_like(lib, plain(cov)), plain(cov)
    )
    return plus(zeros_like(lib, cov), constant_like(cov, capped))


def _inverse(lib: Backend, matrix: Array) -> Array:
    """`inverse` takes only one batch axis, and a trial has added a second."""
    shape = plain(matrix).shape
    flat = tree_map(lambda part: lib.xp.reshape(part, (-1, *shape[-2:])), matrix)
    found: Array = tree_map(lambda part: lib.xp.reshape(part, shape), inverse(lib, flat))
    return found


def smooth(lib: Backend, problem: Problem, level: Array, shake: Shaken) -> Smoothing:
    turned, symmetric = partial(adjoint, lib), partial(hermitian_part, lib)
    prior, series = first_cost(lib, problem)[0], (stages_of(problem), what_is_used(lib, problem))
    steps, n = plain(problem.r_linear).shape[-3], plain(prior.x).shape[-1]
    capped, identity = _capped(lib, prior.x, level), constant(lib, prior.x, n, n, 1)

    def forward(cost: Cost, items: tuple[Stage, Used], _: Any) -> tuple[Cost, Any]:
        measurement, prediction, _ = two_steps(lib, *items)
        measured = take_step(lib, measurement, cost, shake)
        predicted = take_step(lib, prediction, measured.cost, shake)
        return predicted.cost, (measured.kept, predicted.kept, prediction.a, measurement.b)

    *kept, a, b = lib.scan(forward, prior._replace(x=capped), series, steps)[1]
    (cov, mean), gain, offset, w_inverse = kept[0]
    correction = normalized(identity - b @ gain)
    loop = normalized(correction @ a)
    terms = Cost(congruence(lib, w_inverse, turned(b)), -(b @ offset))
    information = carry(lib, loop, terms, zeros_like(lib, at_step(terms)), True, shake)

    first, excess = at_step(information.outgoing), shake(normalized(prior.x - capped), Site.STATE)
    matrix = normalized(identity + excess @ first.x)
    solving = _inverse(lib, matrix)

    def solved(right: Array) -> Array:
        found = normalized(solving @ normalized(right))
        return normalized(found + solving @ normalized(right - matrix @ found))

    start = Cost(symmetric(solved(excess)), solved(excess @ first.linear))
    of_prior = carry(lib, turned(loop), NO_COST, start, False, shake).incoming
    transfer = normalized(identity - cov @ information.outgoing.x)
    states = Cost(
        normalized(symmetric(normalized(cov + transfer @ of_prior.x) @ turned(transfer))),
        normalized(mean + cov @ information.outgoing.linear + transfer @ of_prior.linear),
    )
    return Smoothing(
        states, (kept[0], kept[1]), a, b, correction, loop, information, transfer, solving, of_prior
    )


def _with_errors(lib: Backend, problem: Problem, level: Array, checks: Checks) -> tuple[Cost, Cost]:
    """The smoothed states, and their errors in units of eps, which a trial estimates."""
    xp, eps = lib.xp, checks.unit / RECURSION_SLACK
    if checks.trial_change is not None:
        # A run for a derivative has a trial of its own.
        states = smooth(lib, problem, level, checks.shaken).states
        return states, Cost(*(0 * size_of(lib, m) for m in states))
    zero = lib.zeros((1,) * (level.ndim - 2), level.dtype)
    shake = partial(shaken, lib, xp.stack([zero, zero + TRIAL_CHANGE * eps]))
    problems, levels = tree_map(lambda m: xp.stack([m, m]), (problem, level))
    both = smooth(lib, problems, levels, shake).states
    states, trial = (tree_map(lambda m, turn=turn: m[turn, ...], both) for turn in (0, 1))
    return states, Cost(*(size_of(lib, m - t) / eps for m, t in zip(states, trial, strict=True)))


def with_smoothed(run: Run, states: Cost, errors: Cost, least: LeastWeight, checks: Checks) -> Run:
    """Adds the smoothed states to the filter's run."""

    def check(verdict: Verdict, items: tuple[Cost, Cost], time: Any) -> tuple[Verdict, Cost]:
        return checks.compare_state(verdict, time, *items, least)

    steps = plain(states.x).shape[-3]
    verdict, scales = checks.lib.scan(check, run.verdict, (states, errors), steps)
    return Run(
        results=run.results._replace(smoothed_mean=states.linear, smoothed_cov=states.x),
        scales=run.scales._replace(smoothed_mean=scales.linear, smoothed_cov=scales.x),
        verdict=verdict,
    )


def filter_and_smooth(lib: Backend, settings: FilterSettings, model: Model, checks: Checks) -> Run:
    problem = dual_problem(lib, model)
    run = filtered(lib, problem, checks, settings.history, keeps=False).run
    if not settings.smooth:
        return run
    least = least_weight(lib, problem)
    return with_smoothed(
        run, *_with_errors(lib, problem, least.noise_level(lib), checks), least, checks
    )
