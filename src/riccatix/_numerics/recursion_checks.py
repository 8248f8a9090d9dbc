"""Estimates the rounding errors of a recursion, and derives each member's status from them.

The errors are carried from step to step as covariances, in units of eps, as docs/method.md derives.
The kernel carries a few random vectors instead, whose covariance is the same.
"""

from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import NEGLIGIBLE_WEIGHT_ERROR, NOT_CONVERGED, NOT_FINITE, OK, SMALL_FLOOR
from .._typing import Array
from .compensated import twofold
from .definite import diagonal, factor_weight
from .dual import plain
from .matrix import congruence, identity_like, is_finite, norm, per_member, trace
from .recursion import Cost, RecursionStep, Stage
from .recursion_floors import LeastWeight, size_of, squared_columns
from .recursion_trial import Site, shaken


class Errors(NamedTuple):
    """The errors of X and p. In the order of matrices, -of_x <= (error of X) <= of_x.

    `of_linear` is the covariance of the error of p.
    """

    of_x: Array
    of_linear: Array

    def sizes(self, lib: Backend) -> Cost:
        return Cost(abs(trace(lib, self.of_x)), deviation(lib, self.of_linear))


class StepErrors(NamedTuple):
    cost: Errors
    #: The error of K is about uv', where u has this covariance and v has the covariance
    #: `cost.of_x`.
    of_gain: Array
    of_offset: Array
    #: The bound on the error of W that X and B cause, as for X.
    of_w: Array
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
        cost=Errors(of_x, of_linear + coupling * of_x),
        of_gain=of_gain,
        of_offset=of_offset,
        of_w=of_w,
        of_weight=of_weight,
        of_rounding_r=of_r,
        of_loglik=of_loglik,
    )


class Verdict(NamedTuple):
    """The state of each member's checks. Its status stays OK until the member fails."""

    is_inaccurate: Array
    status: Array
    failed_step: Array


class Run(NamedTuple):
    """What a run of a recursion gives."""

    #: The results, or in reverse mode the gradients.
    results: Any
    #: For each result of the recursion and each step, the larger of its norm and its floor.
    scales: Any
    verdict: Verdict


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
    #: reports no status.
    refusal: int | None = None
    #: In a run for a derivative, the relative amount by which each member's matrices are moved.
    trial_change: Array | None = None

    def shaken(self, matrix: Array, site: Site) -> Array:
        """The matrix, moved by a few roundings in the members that are a trial."""
        moved: Array = shaken(self.lib, self.trial_change, matrix, site)
        return moved

    def start(self, is_usable: Array, step: int) -> Verdict:
        """The verdict before the first step. Members that are not usable are NOT_FINITE."""
        xp = self.lib.xp
        zero = xp.zeros_like(is_usable, dtype=xp.int32)
        return self.fail(Verdict(zero != 0, zero + OK, zero - 1), ~is_usable, NOT_FINITE, step)

    def fail(self, verdict: Verdict, members: Array, status: int, step: int | Array) -> Verdict:
        """Gives these members a status and a failed step, unless they have failed already."""
        xp, members = self.lib.xp, members & (verdict.status == OK)
        return verdict._replace(
            status=xp.where(members, status, verdict.status),
            failed_step=xp.where(members, step, verdict.failed_step),
        )

    def examine_weight(
        self,
        verdict: Verdict,
        stage: Stage,
        step: RecursionStep,
        errors: StepErrors,
        least: LeastWeight,
        q: Array,
        time: int | Array,
    ) -> Verdict:
        """Checks that a step's data are finite, and that W is positive definite."""
        lib = self.lib
        verdict = self.fail(verdict, ~is_finite(lib, *plain_parts(stage)), NOT_FINITE, time)
        is_definite = (step.pivots > 0) & (self.unit * errors.of_weight < 1)
        is_doubtful = ~lib.xp.all(is_definite, axis=(-2, -1))
        # In double precision any failure is tried again, so its cause does not matter.
        if self.is_extended and self.refusal is not None:
            is_certain = self._is_beyond_doubt(stage, step, errors, least.finest(lib, q))
            is_refused = is_doubtful & is_certain & ~verdict.is_inaccurate
            verdict = self.fail(verdict, is_refused, self.refusal, time)
        return self.fail(verdict, is_doubtful, NOT_CONVERGED, time)

    def _is_beyond_doubt(
        self, stage: Stage, step: RecursionStep, errors: StepErrors, finest: Array
    ) -> Array:
        """For a W that is not clearly definite: whether the model is to blame, not lost digits.

        That is so if a pivot is negative by more than its error, or if the errors of W are
        negligible beside the model's own weights.
        """
        lib, xp, r = self.lib, self.lib.xp, plain(stage.r)
        unit, of_r = self.unit * r.shape[-1], abs(diagonal(lib, r))
        of_w = unit * (abs(diagonal(lib, errors.of_w)) + of_r)
        is_indefinite = xp.any(step.pivots < -(step.eliminating**2 @ of_w), axis=(-2, -1))

        # A definite R is itself the weight to compare with, however small it is.
        lowered = factor_weight(lib, twofold(r, -unit * of_r * identity_like(lib, r)))
        has_definite_r = xp.all(lowered.pivots > 0, axis=-2, keepdims=True)
        r_inverse = (lowered.eliminating**2).mT @ (1 / lowered.pivots)
        otherwise = of_r + finest * squared_columns(lib, plain(stage.b))
        weights = xp.where(has_definite_r, 1 / r_inverse, otherwise)
        is_singular = xp.all(of_w <= NEGLIGIBLE_WEIGHT_ERROR * weights, axis=(-2, -1))
        return is_finite(lib, step.weight, of_w) & (is_indefinite | is_singular)

    def compare_state(
        self, verdict: Verdict, time: int | Array, state: Cost, errors: Cost, least: LeastWeight
    ) -> tuple[Verdict, Cost]:
        """Checks a filter's covariance and mean. Also returns their scales."""
        noise = least.value(self.lib)
        verdict, of_cov = self.compare(
            verdict, time, state.x, error=errors.x, floor=SMALL_FLOOR * noise
        )
        verdict, of_mean = self.compare(
            verdict, time, state.linear, error=errors.linear, floor=noise**0.5
        )
        return verdict, Cost(of_cov, of_mean)

    def compare(
        self, verdict: Verdict, time: int | Array, result: Array, *, error: Array, floor: Array
    ) -> tuple[Verdict, Array]:
        """Checks a result whose `error` is in units of eps.

        Also returns the result's scale, which is the larger of its norm and its floor.
        """
        xp, size = self.lib.xp, size_of(self.lib, result)
        scale = xp.where(xp.isfinite(floor) & (floor > size), floor, size)
        is_right = (self.unit * error <= self.tolerance * scale)[..., 0, 0]
        verdict = self.fail(verdict, ~(size <= self.largest)[..., 0, 0], NOT_CONVERGED, time)
        return verdict._replace(is_inaccurate=verdict.is_inaccurate | ~is_right), scale
