"""The derivatives of sampling, of any order.

Forward mode runs the steps of sampling.py on `Dual`s. Reverse mode undoes those steps, last first.
There the gradient G in a weight is held as G + G', which removes a factor 2 from the formulas.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import Any

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import MAX_DOUBLINGS, OK
from .._signatures import Fields
from .._typing import Array
from .checked_derivative import wanted_and_zero
from .dual import highest_change, nested_duals, value_of
from .matrix import adjoint, congruence, hermitian_part, masked, trace, widened
from .sampling import (
    Stretch,
    both_ways,
    choose_halving,
    doubled,
    fields_like,
    first_stretch,
    partial_sums,
    read_data,
    real_number,
    whole,
    with_overflow,
)


def differentiate_sampling(
    lib: Backend, given: Sequence[Any], seeds: Sequence[Sequence[Any]], is_adjoint: bool
) -> list[Any]:
    """Returns the tangents of the sampled fields, or in reverse mode the gradients in the data and
    dt.

    In reverse mode the first seed holds the gradients in the sampled fields. The other seeds are
    tangents of the data. All arrays have one batch shape.
    """
    xp, dtype = lib.xp, lib.dtype_name(given[0])
    given, seeds = widened(lib, (tuple(given), tuple(map(tuple, seeds))))
    data, period = read_data(lib, given)
    counts, fraction, status = choose_halving(lib, data, period)
    directions = [
        (
            fields_like(lib, data, (a, b, q, r, noise, s)),
            real_number(lib, dt[0]) if dt and dt[0] is not None else xp.zeros_like(period),
        )
        for a, b, q, r, noise, s, *dt in seeds
    ]
    # The cotangents do not change along the other directions.
    outer, others = (directions[0][0], directions[1:]) if is_adjoint else (None, directions)
    moving = nested_duals((data, period, outer), [(*direction, None) for direction in others])
    data, step_length = moving[0], moving[1] * fraction
    step = data.map(lambda m: m * step_length)
    start = first_stretch(lib, step)
    sampled = whole(lib, doubled(lib, start, counts))
    found: Sequence[Any] = sampled
    if is_adjoint:
        gradient = moving[2].map_weights(lambda m: m * 2.0)
        gradient = _undo_series(lib, _undo_doublings(lib, gradient, start, counts), step)
        gradient = gradient.map_weights(lambda m: m * 0.5)
        products = gradient.map(
            lambda g, m: tree_map(partial(trace, lib), adjoint(lib, g) @ m), data
        )
        in_period = hermitian_part(lib, reduce(add, (m for m in products if m is not None)))
        found = *gradient.map(lambda m: m * step_length), in_period * fraction

    status = with_overflow(lib, status, sampled.map(lambda m: lib.convert(value_of(m), dtype)))
    wanted, is_zero = wanted_and_zero(lib, [(*m, dt) for m, dt in directions], status == OK)

    def finished(result: Any) -> Array:
        right = masked(lib, wanted, highest_change(result), math.nan)
        return lib.convert(masked(lib, ~is_zero, right), dtype)

    return [m if m is None else finished(m) for m in found]


def _undo_doublings(lib: Backend, gradient: Fields, start: Stretch, counts: Array) -> Fields:
    """Takes the gradients back through all the doublings.

    Each doubling's input is computed again from the start, since a loop of unknown length cannot
    store its states.
    """

    def back(start: Stretch, state: tuple[Fields, Array]) -> tuple[tuple[Fields, Array], Array]:
        left = state[1] - 1
        at = whole(lib, doubled(lib, start, left))
        return (_undo_doubling(lib, state[0], at), left), left <= 0

    return lib.iterate(back, start, (gradient, counts), MAX_DOUBLINGS, counts <= 0)[0]


def _undo_doubling(lib: Backend, gradient: Fields, at: Fields) -> Fields:
    """Takes the gradients at time 2t back to time t.

    The doubling maps E to EE and W to W + E'WE. By the product rule, the gradient G in W becomes G
    + EGE', and the gradient H in E becomes HE' + E'H + WEG.
    """
    (a, b, q, _, noise, s), (in_a, in_b, in_q, in_r, in_noise, in_s) = at, gradient
    a_t, b_t = adjoint(lib, a), adjoint(lib, b)
    in_a, in_b = in_a @ a_t + a_t @ in_a + in_b @ b_t, in_b + a_t @ in_b
    if noise is not None:
        in_a, in_noise = in_a + in_noise @ a @ noise, in_noise + congruence(lib, in_noise, a)
    if q is not None:
        # The top of EG.
        square, tall = a @ in_q + b @ adjoint(lib, in_s), a @ in_s + b @ in_r
        in_a, in_b = in_a + q @ square + s @ adjoint(lib, in_s), in_b + q @ tall + s @ in_r
        in_q, in_r, in_s = in_q + square @ a_t + tall @ b_t, in_r + in_r, in_s + tall
    return Fields(in_a, in_b, in_q, in_r, in_noise, in_s)


def _undo_series(lib: Backend, gradient: Fields, step: Fields) -> Fields:
    """Takes the gradients back through `partial_sums`, from the first stretch to the step."""
    a_t, total = adjoint(lib, step.a), gradient
    for k, later in enumerate([*partial_sums(lib, step)][-2::-1], 2):
        in_a, in_b, in_q, in_r, in_noise, in_s = gradient
        of_a, of_b = total.a + in_a @ adjoint(lib, later.a) + in_b @ adjoint(lib, later.b), total.b
        gradient = Fields(a_t @ in_a, a_t @ in_b)
        if step.noise is not None:
            of_a = of_a + in_noise @ later.noise
            gradient = gradient._replace(noise=both_ways(lib, in_noise @ step.a))
        if step.q is not None:
            of_a = of_a + later.q @ in_q + later.s @ adjoint(lib, in_s)
            of_b = of_b + later.q @ in_s + later.s @ in_r
            q = both_ways(lib, step.a @ in_q + in_s @ adjoint(lib, step.b))
            gradient = gradient._replace(q=q, r=in_r * 0.0, s=step.a @ in_s + step.b @ in_r)
        term = gradient.map(lambda m, k=k: m * (1 / math.factorial(k)))
        total = total._replace(a=of_a, b=of_b).map(add, term)
    return total
