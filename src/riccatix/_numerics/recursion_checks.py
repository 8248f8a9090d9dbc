"""Estimates the rounding errors of a recursion, and derives each member's status from them.

The errors are carried from step to step as covariances, in units of eps, as docs/method.md derives.
The kernel carries a few random vectors instead, whose covariance is the same.
"""

from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import (
    MAX_EXTENDED_SCALAR_RATIO,
    MAX_EXTENDED_WEIGHT_RATIO,
    MAX_WEIGHT_RATIO,
    NEGLIGIBLE_SHARE,
    NOT_CONVERGED,
    NOT_FINITE,
    OK,
)
from .._typing import Array
from .definite import diagonal
from .dual import plain
from .matrix import congruence, identity_like, is_finite, norm, per_member, trace
from .recursion import RecursionStep, Stage


class Errors(NamedTuple):
    """The errors of X and p. In the order of matrices, -of_x <= (error of X) <= of_x.

    `of_linear` is the covariance of the error of p.
    """

    of_x: Array
    of_linear: Array


class StepErrors(NamedTuple):
    cost: Errors
    #: The error of K is about uv', where u has this covariance and v has the covariance
    #: `cost.of_x`.
    of_gain: Array
    of_offset: Array
    #: The relative error of W, and the part of it that rounding R causes.
    of_weight: Array
    of_rounding_r: Array
    of_loglik: Array


def plain_parts(record: Any) -> Any:
    return record._make(map(plain, record))


def as_covariance(lib: Backend, sizes: Array) -> Array:
    """The diagonal covariance of independent errors with these sizes."""
    return sizes * sizes * identity_like(lib, sizes.mT)


def deviation(lib: Backend, covariance: Array) -> Array:
    """The root mean square norm of a vector that has this covariance."""
    return lib.xp.sqrt(abs(trace(lib, covariance)))


def follow_errors(lib: Backend, stage: Stage, step: RecursionStep, old: Errors) -> StepErrors:
    """The errors of a step's results, given the `old` errors of its incoming X and p."""
    xp, (x, linear), loop = (
        lib.xp,
        plain_parts(step.kept.cost),
        plain(stage.a - stage.b @ step.kept.gain),
    )
    a, b, _, r, r_linear, q_linear, _, drift = plain_parts(stage)
    k, offset, inverse = map(plain, step.kept[1:])

    # |X[i, j]| is at most roots[i] * roots[j]. The excess is zero for a semidefinite X.
    excess = per_member(norm(lib, x)) - trace(lib, abs(x))
    roots = xp.sqrt(abs(diagonal(lib, x)) + xp.where(excess > 0, excess, 0.0))
    terms = abs(linear) + roots @ (roots.mT @ abs(drift))
    of_r = abs(diagonal(lib, r)).mT @ abs(diagonal(lib, inverse))
    by_r = xp.sqrt(of_r * abs(diagonal(lib, step.reduction)))
    offset_by_r = xp.sqrt(of_r * abs(step.linear_reduction))

    def moved(old: Array, of_states: Array, of_inputs: Array) -> tuple[Array, Array]:
        """Returns the covariance of the error of the new X or p, and that of W or h."""
        new = as_covariance(lib, of_inputs)
        of_cost = (
            congruence(lib, old, loop) + congruence(lib, new, k) + as_covariance(lib, of_states)
        )
        return of_cost, congruence(lib, old, b) + new

    input_roots = abs(b).mT @ roots
    of_x, of_w = moved(old.of_x, abs(a).mT @ roots + by_r, input_roots)
    state_terms = abs(a).mT @ terms + abs(q_linear) + by_r * offset_by_r
    of_linear, of_h = moved(old.of_linear, state_terms, abs(b).mT @ terms + abs(r_linear))
    # An error of X moves p by (A - BK)' dX (drift - Bk).
    coupling = abs(congruence(lib, old.of_x, drift - b @ offset))
    coupling = coupling + congruence(lib, as_covariance(lib, input_roots), offset)
    of_gain, of_weight = congruence(lib, of_w, inverse), abs(trace(lib, inverse @ of_w)) + of_r
    of_offset = (
        congruence(lib, of_h, inverse) + coupling * of_gain + as_covariance(lib, of_r * offset)
    )
    of_loglik = (
        of_weight + coupling + offset_by_r**2 + deviation(lib, congruence(lib, of_h, offset))
    )
    return StepErrors(
        Errors(of_x, of_linear + coupling * of_x), of_gain, of_offset, of_weight, of_r, of_loglik
    )


class Peaks(NamedTuple):
    """The largest norm so far of each kind of result that may cancel exactly."""

    x: Array
    linear: Array
    gain: Array
    offset: Array
    state: Array
    input: Array


class Verdict(NamedTuple):
    """The state of each member's checks. Its status stays OK until the member fails."""

    is_inaccurate: Array
    status: Array
    failed_step: Array
    peaks: Peaks


class Checks(NamedTuple):
    """How the results of one run are judged."""

    lib: Backend
    #: The eps of this run's arithmetic, times RECURSION_SLACK.
    unit: float
    is_extended: bool
    #: The relative error that a result may have, and the largest norm that its dtype holds.
    tolerance: float
    largest: float
    #: The status for a W that is not positive definite. It is None in a run for a derivative, which
    #: reports no status and has stricter checks.
    refusal: int | None

    def start(self, is_usable: Array, step: int) -> Verdict:
        """The verdict before the first step. Members that are not usable are NOT_FINITE."""
        xp = self.lib.xp
        zero = xp.zeros_like(is_usable, dtype=xp.int32)
        peaks = Peaks._make(xp.zeros_like(is_usable, dtype=xp.float64) for _ in Peaks._fields)
        return self.fail(
            Verdict(zero != 0, zero + OK, zero - 1, peaks), ~is_usable, NOT_FINITE, step
        )

    def fail(self, verdict: Verdict, members: Array, status: int, step: Any) -> Verdict:
        """Gives these members a status and a failed step, unless they have failed already."""
        xp, members = self.lib.xp, members & (verdict.status == OK)
        return verdict._replace(
            status=xp.where(members, status, verdict.status),
            failed_step=xp.where(members, step, verdict.failed_step),
        )

    def examine_weight(
        self, verdict: Verdict, stage: Stage, step: RecursionStep, errors: StepErrors, time: Any
    ) -> Verdict:
        """Checks that a step's data are finite, and that W is positive definite and accurate."""
        lib, error = self.lib, errors.of_weight
        verdict = self.fail(verdict, ~is_finite(lib, *plain_parts(stage)), NOT_FINITE, time)
        is_definite = lib.xp.all((step.pivots > 0) & (self.unit * error < 1), axis=(-2, -1))
        is_refused = ~is_definite & is_finite(lib, step.pivots) & ~verdict.is_inaccurate
        verdict = self.fail(verdict, is_refused, self.refusal or NOT_CONVERGED, time)
        verdict = self.fail(verdict, ~is_definite, NOT_CONVERGED, time)
        if self.refusal is None:
            cancels = self._cancels_too_much(step.weight, plain(stage.r))
            verdict = verdict._replace(is_inaccurate=verdict.is_inaccurate | cancels)
        return self.compare(verdict, time, weight=(error, lib.xp.ones_like(error)))

    def _cancels_too_much(self, weight: Array, r: Array) -> Array:
        """Whether W is so much larger than R that cancellation in A - BK could spoil a derivative.

        With R = 0 the cancellation is exact, which extended precision can handle.
        """
        extended = MAX_EXTENDED_WEIGHT_RATIO if r.shape[-1] > 1 else MAX_EXTENDED_SCALAR_RATIO
        most = (extended if self.is_extended else MAX_WEIGHT_RATIO) * abs(diagonal(self.lib, r))
        is_above = diagonal(self.lib, weight) > most
        return self.lib.xp.any(
            is_above & (most > 0) if self.is_extended else is_above, axis=(-2, -1)
        )

    def compare(self, verdict: Verdict, time: Any, **pairs: tuple[Array, Array]) -> Verdict:
        """Checks results against the tolerance. Each pair is an error, in eps, and its result."""
        xp = self.lib.xp
        for kind, (errors, result) in pairs.items():
            error, size = errors[..., 0, 0], norm(self.lib, plain(result))
            bound = self.unit * error
            is_right = bound <= self.tolerance * size
            if self.is_extended and kind in Peaks._fields:
                # If a result is rounding noise from the first step on, its error stands in for its
                # size.
                peak = getattr(verdict.peaks, kind)
                peak = xp.maximum(size, xp.where((size <= bound) & (peak == 0), error, peak))
                is_right = is_right | ((size <= bound) & (bound <= NEGLIGIBLE_SHARE * peak))
                verdict = verdict._replace(peaks=verdict.peaks._replace(**{kind: peak}))
            verdict = self.fail(verdict, ~(size <= self.largest), NOT_CONVERGED, time)
            verdict = verdict._replace(is_inaccurate=verdict.is_inaccurate | ~is_right)
        return verdict
