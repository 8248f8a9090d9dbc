"""Runs a recursion in double precision, and again in extended precision where that is needed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import (
    INACCURATE,
    NOT_FINITE,
    OK,
    RECURSION_DERIVATIVE_GOAL,
    RECURSION_SLACK,
)
from .._typing import Array
from .checked_derivative import wanted_and_zero
from .compensated import rounded, twofold
from .dual import highest_change, nested_duals
from .matrix import choose
from .recursion_checks import Checks, Verdict

EPS = float(np.finfo(float).eps)
# The errors of a `Twofold` product are relative to whole rows and columns, and a few times eps^2.
TWOFOLD_EPS = 16 * EPS**2

#: `sweep(operands, checks)` runs the whole recursion, and returns its results and the verdict.
Sweep = Callable[[Any, Checks], tuple[Sequence[Any], Verdict]]


def evaluate_recursion(
    lib: Backend, sweep: Sweep, operands: Any, dtype: str, refusal: int
) -> list[Any]:
    """Returns the results in double precision, then the status and the failed step."""
    xp, tolerance = lib.xp, float(np.finfo(dtype).eps) ** 0.5
    results, verdict = _in_enough_precision(lib, sweep, operands, (), dtype, tolerance, refusal)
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
    operands: Any,
    directions: Sequence[Any],
    seeds: Sequence[Sequence[Any]],
    dtype: str,
) -> Sequence[Any]:
    """The derivative of the results along all the `directions`, which are trees like `operands`.

    `seeds` holds those directions, and in reverse mode the cotangents too. They decide which
    members get a zero, since the derivative is linear in each.
    """
    tolerance = RECURSION_DERIVATIVE_GOAL
    results, verdict = _in_enough_precision(
        lib, sweep, operands, (*directions,), dtype, tolerance, None
    )
    flat = tree_map(
        lambda m: lib.xp.reshape(m, (*m.shape[:-3], m.shape[-3] * m.shape[-2], m.shape[-1])),
        (*map(tuple, seeds),),
    )
    wanted, is_zero = wanted_and_zero(lib, flat, (verdict.status == OK) & ~verdict.is_inaccurate)
    results = choose(lib, wanted, results, _filled(lib, results, np.nan))
    found: Sequence[Any] = choose(lib, is_zero, _filled(lib, results, 0.0), results)
    return found


def _filled(lib: Backend, results: Any, value: float) -> Any:
    return tree_map(partial(lib.xp.full_like, fill_value=value), results)


def _in_enough_precision(
    lib: Backend,
    sweep: Sweep,
    operands: Any,
    directions: Any,
    dtype: str,
    tolerance: float,
    refusal: int | None,
) -> tuple[Any, Verdict]:
    """Returns the results and the verdict of the first precision that passes the checks.

    `refusal` is as in `Checks`.
    """

    def attempt(given: Any, is_extended: bool) -> tuple[Any, Verdict]:
        unit = RECURSION_SLACK * (TWOFOLD_EPS if is_extended else EPS)
        checks = Checks(lib, unit, is_extended, tolerance, float(np.finfo(dtype).max) / 2, refusal)
        numbers = nested_duals(*given)
        if is_extended:
            numbers = tree_map(lambda m: twofold(m, lib.xp.zeros_like(m)), numbers)
        results, verdict = sweep(numbers, checks)
        return (*(m if m is None else rounded(highest_change(m)) for m in results),), verdict

    def again(given: Any, old: tuple[Any, Verdict]) -> tuple[Any, Array]:
        return attempt(given, True), lib.xp.ones_like(old[1].is_inaccurate)

    results, verdict = attempt((operands, directions), False)
    is_done = (verdict.status == NOT_FINITE) | ((verdict.status == OK) & ~verdict.is_inaccurate)
    return lib.iterate(again, (operands, directions), (results, verdict), 1, is_done)
