"""The finite-horizon regulator: the recursion backwards in time, and then the trajectory."""

from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import NOT_FINITE
from .._typing import Array
from .compensated import normalized
from .definite import diagonal
from .dual import plain
from .matrix import adjoint, congruence, hermitian_part, is_finite, norm, per_member, trace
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
    Verdict,
    as_covariance,
    deviation,
    follow_errors,
    plain_parts,
)


class Problem(NamedTuple):
    """A recursion's operands, or the gradients in them. Each has time as axis -3."""

    stages: Stage
    #: The final cost, or the filter's prior.
    boundary: Cost
    start: Array | None = None


class RegulatorResults(NamedTuple):
    """The regulator's results, or the gradients in them."""

    x: Array
    linear: Array
    gain: Array
    offset: Array
    states: Array | None = None
    inputs: Array | None = None


class _GainErrors(NamedTuple):
    """Error sizes as columns, in eps. The error of K is about by_input by_state'."""

    by_input: Array
    by_state: Array
    of_offset: Array


def first_cost(lib: Backend, problem: Problem) -> tuple[Cost, Errors, Array]:
    """Returns the X and p that a recursion starts from, their errors, and where they are finite."""
    x, linear = at_step(problem.boundary)
    cost = Cost(as_weight(lib, x, problem.stages.a), linear)
    zero = lib.xp.zeros_like(plain(cost.x))
    return cost, Errors(zero, zero), is_finite(lib, *plain_parts(cost))


def regulate(
    lib: Backend, problem: Problem, steps: int, checks: Checks
) -> tuple[RegulatorResults, Verdict]:
    return _regulate(lib, problem, steps, checks)[:2]


def _regulate(
    lib: Backend, problem: Problem, steps: int, checks: Checks
) -> tuple[RegulatorResults, Verdict, Kept]:
    """Returns the results, the verdict, and what reverse mode needs from each step."""
    xp = lib.xp

    def back(state: tuple[Cost, Errors, Verdict], stage: Stage, time: Any) -> tuple[Any, Any]:
        stage = expanded(lib, stage)
        step = take_step(lib, stage, state[0])
        errors, gain = follow_errors(lib, stage, step, state[1]), step.kept.gain
        of_gain = deviation(lib, errors.of_gain) * deviation(lib, errors.cost.of_x)
        verdict = checks.compare(
            checks.examine_weight(state[2], stage, step, errors, time),
            time,
            x=(abs(trace(lib, errors.cost.of_x)), step.cost.x),
            linear=(deviation(lib, errors.cost.of_linear), step.cost.linear),
            gain=(of_gain + errors.of_rounding_r * per_member(norm(lib, plain(gain))), gain),
            offset=(deviation(lib, errors.of_offset), step.kept.offset),
        )
        covariances = errors.of_gain, errors.cost.of_x, errors.of_offset
        sizes = _GainErrors(*(xp.sqrt(abs(diagonal(lib, m))) for m in covariances))
        return (step.cost, errors.cost, verdict), (step.kept, sizes)

    cost, errors, is_usable = first_cost(lib, problem)
    start = cost, errors, checks.start(is_usable, steps)
    (cost, _, verdict), (kept, sizes) = lib.scan(back, start, problem.stages, steps, reverse=True)
    x, linear = _joined(lib, cost, kept.cost)
    fields = RegulatorResults(x, linear, kept.gain, kept.offset)
    if problem.start is None:
        return fields, verdict, kept
    states, inputs, verdict = _roll_out(lib, problem, kept, sizes, checks, verdict)
    return fields._replace(states=states, inputs=inputs), verdict, kept


def _joined(lib: Backend, first: Any, later: Any) -> Any:
    return tree_map(lambda *parts: lib.xp.concat(parts, axis=-3), as_series(first), later)


def _roll_out(
    lib: Backend, problem: Problem, kept: Kept, sizes: _GainErrors, checks: Checks, verdict: Verdict
) -> tuple[Array, Array, Verdict]:
    """Simulates the closed loop from `start`. Returns the states, the inputs and the verdict."""

    def forward(state: Any, items: Any, time: Any) -> tuple[Any, Any]:
        (z, of_state, verdict), (stage, k, offset, sizes) = state, items
        u = normalized(-(k @ z) - offset)
        next_z = normalized(stage.a @ z + stage.b @ u + stage.drift)

        a, b, gain, reach = plain(stage.a), plain(stage.b), plain(k), abs(plain(z))
        terms = abs(gain) @ reach + abs(plain(offset))
        new = as_covariance(
            lib, terms + sizes.by_input @ (sizes.by_state.mT @ reach) + sizes.of_offset
        )
        of_input = congruence(lib, of_state, gain.mT) + new
        terms = abs(a) @ reach + abs(b) @ abs(plain(u)) + abs(plain(stage.drift))
        of_state = congruence(lib, of_state, (a - b @ gain).mT) + congruence(lib, new, b.mT)
        of_state = of_state + as_covariance(lib, terms)
        verdict = checks.compare(
            verdict,
            time,
            input=(deviation(lib, of_input), u),
            state=(deviation(lib, of_state), next_z),
        )
        return (next_z, of_state, verdict), (next_z, u)

    z, steps = at_step(problem.start), plain(kept.gain).shape[-3]
    verdict = checks.fail(verdict, ~is_finite(lib, plain(z)), NOT_FINITE, 0)
    verdict = checks.compare(verdict, 0, state=(lib.xp.zeros_like(plain(z)), z))
    start: Any = z, lib.xp.zeros_like(plain(z) @ plain(z).mT), verdict
    series = problem.stages, kept.gain, kept.offset, sizes
    (*_, verdict), (states, inputs) = lib.scan(forward, start, series, steps)
    return _joined(lib, z, states), inputs, verdict


def undo_regulator(
    lib: Backend, problem: Problem, steps: int, checks: Checks, outer: RegulatorResults
) -> tuple[Problem, Verdict]:
    """Reverse mode: the gradients in the operands, given the gradients `outer` in the results.

    The trajectory is undone first, backwards in time. With z+ = Az + Bu + drift and u = -Kz - k,
    the gradient in u gets B' times that in z+, and the gradient in z gets A' times that in z+, less
    K' times that in u. These add to the gradients in K, k, A, B and the drift. The Riccati steps
    are then undone forwards in time, by `undo_step`.
    """
    turned, (fields, verdict, kept) = partial(adjoint, lib), _regulate(lib, problem, steps, checks)
    in_start, trajectory = None, None
    if problem.start is not None:

        def back(in_next: Array, items: Any, _: Any) -> tuple[Array, Any]:
            stage, k, in_state, in_input = items
            in_input = normalized(in_input + turned(stage.b) @ in_next)
            in_state = in_state + turned(stage.a) @ in_next - turned(k) @ in_input
            return normalized(in_state), (in_next, in_input)

        last = at_step(outer.states, -1)
        given = problem.stages, kept.gain, outer.states, outer.inputs
        in_start, flows = lib.scan(back, last, given, steps, reverse=True)
        trajectory = fields.states, fields.inputs, *flows

    def with_outer(in_cost: Cost, outer: RegulatorResults) -> Cost:
        return Cost(in_cost.x + hermitian_part(lib, outer.x), in_cost.linear + outer.linear)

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

    zero, series = zeros_like(lib, at_step(kept.cost)), (problem.stages, kept, outer, trajectory)
    in_cost, in_stages = scan_gradients(lib, forward, zero, series, problem.stages, steps, False)
    return with_boundary(
        lib, problem, in_stages, with_outer(in_cost, at_step(outer, -1)), in_start
    ), verdict


def with_boundary(
    lib: Backend, problem: Problem, in_stages: Stage, in_cost: Cost, in_start: Array | None = None
) -> Problem:
    """Puts the gradients in the stages, the final cost or prior, and the start into a `Problem`."""
    in_boundary = in_cost._replace(x=as_given(lib, in_cost.x, problem.boundary.x))
    return Problem(in_stages, *as_series((in_boundary, in_start)))
