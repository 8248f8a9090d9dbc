"""Runs the Kalman filter, and checks its results."""

import math
from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import NOT_CONVERGED, NOT_FINITE, SMALL_FLOOR
from .._signatures import Estimates, Problem
from .._typing import Array
from .compensated import normalized
from .definite import diagonal
from .dual import constant_like, plain
from .filter_steps import Used, finite_part, two_steps, what_is_used
from .matrix import adjoint, congruence, is_finite, trace
from .recursion import Cost, Kept, Stage, as_series, at_step, expanded, take_step
from .recursion_checks import Checks, Errors, Run, Verdict, deviation, follow_errors, plain_parts
from .recursion_floors import LeastWeight, size_of
from .regulator import first_cost, stages_of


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


class FilterRun(NamedTuple):
    run: Run
    #: For reverse mode, what each measurement and each prediction has kept.
    kept: tuple[Kept, Kept]


def filtered(
    lib: Backend, problem: Problem, checks: Checks, history: bool, keeps: bool
) -> FilterRun:
    xp, steps = lib.xp, plain(problem.r_linear).shape[-3]

    def forward(state: _State, items: tuple[Stage, Used], time: int | Array) -> tuple[_State, Any]:
        stage, used = items
        measurement, prediction, presence = two_steps(lib, stage, used)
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
        checked, scales = checks.compare_state(
            verdict, time, measured.cost, errors.cost.sizes(lib), least
        )
        if not history:
            checked = tree_map(partial(xp.where, used.is_last[0, 0]), checked, verdict)
        sensors = xp.sum(presence, axis=-2, keepdims=True)
        of_sensors = constant_like(state.loglik, sensors * (-0.5 * math.log(2 * math.pi)))
        share = normalized(measured.loglik + of_sensors)
        of_share, returned = xp.where(sensors > 0, errors.of_loglik, 0.0), None
        if history:
            checked, share_scale = checks.compare(
                checked, time, share, error=of_share, floor=sensors
            )
            checked, found, sizes = _forecast(checks, checked, stage, state, least, time)
            returned = (
                found._replace(mean=measured.cost.linear, cov=measured.cost.x, step_loglik=share),
                sizes._replace(mean=scales.linear, cov=scales.x, step_loglik=share_scale),
            )
        state = _State(
            predicted=predicted.cost,
            errors=follow_errors(lib, prediction, predicted, errors.cost).cost,
            filtered=measured.cost,
            scales=scales,
            least=least,
            loglik=normalized(state.loglik + share),
            loglik_error=state.loglik_error + of_share,
            count_so_far=state.count_so_far + sensors,
            verdict=checked,
        )
        return state, (returned, (measured.kept, predicted.kept) if keeps else None)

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
        forward, start, (stages_of(problem), what_is_used(lib, problem)), steps
    )
    verdict, of_loglik = checks.compare(
        state.verdict, steps - 1, state.loglik, error=state.loglik_error, floor=state.count_so_far
    )
    verdict, of_next = checks.compare_state(
        verdict, steps - 1, state.predicted, state.errors.sizes(lib), state.least
    )
    following = _where_known(lib, state.predicted, at_step(stages_of(problem), -1))

    def joined(of_steps: Any, loglik: Array, last: Cost, following: Cost) -> Estimates:
        loglik, last, following = as_series((loglik, last, following))
        found: Estimates = of_steps or Estimates(mean=last.linear, cov=last.x)
        return found._replace(loglik=loglik, next_mean=following.linear, next_cov=following.x)

    results, scales = returned or (None, None)
    run = Run(
        results=joined(results, state.loglik, state.filtered, following),
        scales=joined(scales, of_loglik, state.scales, of_next),
        verdict=verdict,
    )
    return FilterRun(run, kept)


def _nan_unless(lib: Backend, is_known: Array, matrix: Array) -> Array:
    """Makes the other entries NaN. Their derivatives stay as they are."""
    zeros = lib.xp.zeros_like(plain(matrix))
    return matrix + constant_like(matrix, lib.xp.where(is_known, zeros, lib.xp.nan))


def _finite_columns(lib: Backend, matrix: Array) -> Array:
    """Whether each column is finite, as a column."""
    return lib.xp.all(lib.xp.isfinite(plain(matrix)), axis=-2, keepdims=True).mT


def _where_known(lib: Backend, following: Cost, last: Stage) -> Cost:
    """Lets a NaN in the last A, Q or drift reach the entries that depend on it."""
    rows = _finite_columns(lib, last.a)
    has_q, has_drift = (lib.xp.isfinite(plain(m)) for m in (expanded(lib, last).q, last.q_linear))
    return Cost(
        x=_nan_unless(lib, rows & rows.mT & has_q, following.x),
        linear=_nan_unless(lib, rows & has_drift, following.linear),
    )


def _forecast(
    checks: Checks,
    verdict: Verdict,
    stage: Stage,
    before: _State,
    least: LeastWeight,
    time: int | Array,
) -> tuple[Verdict, Estimates, Estimates]:
    """Finds and checks the forecasts of all sensors, missing or not. Also returns their scales."""
    lib, (cov, mean) = checks.lib, before.predicted
    xp, r = lib.xp, expanded(lib, stage).r
    b, noise = finite_part(lib, stage.b), finite_part(lib, r)
    forecast = normalized(adjoint(lib, b) @ mean)
    variances = tree_map(partial(diagonal, lib), normalized(congruence(lib, cov, b) + noise))

    of_cov, of_mean = (congruence(lib, m, plain(b)) for m in before.errors)
    sizes, seen = abs(plain(b)).mT, least.value(lib) * size_of(lib, b) ** 2
    rounding = size_of(lib, sizes @ xp.sqrt(abs(diagonal(lib, plain(cov))))) ** 2
    verdict, of_variances = checks.compare(
        verdict, time, variances, error=abs(trace(lib, of_cov)) + rounding, floor=SMALL_FLOOR * seen
    )
    error = deviation(lib, of_mean) + size_of(lib, sizes @ abs(plain(mean)))
    verdict, of_forecast = checks.compare(
        verdict, time, forecast, error=error, floor=xp.sqrt(size_of(lib, noise) + seen)
    )
    has_row, has_noise = _finite_columns(lib, stage.b), xp.isfinite(diagonal(lib, plain(r)))
    found = Estimates(
        forecast=_nan_unless(lib, has_row, forecast),
        forecast_var=_nan_unless(lib, has_row & has_noise, variances),
    )
    return verdict, found, Estimates(forecast=of_forecast, forecast_var=of_variances)
