"""The result of `hinf_norm`."""

from dataclasses import dataclass
from typing import Any, Self

from .._backends import backend_of
from .._constants import INACCURATE, NO_SOLUTION, NOT_CONVERGED, NOT_FINITE, SINGULAR
from .._operation import Call
from .._signatures import Peak
from .._typing import Array
from .base import Batch
from .pytrees import result_class
from .report import describe_members

_BETTER_COORDINATES = (
    "Remove any states that cancel, and give a filter of high order as a chain of second-order "
    "sections."
)
_CAUSES = {
    INACCURATE: "rounding errors may have reached half the digits of the norm, as `error` shows. "
    + _BETTER_COORDINATES,
    NO_SOLUTION: "A is not stable, so the norm is infinite. A pole that rounding cannot tell from "
    "the stability boundary counts too. For a sampled system, pass discrete=True.",
    SINGULAR: "E is singular. Eliminate the algebraic equations first.",
    NOT_FINITE: "its data hold NaN or infinity.",
    NOT_CONVERGED: "the norm is outside the range of its dtype, or rounding errors could hide a "
    "higher peak. " + _BETTER_COORDINATES,
}


@result_class
@dataclass(frozen=True, eq=False, repr=False)
class PeakGain(Batch):
    """The result of `hinf_norm`, with one entry per member of the batch.

    It is immutable, can be pickled, and is a pytree of JAX and PyTorch. ``gain[index]`` is the
    `PeakGain` of some members. A member that failed is NaN, except that the norm of one that is not
    stable is +inf.

    Attributes
    ----------
    norm : array, shape (...)
        It has first derivatives in all five matrices. The other fields count as constants.
    frequency : array, shape (...)
        Where the gain reaches `norm`, in radians per unit of time. It may be infinite. In discrete
        time it is in radians per sample, from 0 to pi.
    error : array, shape (...)
        An estimate of the norm's relative error. The true error is at most 100 max(error, eps).
    status : integer array, shape (...)
        One `Status` code per member.
    """

    __module__ = "riccatix"

    norm: Any
    frequency: Any
    error: Any
    status: Any
    _MAIN_FIELDS = ".norm and .frequency"
    _SHOWN = "norm", ()

    @classmethod
    def _from_call(cls, call: Call, summary: int) -> Self:
        found = Peak(*call.results)
        return cls(found.norm, found.frequency, found.error, found.status)

    def explain(self) -> str:
        """The text that an error or a warning gives, also after ``throw=False``."""

        def cause(status: Array, member: int) -> str:
            return _CAUSES[int(status.flat[member])]

        return describe_members(self.status, type(self).__name__, "system", cause)

    def _details(self) -> list[str]:
        to_host = backend_of(self.norm).to_host
        return [f"norm={to_host(self.norm):.6g}", f"frequency={to_host(self.frequency):.6g}"]
