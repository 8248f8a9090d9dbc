"""The results of `tvlqr` and `kalman`."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from .._backends import backend_of
from .._constants import INACCURATE, NO_SOLUTION, NOT_CONVERGED, NOT_FINITE, SINGULAR
from .._typing import Array
from .batch import Batch
from .pytrees import register_pytrees, result_class
from .report import count_statuses, describe_members

_PICKLE_FORMAT = 1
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

    def __getitem__(self, index: Any) -> Self:
        register_pytrees()
        return type(self)(*map(self._selector(index), vars(self).values()))

    def __repr__(self) -> str:
        name, first = type(self).__name__, next(iter(vars(self).values()))
        if not (
            hasattr(self.status, "__getitem__")
            and hasattr(self.status, "ndim")
            and hasattr(first, "dtype")
        ):
            # Tree functions put other things in the place of the arrays.
            return f"{name}(status={self.status!r})"
        lib, batch = backend_of(self.status), tuple(self.status.shape)
        parts = [f"batch={batch}"] * bool(batch) + [
            self._sizes(),
            backend_of(first).dtype_name(first),
        ]
        if not lib.is_concrete(self.status) or lib.dtype_name(self.status) != "int32":
            return f"{name}({', '.join(parts)}, not computed yet)"
        counts = count_statuses(lib.to_host(self.status)) or "empty"
        return f"{name}({', '.join(parts)}, {counts if batch else counts.removeprefix('1 ')})"

    def _sizes(self) -> str:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _PICKLE_FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                f"this {type(self).__name__} was stored by a newer riccatix; upgrade to load it"
            )
        self.__dict__.update({field.name: state[field.name] for field in fields(self)})  # type: ignore[arg-type]
        register_pytrees()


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
    _NOUN = "problem"

    def _sizes(self) -> str:
        return "steps={}, m={}, n={}".format(*self.gain.shape[-3:])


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
    """

    __module__ = "riccatix"

    loglik: Any
    mean: Any
    cov: Any
    status: Any
    failed_step: Any
    _MAIN_FIELDS = ".loglik, .mean and .cov"
    _NOUN = "filter"

    def _sizes(self) -> str:
        return f"n={self.mean.shape[-1]}"
