"""Reverse mode of the Kalman filter."""

from typing import Any, NamedTuple

from .._backends import Backend
from .._signatures import Estimates, Problem
from .._typing import Array
from .dual import plain
from .filter_steps import finite_part, two_steps, what_is_used
from .matrix import adjoint, congruence, hermitian_part, identity_like
from .recursion import Cost, Kept, Shaken, Stage, at_step, scan_gradients, undo_step, zeros_like
from .regulator import stages_of, with_boundary

#: A matrix and a vector that are both zero.
NO_COST = Cost._make([None, None])


class Sources(NamedTuple):
    """The gradients that enter each step from outside the recursion. None stands for zero."""

    #: In the state before the step's measurement, and after it.
    predicted: Cost = NO_COST
    filtered: Cost = NO_COST
    #: In the measurement's K and k, and in its log-likelihood.
    gain: Array | None = None
    offset: Array | None = None
    loglik: Array | None = None
    #: In the step's data.
    a: Array | None = None
    b: Array | None = None
    r: Array | None = None


def plus(total: Array, term: Array | None) -> Array:
    return total if term is None else total + term


def undo_filter(
    lib: Backend,
    problem: Problem,
    kept: tuple[Kept, Kept],
    outer: Estimates,
    history: bool,
    shake: Shaken,
) -> Problem:
    """The gradients in the operands, given the gradients `outer` in the filter's results."""
    is_returned = what_is_used(lib, problem).is_last | history
    is_returned = lib.xp.astype(is_returned, plain(problem.a).dtype)
    sources = _of_forecasts(lib, problem, kept[0].cost, outer)._replace(
        filtered=Cost._make(m if m is None else m * is_returned for m in (outer.cov, outer.mean)),
        loglik=outer.step_loglik if outer.loglik is None else plus(outer.loglik, outer.step_loglik),
    )
    in_next = at_step(Cost(outer.next_cov, outer.next_mean))
    return with_boundary(lib, problem, *undo_steps(lib, problem, kept, sources, in_next, shake))


def _of_forecasts(lib: Backend, problem: Problem, predicted: Cost, outer: Estimates) -> Sources:
    """The forecasts are B'p, and their variances are the diagonal of R + B'XB."""
    if outer.forecast is None and outer.forecast_var is None:
        return Sources()
    b, zeros = finite_part(lib, problem.b), zeros_like(lib, problem.r_linear)
    in_forecast, in_variances = plus(zeros, outer.forecast), plus(zeros, outer.forecast_var)
    in_weight = in_variances * identity_like(lib, plain(b))
    return Sources(
        predicted=Cost(congruence(lib, in_weight, adjoint(lib, b)), b @ in_forecast),
        b=predicted.x @ (b @ in_weight) * 2.0 + predicted.linear @ adjoint(lib, in_forecast),
        r=in_weight,
    )


def undo_steps(
    lib: Backend,
    problem: Problem,
    kept: tuple[Kept, Kept],
    sources: Sources,
    in_next: Cost,
    shake: Shaken,
) -> tuple[Stage, Cost]:
    """Returns the gradients in the steps' data and in the prior.

    `in_next` is the gradient in the state after the last step.
    """

    def added(in_cost: Cost, more: Cost) -> Cost:
        return Cost(hermitian_part(lib, plus(in_cost.x, more.x)), plus(in_cost.linear, more.linear))

    def back(in_cost: Cost, items: Any) -> tuple[Cost, Stage]:
        stage, (of_measurement, of_prediction), source, used = items
        measurement, prediction, presence = two_steps(lib, stage, used)
        zeros = zeros_like(lib, (of_prediction.gain, of_prediction.offset, of_prediction.offset))
        in_prediction, in_cost = undo_step(lib, prediction, of_prediction, in_cost, *zeros)
        found, in_cost = undo_step(
            lib,
            measurement,
            of_measurement,
            added(in_cost, source.filtered),
            in_gain=plus(zeros_like(lib, of_measurement.gain), source.gain),
            in_offset=plus(zeros_like(lib, of_measurement.offset), source.offset),
            in_loglik=plus(zeros[-1], source.loglik),
        )
        return added(in_cost, source.predicted), found._replace(
            a=plus(in_prediction.a, source.a),
            b=plus(found.b, source.b),
            q=in_prediction.q,
            r=plus(found.r * (presence * presence.mT), source.r),
            q_linear=in_prediction.q_linear,
        )

    stages, steps = stages_of(problem), plain(problem.r_linear).shape[-3]
    last = added(zeros_like(lib, at_step(kept[0].cost)), in_next)
    series = stages, kept, sources, what_is_used(lib, problem)
    in_cost, in_stages = scan_gradients(lib, back, last, series, stages, steps, True, shake)
    return in_stages, in_cost
