"""The results of `tvlqr` and `kalman`."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .._backends import backend_of
from .._constants import INACCURATE, NO_SOLUTION, NOT_CONVERGED, NOT_FINITE, SINGULAR, SOME_NEGATIVE
from .._operation import Call
from .._signatures import Model
from .._typing import Array
from .base import Batch
from .pytrees import result_class
from .report import describe_members
from .variances import warn_of_negative_variance

_CAUSES = {
    INACCURATE: "rounding errors may have reached half the digits of a result, even in extended "
    "precision. Make the largest weights or prior variances smaller, or take fewer steps.",
    NO_SOLUTION: "R + B'XB is not positive definite at step {}, so the cost has no unique "
    "minimum. Add a multiple of the identity to r, as the damping of iLQR does.",
    SINGULAR: "the innovation's covariance CPC' + R is not positive definite at step {}. Give the "
    "sensors some noise in r, or leave out one that only repeats the others.",
    NOT_FINITE: "its data hold NaN or infinity at step {}. A missing measurement is a NaN in "
    "the y of `kalman`.",
    NOT_CONVERGED: "at step {} a result overflows, or has no right digit left. Make the largest "
    "weights or prior variances smaller, take fewer steps, or change the units.",
}


class _OverTime(Batch):
    failed_step: Any
    #: What a message calls one member.
    _NOUN: ClassVar[str]

    def explain(self) -> str:
        """The text that an error or a warning gives, also after ``throw=False``."""

        def cause(status: Array, member: int) -> str:
            step = backend_of(self.status).to_host(self.failed_step).flat[member]
            return _CAUSES[int(status.flat[member])].format(step)

        return describe_members(self.status, type(self).__name__, self._NOUN, cause)


@result_class
@dataclass(frozen=True, eq=False, repr=False)
class Horizon(_OverTime):
    """The result of `tvlqr`, with one entry per member of the batch.

    It is immutable, can be pickled, and is a pytree of JAX and PyTorch. ``horizon[index]`` is the
    `Horizon` of some members. A member that failed is NaN in every array of real numbers.

    Attributes
    ----------
    x : array, shape (..., T + 1, n, n)
        Exactly symmetric. The cost to go from z is z'Xz / 2 + x_linear'z, plus a constant.
    x_linear : array, shape (..., T + 1, n)
    gain : array, shape (..., T, m, n)
        The optimal input is u = -gain z - offset.
    offset : array, shape (..., T, m)
    states : array, shape (..., T + 1, n), or None without `start`
        The optimal trajectory.
    inputs : array, shape (..., T, m), or None without `start`
    status : integer array, shape (...)
        One `Status` code per member.
    failed_step : integer array, shape (...)
        The latest step at which a member without a result failed, and else -1.
    """

    __module__ = "riccatix"

    x: Any
    x_linear: Any
    gain: Any
    offset: Any
    states: Any
    inputs: Any
    status: Any
    failed_step: Any
    _MAIN_FIELDS = ".x, .gain and .offset"
    _SHOWN = "gain", ("steps", "m", "n")
    _NOUN = "problem"


@result_class
@dataclass(frozen=True, eq=False, repr=False)
class Filtered(_OverTime):
    """The result of `kalman`, with one entry per member of the batch.

    It is immutable, can be pickled, and is a pytree of JAX and PyTorch. ``filtered[index]`` is the
    `Filtered` of some members. A member that failed is NaN in every array of real numbers.

    Attributes
    ----------
    loglik : array, shape (...)
        The log-likelihood of the measurements that are present, constants included.
    mean : array, shape (..., n), or (..., T, n) with ``history=True``
        The mean of the last state given all of `y`, or of each state given `y` up to its time.
    cov : array, shape (..., n, n), or (..., T, n, n) with ``history=True``
        The covariance of the same states, exactly symmetric.
    status : integer array, shape (...)
        One `Status` code per member.
    failed_step : integer array, shape (...)
        The first step at which a member without a result failed, and else -1.
    next_mean : array, shape (..., n)
    next_cov : array, shape (..., n, n)
        The mean and the covariance of the state after the last step. Pass them as `mean` and `cov`
        to continue the filter.
    step_loglik : array, shape (..., T), or None without `history`
        Each step's share of `loglik`. It is 0 where nothing is measured.
    forecast, forecast_var : array, shape (..., T, p), or None without `history`
        The mean and the variance of each sensor's `y`, given the `y` of the steps before. They are
        there where `y` is missing too.
    smoothed_mean : array, shape (..., T, n), or None without `smooth`
    smoothed_cov : array, shape (..., T, n, n), or None without `smooth`
        The mean and the covariance of each state, given all of `y`.
    """

    __module__ = "riccatix"

    loglik: Any
    mean: Any
    cov: Any
    status: Any
    failed_step: Any
    next_mean: Any = None
    next_cov: Any = None
    step_loglik: Any = None
    forecast: Any = None
    forecast_var: Any = None
    smoothed_mean: Any = None
    smoothed_cov: Any = None
    _PICKLE_FORMAT = 2
    _EARLIER_FIELDS = (("loglik", "mean", "cov", "status", "failed_step"),)
    _MAIN_FIELDS = ".loglik, .mean and .cov"
    _SHOWN = "mean", ("n",)
    _NOUN = "filter"

    @classmethod
    def _from_call(cls, call: Call, summary: int) -> Self:
        lib, found = call.lib, call.task.operation.named_results(call.results)
        if summary & SOME_NEGATIVE:
            warn_of_negative_variance(lib, found["cov"], found["status"], Model._make(call.arrays))
        if not call.task.settings.history:
            with lib.computing():
                found["mean"], found["cov"] = found["mean"][..., 0, :], found["cov"][..., 0, :, :]
        return cls(**found)
