"""The finite-horizon regulator: the recursion backwards in time, and then the trajectory."""

from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import NOT_FINITE, SMALL_FLOOR
from .._signatures import Plan, Problem, RegulatorSettings
from .._typing import Array
from .compensated import normalized
from .definite import diagonal
from .dual import plain
from .matrix import adjoint, congruence, hermitian_part, is_finite, trace
from .recursion import (
    Cost,
    Kept,
    Stage,
    as_given,
    as_series,
    as_weight,
    at_step,
    constant,
    expanded,
    scan_gradients,
    take_step,
    undo_step,
    zeros_like,
)
from .recursion_checks import (
    Checks,
    Errors,
    Run,
    Verdict,
    as_covariance,
    deviation,
    follow_errors,
    plain_parts,
)
from .recursion_floors import LeastWeight, RegulatorFloors, regulator_floors, size_of
from .recursion_trial import Site


class _Trajectory(NamedTuple):
    states: Array
    inputs: Array


class _GainErrors(NamedTuple):
    """Error sizes as columns, in eps. The error of K is about by_input by_state'."""

    by_input: Array
    by_state: Array
    of_offset: Array


class _Backwards(NamedTuple):
    """What the sweep backwards in time carries from step to step."""

    cost: Cost
    errors: Errors
    least: LeastWeight
    slope: Array
    verdict: Verdict


class _Forwards(NamedTuple):
    """What the trajectory carries from step to step.

    The scales never fall, because a plant that has settled keeps the errors of its way there.
    """

    state: Array
    of_state: Array
    state_scale: Array
    input_scale: Array
    verdict: Verdict


def stages_of(problem: Problem) -> Stage:
    return Stage._make(getattr(problem, name) for name in Stage._fields)


def first_cost(lib: Backend, problem: Problem) -> tuple[Cost, Errors, Array]:
    """Returns the X and p that a recursion starts from, their errors, and where they are finite."""
    x, linear = at_step((problem.final, problem.final_linear))
    cost = Cost(as_weight(lib, x, problem.a), linear)
    zero = lib.xp.zeros_like(plain(cost.x))
    return cost, Errors(zero, zero), is_finite(lib, *plain_parts(cost))


def regulate(lib: Backend, settings: RegulatorSettings, problem: Problem, checks: Checks) -> Run:
    return _regulate(lib, problem, settings.steps, checks)[0]


def _regulate(lib: Backend, problem: Problem, steps: int, checks: Checks) -> tuple[Run, Kept]:
    """Also returns what reverse mode needs from each step."""
    xp = lib.xp

    def back(old: _Backwards, stage: Stage, time: int | Array) -> tuple[_Backwards, Any]:
        stage = expanded(lib, stage)
        step = take_step(lib, stage, old.cost, checks.shaken)
        errors, gain = follow_errors(lib, stage, step, old.errors), step.kept.gain
        least = old.least.including(lib, stage.q, stage)
        floors = regulator_floors(lib, stage, step, least.value(lib), old.slope)
        of_gain = deviation(lib, errors.of_gain) * deviation(lib, errors.cost.of_x)
        verdict = checks.examine_weight(old.verdict, stage, step, errors, least, stage.q, time)
        scales = []
        for result, error, floor in (
            (step.cost.x, abs(trace(lib, errors.cost.of_x)), floors.x),
            (step.cost.linear, deviation(lib, errors.cost.of_linear), floors.linear),
            (gain, of_gain + errors.of_rounding_r * size_of(lib, gain), floors.gain),
            (step.kept.offset, deviation(lib, errors.of_offset), floors.offset),
        ):
            verdict, scale = checks.compare(verdict, time, result, error=error, floor=floor)
            scales.append(scale)
        covariances = errors.of_gain, errors.cost.of_x, errors.of_offset
        sizes = _GainErrors(*(xp.sqrt(abs(diagonal(lib, m))) for m in covariances))
        new = _Backwards(step.cost, errors.cost, least, floors.slope, verdict)
        return new, (step.kept, sizes, floors, Plan(*scales))

    cost, errors, is_usable = first_cost(lib, problem)
    least = LeastWeight.start(lib, cost.x)
    last = _Backwards(
        cost, errors, least, xp.zeros_like(least.of_q), checks.start(is_usable, steps)
    )
    first, (kept, sizes, floors, scales) = lib.scan(
        back, last, stages_of(problem), steps, reverse=True
    )
    x, linear = _joined(lib, first.cost, kept.cost)
    fields = Plan(x, linear, kept.gain, kept.offset)
    # The final cost is exact, and so its scale does not matter.
    scales = scales._replace(
        x=xp.concat([scales.x, scales.x[..., -1:, :, :]], axis=-3),
        x_linear=xp.concat([scales.x_linear, scales.x_linear[..., -1:, :, :]], axis=-3),
    )
    if problem.start is None:
        return Run(fields, scales, first.verdict), kept
    path = _roll_out(lib, problem, kept, sizes, floors, checks, first.verdict)
    fields = fields._replace(**path.results._asdict())
    return Run(fields, scales._replace(**path.scales._asdict()), path.verdict), kept


def _joined(lib: Backend, first: Any, later: Any) -> Any:
    return tree_map(lambda *parts: lib.xp.concat(parts, axis=-3), as_series(first), later)


def _roll_out(
    lib: Backend,
    problem: Problem,
    kept: Kept,
    sizes: _GainErrors,
    floors: RegulatorFloors,
    checks: Checks,
    verdict: Verdict,
) -> Run:
    """Simulates the closed loop from `start`."""
    xp = lib.xp

    def forward(old: _Forwards, items: Any, time: int | Array) -> tuple[_Forwards, Any]:
        stage, k, offset, sizes, floors = items
        z = checks.shaken(old.state, Site.STATE)
        u = normalized(-(k @ z) - offset)
        next_z = normalized(stage.a @ z + stage.b @ u + stage.drift)

        a, b, gain, reach = plain(stage.a), plain(stage.b), plain(k), abs(plain(z))
        feedback = abs(gain) @ reach
        inherited = sizes.by_input @ (sizes.by_state.mT @ reach) + sizes.of_offset
        new = as_covariance(lib, feedback + abs(plain(offset)) + inherited)
        of_input = congruence(lib, old.of_state, gain.mT) + new
        terms = abs(a) @ reach + abs(b) @ abs(plain(u)) + abs(plain(stage.drift))
        of_state = congruence(lib, old.of_state, (a - b @ gain).mT) + congruence(lib, new, b.mT)
        of_state = of_state + as_covariance(lib, terms)

        by_gain = xp.maximum(SMALL_FLOOR * size_of(lib, feedback), floors.gain * size_of(lib, z))
        floor = xp.maximum(old.input_scale, xp.maximum(by_gain, floors.offset))
        verdict, input_scale = checks.compare(
            old.verdict, time, u, error=deviation(lib, of_input), floor=floor
        )
        floor = xp.maximum(old.state_scale, floors.state)
        verdict, state_scale = checks.compare(
            verdict, time, next_z, error=deviation(lib, of_state), floor=floor
        )
        found = _Trajectory(next_z, u), _Trajectory(state_scale, input_scale)
        return _Forwards(next_z, of_state, state_scale, input_scale, verdict), found

    z, steps = at_step(problem.start), plain(kept.gain).shape[-3]
    zero = xp.zeros_like(size_of(lib, z))
    verdict = checks.fail(verdict, ~is_finite(lib, plain(z)), NOT_FINITE, 0)
    verdict, scale = checks.compare(verdict, 0, z, error=zero, floor=zero)
    first = _Forwards(z, xp.zeros_like(plain(z) @ plain(z).mT), scale, zero, verdict)
    series = stages_of(problem), kept.gain, kept.offset, sizes, floors
    last, (path, scales) = lib.scan(forward, first, series, steps)
    return Run(
        results=path._replace(states=_joined(lib, z, path.states)),
        scales=scales._replace(states=_joined(lib, scale, scales.states)),
        verdict=last.verdict,
    )


def undo_regulator(
    lib: Backend, settings: RegulatorSettings, problem: Problem, checks: Checks, outer: Plan
) -> Run:
    """Reverse mode: the gradients in the operands, given the gradients `outer` in the results.

    The trajectory is undone first, backwards in time. With z+ = Az + Bu + drift and u = -Kz - k,
    the gradient in u gets B' times that in z+, and the gradient in z gets A' times that in z+, less
    K' times that in u. These add to the gradients in K, k, A, B and the drift. The Riccati steps
    are then undone forwards in time, by `undo_step`.
    """
    turned, steps, stages = partial(adjoint, lib), settings.steps, stages_of(problem)
    run, kept = _regulate(lib, problem, steps, checks)
    in_start, trajectory = None, None
    if problem.start is not None:

        def back(in_next: Array, items: Any, _: Any) -> tuple[Array, Any]:
            stage, k, in_state, in_input = items
            in_next = checks.shaken(in_next, Site.IN_STATE)
            in_input = normalized(in_input + turned(stage.b) @ in_next)
            in_state = in_state + turned(stage.a) @ in_next - turned(k) @ in_input
            return normalized(in_state), (in_next, in_input)

        last = at_step(outer.states, -1)
        given = stages, kept.gain, outer.states, outer.inputs
        in_start, flows = lib.scan(back, last, given, steps, reverse=True)
        trajectory = run.results.states, run.results.inputs, *flows

    def with_outer(in_cost: Cost, outer: Plan) -> Cost:
        return Cost(in_cost.x + hermitian_part(lib, outer.x), in_cost.linear + outer.x_linear)

    def forward(in_cost: Cost, items: Any) -> tuple[Cost, Stage]:
        stage, kept, outer, trajectory = items
        in_gain, in_offset, in_loglik = outer.gain, outer.offset, constant(lib, stage.a, 1, 1)
        if trajectory is not None:
            z, u, in_next, in_input = trajectory
            in_gain, in_offset = in_gain - in_input @ turned(z), in_offset - in_input
        found, in_cost = undo_step(
            lib, stage, kept, with_outer(in_cost, outer), in_gain, in_offset, in_loglik
        )
        if trajectory is not None:
            a, b = found.a + in_next @ turned(z), found.b + in_next @ turned(u)
            found = found._replace(a=a, b=b, drift=found.drift + in_next)
        return in_cost, found

    zero, series = zeros_like(lib, at_step(kept.cost)), (stages, kept, outer, trajectory)
    in_cost, in_stages = scan_gradients(
        lib, forward, zero, series, stages, steps, False, checks.shaken
    )
    in_final = with_outer(in_cost, at_step(outer, -1))
    return run._replace(results=with_boundary(lib, problem, in_stages, in_final, in_start))


def with_boundary(
    lib: Backend, problem: Problem, in_stages: Stage, in_cost: Cost, in_start: Array | None = None
) -> Problem:
    """Puts the gradients in the stages, the final cost or prior, and the start into a `Problem`."""
    in_final = as_series(as_given(lib, in_cost.x, problem.final))
    in_linear, in_start = as_series((in_cost.linear, in_start))
    return Problem(**in_stages._asdict(), final=in_final, final_linear=in_linear, start=in_start)
