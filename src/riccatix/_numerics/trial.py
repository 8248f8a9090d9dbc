"""Estimates the error of a derivative by a trial: the same computation at a nearby point."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul
from typing import Any

from .._backends import Backend
from .._constants import TRIAL_SLACK
from .._equation import Cotangents, Seed
from .._typing import Array, Arrays, present
from .compensated import rounded
from .matrix import norm, per_member, ratio


def with_trial(
    lib: Backend, attempt: Callable[[Any, Array], Arrays], fixed: Any, like: Arrays, ones: Array
) -> tuple[Arrays, Arrays]:
    """Returns `attempt(fixed, 0)` and the trial, which is `attempt(fixed, 1)`.

    The 0 and the 1 are arrays with one number for each member. `like` gives the results' shapes,
    with None for a result that is absent.
    """
    xp = lib.xp
    zeros = tuple(m if m is None else xp.zeros_like(m) for m in like)

    def turn(fixed: Any, state: tuple[Any, ...]) -> tuple[Any, Array]:
        before, _, is_trial = state
        pairs = zip(attempt(fixed, is_trial), before, strict=True)
        found = tuple(old if old is None or new is None else rounded(new) for new, old in pairs)
        return (found, before, 0 * is_trial), is_trial < 0

    # As a loop of two turns, with the trial first, JAX compiles the formulas only once.
    results, trials, _ = lib.iterate(turn, fixed, (zeros, zeros, ones), 2)
    return results, trials


def relative_error(
    lib: Backend,
    found: tuple[Arrays, Arrays],
    seeds: Sequence[Seed],
    of_data: Arrays,
    of_solution: Arrays,
    negligible: float,
) -> Array:
    """The largest relative error of any result, estimated from its trial and at most 1.

    `of_data` and `of_solution` are the norms of the data and of the solution. For the poles,
    `of_solution` has a row for each pole, and so has the error. A result that cancels to zero is
    measured against the effect that the seeds would have without cancellation, times `negligible`.
    """
    xp = lib.xp
    per_data = [size if size is None else 1 / size for size in of_data]

    def effect_of(seed: Seed) -> Array:
        pairs = zip(seed, of_solution if isinstance(seed, Cotangents) else per_data, strict=True)
        return reduce(add, (norm(lib, m * present(size)) for m, size in pairs if m is not None))

    effect = per_member(reduce(mul, map(effect_of, seeds)))
    worst = 0 * effect
    outward = per_data if isinstance(seeds[0], Cotangents) else of_solution
    for result, trial, size in zip(*found, outward, strict=True):
        if result is not None and trial is not None and size is not None:
            floor = TRIAL_SLACK * negligible * effect * size
            moved, whole = (_norm_like(lib, m, size) for m in (result - trial, result))
            error = ratio(lib, TRIAL_SLACK * moved, whole + floor)
            worst = xp.maximum(worst, xp.where(error < 1, error, 1.0))
    return worst


def _norm_like(lib: Backend, matrix: Array, size: Array) -> Array:
    if size.shape[-2] == 1:
        return per_member(norm(lib, matrix))
    return norm(lib, matrix[..., None, :])[..., None]
