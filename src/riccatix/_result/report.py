"""Writes the text of an error or a warning: which members it concerns, and why."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backends import HOST, Backend, backend_of
from .._constants import MARGINAL, NO_SOLUTION, NOT_CONVERGED, NOT_FINITE, OK
from .._equation import Outcome
from .._numerics.matrix import is_finite, per_member
from .._status import Status
from .._typing import Array
from .indices import at_indices, describe_indices, index_text
from .plant import Plant
from .poles import solve_again


def describe_solution(outcome: Outcome, plant: Plant) -> str:
    return describe_members(outcome.status, "Solution", "equation", partial(_cause, outcome, plant))


def describe_members(codes: Array, kind: str, noun: str, cause: Callable[[Array, int], str]) -> str:
    """The message for a result of the class `kind`, whose statuses are `codes`.

    `cause(status, member)` explains one member's status.
    """
    lib = backend_of(codes)
    if not (lib.is_lazy or lib.is_concrete(codes)):
        raise TypeError(f"a traced {kind} has no statuses yet: return it, and then call explain()")
    status = lib.to_host(codes)
    if not status.any():
        return f"The {noun} is OK." if status.ndim == 0 else f"All {status.size} {noun}s are OK."
    failed = status > MARGINAL
    concerned = failed if failed.any() else status != OK
    if status.ndim == 0:
        head = f"The {noun} was not solved. " if failed else ""
    else:
        verb = "failed" if failed.any() else "deserve a second look"
        head = (
            f"{np.count_nonzero(concerned)} of {status.size} {noun}s {verb} "
            f"({count_statuses(status[concerned])}), at {describe_indices(concerned)}.\n"
        )
    # A line for the first member with each status.
    firsts = (int(np.argmax(status == code)) for code in np.unique(status[concerned]))
    lines = [f"{_label(status, member)}: {cause(status, member)}" for member in firsts]
    if failed.any():
        lines.append(
            "A RiccatiError's .solution holds all results; throw=False returns them instead."
        )
    return head + "\n".join(lines)


def describe_sampling(lib: Backend, status: Array, given: dict[str, Any]) -> str:
    """The warning of `discretize`, from its statuses in NumPy and its converted arguments."""
    causes = {
        "the result overflows, so shorten dt or change the units": status == NO_SOLUTION,
        "the norm of A dt is above 1e18, even with A balanced": status == NOT_CONVERGED,
    }
    if (is_unusable := status == NOT_FINITE).any():
        with lib.computing():
            checks = {"dt is negative": lib.xp.real(given["dt"]) < 0}
            for name, matrix in (given | {"dt": per_member(given["dt"])}).items():
                if matrix is not None:
                    checks[f"{name} holds NaN or infinity"] = ~is_finite(lib, matrix)
        causes |= {cause: lib.to_host(where) & is_unusable for cause, where in checks.items()}
    return "\n".join(
        f"discretize returns NaN{at_indices(where)}: {cause}."
        for cause, where in causes.items()
        if where.any()
    )


def count_statuses(status: Array) -> str:
    """Returns a phrase such as "998 OK, 2 NO_SOLUTION"."""
    codes, counts = np.unique(status, return_counts=True)
    names = {int(known): known.name for known in Status}
    pairs = zip(codes.tolist(), counts.tolist(), strict=True)
    return ", ".join(f"{count} {names.get(code, code)}" for code, count in pairs)


def _label(status: Array, member: int) -> str:
    where = f"Index {index_text(member, status)}, " if status.ndim else ""
    return where + Status(int(status.flat[member])).name


def _cause(outcome: Outcome, plant: Plant, status: Array, member: int) -> str:
    from .diagnosis import Symptoms, explain  # it needs SciPy, which is slow to import

    lib = backend_of(outcome.status)

    def fetch(matrix: Array) -> Array:
        return lib.member_on_host(matrix, status.shape, member)

    error, used_qz = (lib.to_host(m).flat[member].item() for m in (outcome.error, outcome.used_qz))
    code = Status(int(status.flat[member]))
    has_estimate = code > MARGINAL or not math.isnan(error)
    equation = plant.equation.map(fetch)
    if plant.is_borrowed and solve_again(HOST, equation, plant.options).status != code:
        return "its data were overwritten after the solve, so the cause is lost."
    has_gain = outcome.gain is not None and 0 not in outcome.gain.shape
    gain = fetch(outcome.gain) if has_gain else None
    symptoms = Symptoms(
        equation, gain, plant.options.stabilizing, error, used_qz, has_estimate, plant.wording
    )
    return explain(code, symptoms)
