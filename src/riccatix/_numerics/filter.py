"""The Kalman filter, computed as the regulator's recursion on the transposed plant.

Time runs forwards. In the notation of recursion.py, X is the covariance, p the mean, W the
innovation's covariance, and h minus the innovation. A measurement is a step with A = I, and a
prediction is a step with B = 0.
"""

import math
from functools import partial
from operator import add
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import NOT_CONVERGED, NOT_FINITE, SMALL_FLOOR
from .._signatures import Estimates, FilterSettings, Model, Problem
from .._typing import Array
from .compensated import normalized
from .dual import constant_like, plain
from .matrix import adjoint, hermitian_part, identity_like, is_finite, trace
from .recursion import (
    Cost,
    Stage,
    as_series,
    at_step,
    constant,
    expanded,
    scan_gradients,
    take_step,
    undo_step,
    zeros_like,
)
from .recursion_checks import Checks, Errors, Run, Verdict, deviation, follow_errors, plain_parts
from .recursion_floors import LeastWeight
from .regulator import first_cost, stages_of, with_boundary


class _State(NamedTuple):
    predicted: Cost
    errors: Errors
    filtered: Cost
    #: The scales of the filtered covariance and mean.
    scales: Cost
    least: LeastWeight
    loglik: Array
    loglik_error: Array
    #: How many measurements there have been.
    count_so_far: Array
    verdict: Verdict


class _Used(NamedTuple):
    """Which sensors are present, as a column, and whether the step is the last."""

    is_present: Array
    is_last: Array


def _dual_problem(lib: Backend, model: Model) -> Problem:
    """The regulator's problem whose recursion is this filter's."""
    b = adjoint(lib, model.c)
    return Problem(
        a=adjoint(lib, model.a),
        b=b,
        q=model.q,
        r=model.r,
        r_linear=-model.y,
        final=model.cov,
        q_linear=model.drift,
        final_linear=model.mean,
        s=zeros_like(lib, as_series(at_step(b))),
        drift=zeros_like(lib, model.mean),
    )


def _as_model(lib: Backend, dual: Problem) -> Model:
    """The inverse of `_dual_problem`."""
    a, c, y = adjoint(lib, dual.a), adjoint(lib, dual.b), -dual.r_linear
    return Model(a, c, dual.q, dual.r, y, dual.final, drift=dual.q_linear, mean=dual.final_linear)


def _where(lib: Backend, is_used: Array, matrix: Array) -> Array:
    """Zeros the entries that are not used, even if they are NaN."""
    used: Array = tree_map(lambda part: lib.xp.where(is_used, part, 0.0), matrix)
    return used


def _two_steps(lib: Backend, stage: Stage, used: _Used) -> tuple[Stage, Stage, Array]:
    """Splits a time step into its measurement and its prediction.

    The third result is a column with 1 for each sensor that is present. A missing sensor gets a
    zero row of C and a variance of 1, so that it changes nothing. No result depends on the last
    prediction, so a NaN in it is dropped.
    """
    xp, stage, n = lib.xp, expanded(lib, stage), plain(stage.a).shape[-1]
    fixed, (is_present, is_last) = partial(constant, lib, stage.a), used
    presence = xp.astype(is_present, plain(stage.a).dtype)
    for_gaps = constant_like(stage.r, (1 - presence) * identity_like(lib, plain(stage.r)))
    measurement = stage._replace(
        a=fixed(n, n, 1),
        b=_where(lib, is_present.mT, stage.b),
        q=fixed(n, n),
        r=_where(lib, is_present & is_present.mT, stage.r) + for_gaps,
        r_linear=_where(lib, is_present, stage.r_linear),
        q_linear=fixed(n, 1),
    )
    a, q, drift = (
        _where(lib, xp.isfinite(plain(matrix)) | ~is_last, matrix)
        for matrix in (stage.a, stage.q, stage.q_linear)
    )
    prediction = stage._replace(
        a=a,
        b=fixed(n, 1),
        q=q,
        r=fixed(1, 1, 1),
        r_linear=fixed(1, 1),
        q_linear=drift,
        s=fixed(n, 1),
    )
    return measurement, prediction, presence


def _what_is_used(lib: Backend, problem: Problem) -> _Used:
    """Members with the same gaps share them, and so can share their covariances."""
    y = plain(problem.r_linear)
    (is_present,) = lib.merged_members([~lib.xp.isnan(y)])
    return _Used(is_present, is_last=lib.arange(0, y.shape[-3])[:, None, None] == y.shape[-3] - 1)


def _run(
    lib: Backend, problem: Problem, checks: Checks, history: bool, for_gradient: bool
) -> tuple[Run, Any]:
    """Runs the filter. `for_gradient`, it also returns what each step's two halves have kept."""
    xp, steps = lib.xp, plain(problem.r_linear).shape[-3]

    def forward(state: _State, items: tuple[Stage, _Used], time: int | Array) -> tuple[_State, Any]:
        stage, used = items
        measurement, prediction, presence = _two_steps(lib, stage, used)
        measured = take_step(lib, measurement, state.predicted, checks.shaken)
        predicted = take_step(lib, prediction, measured.cost, checks.shaken)
        errors = follow_errors(lib, measurement, measured, state.errors)
        least = state.least.including(lib, prediction.q, measurement)
        verdict = checks.fail(
            state.verdict, ~is_finite(lib, *plain_parts(prediction)), NOT_FINITE, time
        )
        verdict = checks.examine_weight(
            verdict, measurement, measured, errors, least, prediction.q, time
        )
        verdict = checks.fail(verdict, ~is_finite(lib, plain(measured.loglik)), NOT_CONVERGED, time)
        checked, scales = _check_estimate(checks, verdict, measured.cost, errors.cost, least, time)
        if not history:
            checked = tree_map(partial(xp.where, used.is_last[0, 0]), checked, verdict)
        sensors = xp.sum(presence, axis=-2, keepdims=True)
        of_sensors = constant_like(state.loglik, sensors * (-0.5 * math.log(2 * math.pi)))
        state = _State(
            predicted=predicted.cost,
            errors=follow_errors(lib, prediction, predicted, errors.cost).cost,
            filtered=measured.cost,
            scales=scales,
            least=least,
            loglik=normalized(state.loglik + measured.loglik + of_sensors),
            loglik_error=state.loglik_error + xp.where(sensors > 0, errors.of_loglik, 0.0),
            count_so_far=state.count_so_far + sensors,
            verdict=checked,
        )
        returned = (measured.cost, scales) if history else None
        return state, (returned, (measured.kept, predicted.kept) if for_gradient else None)

    cost, errors, is_usable = first_cost(lib, problem)
    zero = tree_map(lambda part: xp.zeros_like(part[..., :1, :]), cost.linear)
    start = _State(
        predicted=cost,
        errors=errors,
        filtered=cost,
        scales=Cost(plain(zero), plain(zero)),
        least=LeastWeight.start(lib, cost.x),
        loglik=zero,
        loglik_error=plain(zero),
        count_so_far=plain(zero),
        verdict=checks.start(is_usable, 0),
    )
    state, (returned, kept) = lib.scan(
        forward, start, (stages_of(problem), _what_is_used(lib, problem)), steps
    )
    verdict, of_loglik = checks.compare(
        state.verdict, steps - 1, state.loglik, error=state.loglik_error, floor=state.count_so_far
    )
    estimates, scales = returned if history else as_series((state.filtered, state.scales))
    run = Run(
        results=Estimates(as_series(state.loglik), mean=estimates.linear, cov=estimates.x),
        scales=Estimates(as_series(of_loglik), mean=scales.linear, cov=scales.x),
        verdict=verdict,
    )
    return run, kept


def _check_estimate(
    checks: Checks,
    verdict: Verdict,
    estimate: Cost,
    errors: Errors,
    least: LeastWeight,
    time: int | Array,
) -> tuple[Verdict, Cost]:
    """Checks a covariance and a mean. Also returns their scales."""
    lib, noise = checks.lib, least.value(checks.lib)
    verdict, of_cov = checks.compare(
        verdict, time, estimate.x, error=abs(trace(lib, errors.of_x)), floor=SMALL_FLOOR * noise
    )
    verdict, of_mean = checks.compare(
        verdict, time, estimate.linear, error=deviation(lib, errors.of_linear), floor=noise**0.5
    )
    return verdict, Cost(of_cov, of_mean)


def run_filter(lib: Backend, settings: FilterSettings, model: Model, checks: Checks) -> Run:
    return _run(lib, _dual_problem(lib, model), checks, settings.history, for_gradient=False)[0]


def undo_filter(
    lib: Backend, settings: FilterSettings, model: Model, checks: Checks, outer: Estimates
) -> Run:
    """Reverse mode: the gradients in the operands, given the gradients `outer` in the results."""
    problem, steps, history = _dual_problem(lib, model), plain(model.y).shape[-3], settings.history
    run, kept = _run(lib, problem, checks, history, for_gradient=True)

    def back(in_cost: Cost, items: Any) -> tuple[Cost, Stage]:
        stage, (of_measurement, of_prediction), outer, used = items
        measurement, prediction, presence = _two_steps(lib, stage, used)
        has_results = lib.xp.astype(used.is_last | history, presence.dtype)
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

    zero = zeros_like(lib, at_step(kept[0].cost))
    series = stages_of(problem), kept, outer, _what_is_used(lib, problem)
    in_cost, in_stages = scan_gradients(
        lib, back, zero, series, stages_of(problem), steps, True, checks.shaken
    )
    return run._replace(results=_as_model(lib, with_boundary(lib, problem, in_stages, in_cost)))
