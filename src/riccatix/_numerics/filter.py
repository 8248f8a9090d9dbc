"""The Kalman filter, computed as the regulator's recursion on the transposed plant.

Time runs forwards. In the notation of recursion.py, X is the covariance, p the mean, W the
innovation's covariance, and h minus the innovation. The problem holds A' for A, C' for B, -y for r
and the drift for q. A measurement is a step with A = I, and a prediction is a step with B = 0.
"""

import math
from functools import partial
from operator import add
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import NOT_FINITE
from .._typing import Array
from .compensated import normalized
from .dual import constant_like, plain
from .matrix import hermitian_part, identity_like, is_finite, trace
from .recursion import (
    Cost,
    Stage,
    as_series,
    constant,
    expanded,
    scan_gradients,
    take_step,
    undo_step,
    zeros_like,
)
from .recursion_checks import Checks, Errors, Verdict, deviation, follow_errors, plain_parts
from .regulator import Problem, first_cost, with_boundary


class Estimates(NamedTuple):
    """The results, or the gradients in them. Without history, the time axis has length 1."""

    loglik: Array
    mean: Array
    cov: Array


class _State(NamedTuple):
    predicted: Cost
    errors: Errors
    filtered: Cost
    loglik: Array
    loglik_error: Array
    verdict: Verdict


def _two_steps(lib: Backend, stage: Stage) -> tuple[Stage, Stage, Array]:
    """Splits a time step into its measurement and its prediction.

    The third result is a column with 1 for each sensor that is present. A missing sensor gets a
    zero row of C and a variance of 1, so that it changes nothing.
    """
    xp, stage, n = lib.xp, expanded(lib, stage), plain(stage.a).shape[-1]
    fixed, is_present = partial(constant, lib, stage.a), ~xp.isnan(plain(stage.r_linear))
    presence = xp.astype(is_present, plain(stage.a).dtype)
    for_gaps = constant_like(stage.r, (1 - presence) * identity_like(lib, plain(stage.r)))
    measurement = stage._replace(
        a=fixed(n, n, 1),
        b=stage.b * presence.mT,
        q=fixed(n, n),
        r=stage.r * (presence * presence.mT) + for_gaps,
        r_linear=tree_map(lambda part: xp.where(is_present, part, 0.0), stage.r_linear),
        q_linear=fixed(n, 1),
    )
    prediction = stage._replace(
        b=fixed(n, 1), r=fixed(1, 1, 1), r_linear=fixed(1, 1), s=fixed(n, 1)
    )
    return measurement, prediction, presence


def _run(
    lib: Backend, problem: Problem, steps: int, checks: Checks, keep: Any
) -> tuple[_State, Any]:
    """Runs the filter. Returns the last state, and `keep(measured, predicted)` for each step."""

    def forward(state: _State, stage: Stage, time: Any) -> tuple[_State, Any]:
        measurement, prediction, presence = _two_steps(lib, stage)
        measured = take_step(lib, measurement, state.predicted)
        predicted = take_step(lib, prediction, measured.cost)
        errors = follow_errors(lib, measurement, measured, state.errors)
        verdict = checks.fail(
            state.verdict, ~is_finite(lib, *plain_parts(prediction)), NOT_FINITE, time
        )
        verdict = checks.compare(
            checks.examine_weight(verdict, measurement, measured, errors, time),
            time,
            x=(abs(trace(lib, errors.cost.of_x)), measured.cost.x),
            linear=(deviation(lib, errors.cost.of_linear), measured.cost.linear),
        )
        of_sensors = lib.xp.sum(presence, axis=-2, keepdims=True) * (-0.5 * math.log(2 * math.pi))
        loglik = normalized(
            state.loglik + measured.loglik + constant_like(state.loglik, of_sensors)
        )
        later = follow_errors(lib, prediction, predicted, errors.cost).cost
        state = _State(
            predicted.cost,
            later,
            measured.cost,
            loglik,
            state.loglik_error + lib.xp.where(of_sensors < 0, errors.of_loglik, 0.0),
            verdict,
        )
        return state, keep(measured, predicted)

    cost, errors, is_usable = first_cost(lib, problem)
    zero = tree_map(lambda part: lib.xp.zeros_like(part[..., :1, :]), cost.linear)
    start = _State(cost, errors, cost, zero, plain(zero), checks.start(is_usable, 0))
    state, kept = lib.scan(forward, start, problem.stages, steps)
    verdict = checks.compare(state.verdict, steps - 1, loglik=(state.loglik_error, state.loglik))
    return state._replace(verdict=verdict), kept


def run_filter(
    lib: Backend, problem: Problem, steps: int, checks: Checks, history: bool
) -> tuple[Estimates, Verdict]:
    state, kept = _run(lib, problem, steps, checks, lambda step, _: step.cost if history else None)
    cov, mean = kept if history else as_series(state.filtered)
    return Estimates(as_series(state.loglik), mean, cov), state.verdict


def undo_filter(
    lib: Backend, problem: Problem, steps: int, checks: Checks, history: bool, outer: Estimates
) -> tuple[Problem, Verdict]:
    """Reverse mode: the gradients in the operands, given the gradients `outer` in the results."""
    state, kept = _run(lib, problem, steps, checks, lambda *parts: (*(m.kept for m in parts),))
    # Without history, only the last step has results.
    times = lib.arange(0, steps)[:, None, None]
    has_results = lib.xp.astype(times >= (0 if history else steps - 1), plain(outer.mean).dtype)

    def back(in_cost: Cost, items: Any) -> tuple[Cost, Stage]:
        stage, (of_measurement, of_prediction), outer, has_results = items
        measurement, prediction, presence = _two_steps(lib, stage)
        zeros = zeros_like(lib, (of_prediction.gain, of_prediction.offset, outer.loglik))
        in_prediction, in_cost = undo_step(lib, prediction, of_prediction, in_cost, *zeros)
        in_results = hermitian_part(lib, outer.cov) * has_results, outer.mean * has_results
        in_cost = Cost(*map(add, in_cost, in_results))
        others = *zeros_like(lib, (of_measurement.gain, of_measurement.offset)), outer.loglik
        found, in_cost = undo_step(lib, measurement, of_measurement, in_cost, *others)
        in_r = found.r * (presence * presence.mT)
        return in_cost, found._replace(
            a=in_prediction.a, q=in_prediction.q, r=in_r, q_linear=in_prediction.q_linear
        )

    zero, series = zeros_like(lib, state.predicted), (problem.stages, kept, outer, has_results)
    in_cost, in_stages = scan_gradients(lib, back, zero, series, problem.stages, steps, True)
    return with_boundary(lib, problem, in_stages, in_cost), state.verdict
