"""Statuses as errors and warnings that say what to try."""

from __future__ import annotations

import numpy as np

from ._backends import Backend
from ._equation import Array, Equation, Options
from ._solution import Solution, count_statuses
from ._status import MARGINAL, OK, RiccatiError, Status, warn

_LISTED_INDICES = 5


def warn_of_asymmetry(names: list[str]) -> None:
    for name in names:
        warn(
            f"{name} is not symmetric (Hermitian), so its symmetric part ({name} + {name}') / 2 "
            "is used. If only one triangle is filled, mirror it first."
        )


def report(lib: Backend, equation: Equation, options: Options, solution: Solution) -> None:
    """Raise for the members that have no result, or else warn of the doubtful ones."""
    with lib.computing():
        if not lib.on_cpu and not bool(lib.xp.any(solution.status != OK)):
            return
    status = lib.to_host(solution.status)
    if not status.any():
        return
    failed = status > MARGINAL
    concerned = failed if failed.any() else status != OK
    causes = _causes(lib, equation, options, solution, status, concerned)
    if status.ndim == 0:
        head = "The equation was not solved. " if failed else ""
    else:
        verb = "failed" if failed.any() else "deserve a second look"
        head = (
            f"{np.count_nonzero(concerned)} of {status.size} equations {verb} "
            f"({count_statuses(status[concerned])}), at {describe_indices(concerned)}.\n"
        )
    if failed.any():
        tail = "\nThis error's .solution holds all results; throw=False returns them instead."
        raise RiccatiError(head + causes + tail, solution)
    warn(head + causes)


def describe_indices(mask: Array) -> str:
    found = np.flatnonzero(mask)
    listed = ", ".join(_index_text(int(i), mask) for i in found[:_LISTED_INDICES])
    more = ", ..." if found.size > _LISTED_INDICES else ""
    return f"{'index' if found.size == 1 else 'indices'} {listed}{more}"


def _index_text(flat: int, like: Array) -> str:
    return str(flat if like.ndim == 1 else tuple(map(int, np.unravel_index(flat, like.shape))))


def _causes(
    lib: Backend,
    equation: Equation,
    options: Options,
    solution: Solution,
    status: Array,
    concerned: Array,
) -> str:
    """A line for the first member with each status."""
    from ._diagnosis import explain  # it needs SciPy, which is slow to import

    lines = []
    for code in np.unique(status[concerned]):
        flat = int(np.argmax(status == code))
        first = lib.arange(flat, flat + 1)

        def fetch(matrix: Array, first: Array = first) -> Array:
            with lib.computing():
                return lib.to_host(lib.take_members(matrix, status.shape, first))

        error = fetch(solution.error[..., None, None]).item()
        cause = explain(Status(int(code)), equation.map(fetch), options, error)
        where = f"Index {_index_text(flat, status)}, " if status.ndim else ""
        lines.append(f"{where}{Status(int(code)).name}: {cause}")
    return "\n".join(lines)
