"""What can become of an equation, and how that is raised."""

from __future__ import annotations

import sys
import warnings
from enum import IntEnum
from typing import Any

from numpy.linalg import LinAlgError


class Status(IntEnum):
    """The verdict on one member of a batch."""

    __module__ = "riccatix"

    OK = 0
    """Verified stabilizing, with an estimated error below the square root of eps."""
    INACCURATE = 1
    """Verified stabilizing, but the estimated error is larger."""
    MARGINAL = 2
    """Solves the equation, with closed-loop poles on the stability boundary."""
    NO_SOLUTION = 3
    """There is no solution of the kind asked for."""
    SINGULAR = 4
    """E or the extended pencil is singular."""
    NOT_FINITE = 5
    """This member's data hold NaN or infinity."""
    NOT_CONVERGED = 6
    """The iteration or QZ gave up."""


# Plain integers for array code: some libraries reject an IntEnum as a scalar.
OK, INACCURATE, MARGINAL, NO_SOLUTION, SINGULAR, NOT_FINITE, NOT_CONVERGED = map(int, Status)


class RiccatiWarning(RuntimeWarning):
    """A result was returned, but deserves a second look."""

    __module__ = "riccatix"


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("riccatix."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RiccatiWarning, stacklevel=level)


class RiccatiError(LinAlgError):
    """Some members of a batch have no result.

    Attributes
    ----------
    solution : Solution
        The whole batch, with the results of the members that did not fail.
    """

    __module__ = "riccatix"

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
