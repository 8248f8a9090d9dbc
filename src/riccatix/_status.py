"""The statuses, the warning and the exception that users see."""

import operator
import sys
import warnings
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from numpy.linalg import LinAlgError

from . import _constants


class Status(IntEnum):
    """The verdict on one member of a batch."""

    __module__ = "riccatix"

    def __init__(self, code: int) -> None:
        # CuPy refuses an enum as an operand. With this attribute it calls our reflected operator
        # instead. NumPy looks for the attribute on the class, and so treats a status as an integer.
        self.__array_ufunc__ = None

    OK = _constants.OK
    """The estimated errors of X and the gain are below sqrt(eps), and the gain stabilizes."""
    INACCURATE = _constants.INACCURATE
    """One of those errors is larger, or the rounded gain was not shown to stabilize."""
    MARGINAL = _constants.MARGINAL
    """Solves the equation, with closed-loop poles on the stability boundary."""
    NO_SOLUTION = _constants.NO_SOLUTION
    """There is evidence that no solution of the kind asked for exists."""
    SINGULAR = _constants.SINGULAR
    """E or the extended pencil is singular, or a Lyapunov equation has no unique solution."""
    NOT_FINITE = _constants.NOT_FINITE
    """This member's data hold NaN or infinity."""
    NOT_CONVERGED = _constants.NOT_CONVERGED
    """No solution could be verified, and none was ruled out."""


def _on_the_code(function: Callable[[Any, Any], Any], reflected: bool) -> Callable[[Any, Any], Any]:
    """Makes an operator of `Status` that applies `function` to the plain integer code."""

    def method(status: Status, other: Any) -> Any:
        return function(other, int(status)) if reflected else function(int(status), other)

    return method


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(Status, f"__{_name}__", _on_the_code(getattr(operator, _name), reflected=False))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Status, f"__r{_name}__", _on_the_code(getattr(operator, f"__{_name}__"), True))


class RiccatiWarning(RuntimeWarning):
    """A result was returned, but deserves a second look."""

    __module__ = "riccatix"


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("riccatix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RiccatiWarning, stacklevel=level)


class RiccatiError(LinAlgError):  # type: ignore[misc]
    """Some members of a batch have no result.

    Attributes
    ----------
    solution : Solution, Horizon, Filtered or PeakGain
        The whole batch, with the results of the members that did not fail.
    """

    __module__ = "riccatix"

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
