"""Runs a recursion in double precision, and again in extended precision where that is needed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import (
    DERIVATIVE_LIMIT,
    INACCURATE,
    NOT_FINITE,
    OK,
    RECURSION_SLACK,
    TRIAL_CHANGE,
)
from .._typing import Array, Arrays, present
from .checked_derivative import wanted_and_zero
from .compensated import rounded, twofold
from .dual import highest_change, nested_duals
from .matrix import choose
from .recursion_checks import Checks, Run
from .recursion_trial import agrees, as_one_matrix, derivative_floors

EPS = float(np.finfo(float).eps)
# The errors of a `Twofold` product are relative to whole rows and columns, and a few times eps^2.
TWOFOLD_EPS = 16 * EPS**2

#: The operands that X and the gains depend on.
MATRIX_OPERANDS = ("a", "b", "c", "q", "r", "s", "final", "cov")

#: `sweep(data, checks)` runs the whole recursion. In reverse mode it also takes the cotangents.
Sweep = Callable[..., Run]


def evaluate_recursion(
    lib: Backend, sweep: Sweep, operands: Any, dtype: str, refusal: int
) -> list[Any]:
    """Returns the results in double precision, then the status and the failed step."""
    xp, tolerance = lib.xp, float(np.finfo(dtype).eps) ** 0.5

    def attempt(operands: Any, is_extended: bool) -> tuple[Any, Array]:
        checks = _checks(lib, is_extended, dtype, tolerance)._replace(refusal=refusal)
        results, _, verdict = _run(sweep, (_sharing_matrices(lib, operands), None), (), checks)
        is_right = (verdict.status == OK) & ~verdict.is_inaccurate
        return (results, verdict), is_right | (verdict.status == NOT_FINITE)

    results, verdict = _in_enough_precision(lib, attempt, operands)
    has_result = verdict.status == OK
    status = xp.where(has_result & verdict.is_inaccurate, INACCURATE, verdict.status)
    return [
        *choose(lib, has_result, results, _filled(lib, results, np.nan)),
        status,
        verdict.failed_step,
    ]


def differentiate_recursion(
    lib: Backend,
    sweep: Sweep,
    data: Arrays,
    *,
    tangents: Sequence[Arrays],
    cotangents: Arrays | None,
    is_wanted: Sequence[bool],
    dtype: str,
) -> Sequence[Any]:
    """The derivative of the results along all the `tangents`, each of which is like `data`.

    The `cotangents` are None in forward mode. `is_wanted` says which of the `sweep`'s results to
    return. Those that their trial leaves in doubt are NaN.
    """
    xp = lib.xp

    def where_known(tangent: Array, operand: Array) -> Array:
        """The tangent of a missing measurement is often NaN too."""
        return xp.where(xp.isfinite(operand), tangent, 0.0)

    tangents = [tree_map(where_known, tangent, data) for tangent in tangents]

    def attempt(given: Any, is_extended: bool) -> tuple[Any, Array]:
        data, tangents, cotangents = given
        zero = xp.zeros_like(present(data[0])[..., 0, 0, 0])
        change = TRIAL_CHANGE * (TWOFOLD_EPS if is_extended else EPS)
        checks = _checks(lib, is_extended, dtype, DERIVATIVE_LIMIT)
        checks = checks._replace(trial_change=xp.stack([zero, zero + change]))
        operands, directions = tree_map(
            lambda m: xp.stack([m, m]), ((data, cotangents), (*((t, None) for t in tangents),))
        )
        both = _run(sweep, operands, directions, checks)
        first, trial = (tree_map(lambda m, turn=turn: m[turn, ...], both) for turn in (0, 1))

        has_derivative = first.verdict.status == OK
        has_finished = has_derivative & (trial.verdict.status == OK)
        if not is_extended:
            has_finished = has_finished & ~first.verdict.is_inaccurate
        floors = derivative_floors(lib, data, tangents, cotangents, first.scales)
        results: list[Array | None] = [None] * len(is_wanted)
        is_done = has_finished
        for i in (i for i, wanted in enumerate(is_wanted) if wanted):
            is_right = agrees(lib, first.results[i], trial.results[i], present(floors[i]))
            is_right = is_right & has_finished[..., None, None, None]
            results[i] = xp.where(is_right, first.results[i], xp.nan)
            is_done = is_done & xp.all(is_right, axis=(-3, -2, -1))
        return ((*results,), has_derivative), is_done | (first.verdict.status == NOT_FINITE)

    results, has_derivative = _in_enough_precision(lib, attempt, (data, (*tangents,), cotangents))
    # The derivative is linear in each seed, so the seeds decide which members get a zero.
    seeds = (*tangents,) if cotangents is None else (*tangents, cotangents)
    wanted, is_zero = wanted_and_zero(
        lib, tree_map(partial(as_one_matrix, lib), seeds), has_derivative
    )
    results = choose(lib, wanted, results, _filled(lib, results, np.nan))
    found: Sequence[Any] = choose(lib, is_zero, _filled(lib, results, 0.0), results)
    return found


def _sharing_matrices(lib: Backend, operands: Any) -> Any:
    """If all members have the same matrices, one stands for all, so that X is found only once."""
    names = [name for name in operands._fields if name in MATRIX_OPERANDS]
    matrices = lib.merged_members([getattr(operands, name) for name in names])
    return operands._replace(**dict(zip(names, matrices, strict=True)))


def _filled(lib: Backend, results: Any, value: float) -> Any:
    return tree_map(partial(lib.xp.full_like, fill_value=value), results)


def _checks(lib: Backend, is_extended: bool, dtype: str, tolerance: float) -> Checks:
    return Checks(
        lib,
        unit=RECURSION_SLACK * (TWOFOLD_EPS if is_extended else EPS),
        is_extended=is_extended,
        tolerance=tolerance,
        largest=float(np.finfo(dtype).max) / 2,
    )


def _run(sweep: Sweep, operands: Any, directions: Any, checks: Checks) -> Run:
    """Runs the sweep in the precision of the `checks`. Its results are the highest derivative."""
    numbers = nested_duals(operands, directions)
    if checks.is_extended:
        numbers = tree_map(lambda m: twofold(m, checks.lib.xp.zeros_like(m)), numbers)
    data, cotangents = numbers
    run = sweep(data, checks) if cotangents is None else sweep(data, checks, cotangents)
    results = (m if m is None else rounded(highest_change(m)) for m in run.results)
    return run._replace(results=(*results,))


def _in_enough_precision(
    lib: Backend, attempt: Callable[[Any, bool], tuple[Any, Array]], given: Any
) -> Any:
    """`attempt(given, is_extended)` returns its findings, and the members that they settle."""
    found, is_done = attempt(given, False)

    def again(given: Any, _: Any) -> tuple[Any, Array]:
        found, is_done = attempt(given, True)
        return found, lib.xp.ones_like(is_done)

    return lib.iterate(again, given, found, 1, is_done)
