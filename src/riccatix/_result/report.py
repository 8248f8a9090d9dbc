"""Statuses as errors and warnings that say what to try."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backends import backend_of
from .._equation import Array, Equation
from .._input.symmetry import asymmetric_weights
from .._status import MARGINAL, OK, RiccatiError, Status, warn
from .wording import Wording

if TYPE_CHECKING:
    from .solution import Solution

_LISTED_INDICES = 5


def report_asymmetry(weights: Mapping[str, Any], wording: Wording, may_wait: bool) -> None:
    """For the weights as they were passed, by the equation's names for them."""
    if wording.sources:
        weights = {name: wording.sources.get(wording.arguments[name]) for name in weights}
    for name in asymmetric_weights(weights, may_wait):
        if wording.asymmetry_error:
            raise wording.asymmetry_error(wording.arguments[name])
        warn(
            f"{name} is not symmetric (Hermitian), so its symmetric part ({name} + {name}') / 2 "
            "is used. If only one triangle is filled, mirror it first."
        )


def report(solution: Solution, equation: Equation, wording: Wording) -> None:
    """Raise for the members that have no result, or else warn of the doubtful ones."""
    lib = backend_of(solution.status)
    with lib.computing():
        if not lib.on_cpu and not bool(lib.xp.any(solution.status != OK)):
            return
    status = lib.to_host(solution.status)
    if not status.any():
        return
    text = describe(solution, equation, wording)
    if (status > MARGINAL).any():
        raise RiccatiError(text, solution)
    warn(text)


def describe(solution: Solution, equation: Equation, wording: Wording) -> str:
    lib = backend_of(solution.status)
    if not (lib.is_lazy or lib.is_concrete(solution.status)):
        raise TypeError("a traced Solution has no statuses yet: return it, and then call explain()")
    status = lib.to_host(solution.status)
    if not status.any():
        return "The equation is OK." if status.ndim == 0 else f"All {status.size} equations are OK."
    failed = status > MARGINAL
    concerned = failed if failed.any() else status != OK
    if status.ndim == 0:
        head = "The equation was not solved. " if failed else ""
    else:
        verb = "failed" if failed.any() else "deserve a second look"
        head = (
            f"{np.count_nonzero(concerned)} of {status.size} equations {verb} "
            f"({count_statuses(status[concerned])}), at {describe_indices(concerned)}.\n"
        )
    # A line for the first member with each status.
    firsts = (int(np.argmax(status == code)) for code in np.unique(status[concerned]))
    lines = [_cause(solution, equation, wording, status, member) for member in firsts]
    if failed.any():
        lines.append(
            "A RiccatiError's .solution holds all results; throw=False returns them instead."
        )
    return head + "\n".join(lines)


def count_statuses(status: Array) -> str:
    """Such as "998 OK, 2 NO_SOLUTION"."""
    codes, counts = np.unique(status, return_counts=True)
    names = {int(known): known.name for known in Status}
    pairs = zip(codes.tolist(), counts.tolist(), strict=True)
    return ", ".join(f"{count} {names.get(code, code)}" for code, count in pairs)


def describe_indices(mask: Array) -> str:
    found = np.flatnonzero(mask)
    listed = ", ".join(_index_text(int(i), mask) for i in found[:_LISTED_INDICES])
    more = ", ..." if found.size > _LISTED_INDICES else ""
    return f"{'index' if found.size == 1 else 'indices'} {listed}{more}"


def _index_text(flat: int, like: Array) -> str:
    return str(flat if like.ndim == 1 else tuple(map(int, np.unravel_index(flat, like.shape))))


def _cause(
    solution: Solution, equation: Equation, wording: Wording, status: Array, member: int
) -> str:
    from .diagnosis import Case, explain  # it needs SciPy, which is slow to import

    lib = backend_of(solution.status)

    def fetch(matrix: Array) -> Array:
        return lib.member_on_host(matrix, status.shape, member)

    error, used_qz = (
        lib.to_host(m).flat[member].item() for m in (solution.error, solution.used_qz)
    )
    code = Status(int(status.flat[member]))
    has_estimate = code > MARGINAL or not math.isnan(error)
    case = Case(
        equation.map(fetch), solution._plant.stabilizing, error, used_qz, has_estimate, wording
    )
    where = f"Index {_index_text(member, status)}, " if status.ndim else ""
    return f"{where}{code.name}: {explain(code, case)}"
