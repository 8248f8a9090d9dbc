"""Samples a plant with a zero-order hold: its exponential, and the integrals of cost and noise.

The integrals are those of Van Loan (1978), doi:10.1109/TAC.1978.1101743. Each is summed as a short
series over a fraction of the period, and that interval is then doubled repeatedly. So exp(-A dt) is
never formed. The formulas take arrays or `Dual`s.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from operator import add
from typing import Any

from .._backends import Backend
from .._constants import (
    LONGEST_CHAIN,
    MAX_DOUBLINGS,
    NEAR_ONE,
    NO_SOLUTION,
    NOT_CONVERGED,
    NOT_FINITE,
    OK,
    SERIES_STEP,
    SERIES_TERMS,
)
from .._signatures import Fields
from .._typing import Array
from .dual import plus_constant, value_of
from .matrix import (
    adjoint,
    congruence,
    hermitian_part,
    identity_like,
    is_finite,
    masked,
    norm,
    per_member,
    widened,
)
from .scaling import balancing_scales

#: The fields sampled over part of the period, and a row of offsets. Each offset is 1 or 0, and has
#: been subtracted from A's diagonal.
Stretch = tuple[Fields, Array]


def sample(lib: Backend, given: Sequence[Any]) -> list[Any]:
    """Returns the sampled fields, and last a status. `given` holds the `Fields` and dt."""
    dtype = lib.dtype_name(given[0])
    data, period = read_data(lib, widened(lib, tuple(given)))
    counts, fraction, status = choose_halving(lib, data, period)
    start = first_stretch(lib, data.map(lambda m: m * (period * fraction)))
    sampled = whole(lib, doubled(lib, start, counts)).map(lambda m: lib.convert(m, dtype))
    status = with_overflow(lib, status, sampled)
    return [*sampled.map(lambda m: masked(lib, status == OK, m, math.nan)), status]


def read_data(lib: Backend, given: Sequence[Any]) -> tuple[Fields, Array]:
    """Returns the fields with scalars and defaults written out, and dt as a 1 x 1 matrix.

    Without inputs, B has no columns. R and S are present whenever Q is.
    """
    data, dt = Fields._make(given[:-1]), given[-1]
    a, b = data.a, data.a[..., :0] if data.b is None else data.b
    shapes = Fields(a, b, noise=data.noise if data.noise is None else a)
    if data.q is not None:
        shapes = shapes._replace(q=a, r=b.mT @ b, s=b)
        if data.r is None:
            data = data._replace(r=lib.xp.zeros_like(shapes.r) + identity_like(lib, b))
    return fields_like(lib, shapes, data._replace(b=b)), real_number(lib, dt)


def fields_like(lib: Backend, shapes: Fields, given: Sequence[Any]) -> Fields:
    """Expands the given fields to these shapes. None becomes zero, and weights become Hermitian."""

    def expanded(shape: Array, matrix: Array | None) -> Array:
        if matrix is None:
            return lib.xp.zeros_like(shape)
        return matrix if matrix.shape == shape.shape else matrix * identity_like(lib, shape)

    return shapes.map(expanded, given).map_weights(partial(hermitian_part, lib))


def real_number(lib: Backend, number: Array) -> Array:
    """The real part of a number, in its own dtype and as a 1 x 1 matrix."""
    return hermitian_part(lib, per_member(number))


def choose_halving(lib: Backend, data: Fields, period: Array) -> tuple[Array, Array, Array]:
    """Returns how often each member's period is halved, the fraction that is left, and a status.

    A is balanced only to get a smaller norm. Scaling by powers of two would change no rounding.
    """
    xp, a, dt = lib.xp, data.a, lib.xp.real(period)[..., 0, 0]
    usable = is_finite(lib, *data, period) & (dt >= 0)
    size, chain = xp.zeros_like(dt), min(a.shape[-1], LONGEST_CHAIN)
    if chain:
        size, entries = norm(lib, a) * dt, xp.abs(a)
        is_large = usable & (size > chain)
        scales = balancing_scales(lib, masked(lib, is_large, entries))
        balanced = norm(lib, entries / scales * scales.mT) * dt
        size = xp.where(is_large & (balanced < size), balanced, size)
    # An integral's series has A on both sides.
    sides = 1 if data.q is None and data.noise is None else 2
    counts = xp.ceil(xp.log2((size + max(chain, 1)) * (sides / SERIES_STEP)))
    status = xp.full_like(xp.astype(usable, xp.int32), NOT_CONVERGED)
    status = xp.where(usable, xp.where(counts <= MAX_DOUBLINGS, OK, status), NOT_FINITE)
    counts = xp.where(status == OK, counts, 0.0)
    # XLA's powers of 0.5 are not exact, so the result is rounded to a power of two.
    fraction = lib.power_of_two(1.5 * 0.5**counts)
    return xp.astype(counts, xp.int32), per_member(xp.astype(fraction, a.dtype)), status


def with_overflow(lib: Backend, status: Array, sampled: Fields) -> Array:
    """Gives the status NO_SOLUTION to members whose sampled fields overflow."""
    found: Array = lib.xp.where((status == OK) & ~is_finite(lib, *sampled), NO_SOLUTION, status)
    return found


def partial_sums(lib: Backend, step: Fields) -> Iterator[Fields]:
    """Yields the partial sums of Horner's rule for the sum of L^(k-1)(step) / k!, the whole last.

    L is the rate of change of the fields. With `step` holding the data times h, it maps a, b to Aa,
    Ab; q to qA + A'q; s to A's + qB; r to s'B + B's; and noise to A noise + noise A'.
    """
    total = step.map(lambda m: m * (1 / math.factorial(SERIES_TERMS)))
    for k in range(SERIES_TERMS - 1, 0, -1):
        yield total
        rate = Fields(step.a @ total.a, step.a @ total.b)
        if step.q is not None:
            q, r = both_ways(lib, total.q @ step.a), both_ways(lib, adjoint(lib, total.s) @ step.b)
            rate = rate._replace(q=q, r=r, s=adjoint(lib, step.a) @ total.s + total.q @ step.b)
        if step.noise is not None:
            rate = rate._replace(noise=both_ways(lib, step.a @ total.noise))
        total = step.map(lambda m, k=k: m * (1 / math.factorial(k))).map(add, rate)
    yield total


def both_ways(lib: Backend, half: Array) -> Array:
    return half + adjoint(lib, half)


def first_stretch(lib: Backend, step: Fields) -> Stretch:
    """The fields sampled over one short step, with 1 subtracted from A's whole diagonal."""
    *_, total = partial_sums(lib, step)
    return total, lib.xp.ones_like(_diagonal(lib, step.a))


def doubled(lib: Backend, start: Stretch, counts: Array) -> Stretch:
    """Doubles each member's interval as often as `counts` says."""

    def advance(_: None, state: tuple[Stretch, Array]) -> tuple[tuple[Stretch, Array], Array]:
        return (_double(lib, state[0]), state[1] - 1), state[1] <= 1

    return lib.iterate(advance, None, (start, counts), MAX_DOUBLINGS, counts <= 0)[0]


def whole(lib: Backend, stretch: Stretch) -> Fields:
    """The fields of a stretch, with the offsets added back and with exactly Hermitian weights."""
    fields, offsets = stretch
    a = _with_offsets(lib, fields.a, offsets)
    return fields._replace(a=a).map_weights(partial(hermitian_part, lib))


def _diagonal(lib: Backend, a: Array) -> Any:
    """The real part of A's diagonal, as a row."""
    return lib.xp.real(lib.xp.linalg.diagonal(value_of(a)))[..., None, :]


def _with_offsets(lib: Backend, a: Array, offsets: Array) -> Any:
    plain = value_of(a)
    return plus_constant(a, identity_like(lib, plain) * lib.xp.astype(offsets, plain.dtype))


def _double(lib: Backend, stretch: Stretch) -> Stretch:
    """From t to 2t. E = [a b; 0 I] becomes EE, and W = [q s; s' r] becomes W + E'WE."""
    xp, ((less, b, q, r, noise, s), offsets) = lib.xp, stretch
    a = _with_offsets(lib, less, offsets)
    if q is not None:
        tall = s + q @ b
        r = r + r + adjoint(lib, b) @ tall + adjoint(lib, s) @ b
        q, s = q + congruence(lib, q, a), s + adjoint(lib, a) @ tall
    if noise is not None:
        noise = noise + congruence(lib, noise, adjoint(lib, a))
    less = less @ less + less * xp.astype(offsets.mT + offsets, value_of(a).dtype)
    kept = xp.where(_diagonal(lib, less) + offsets > NEAR_ONE, offsets, 0.0)
    return Fields(_with_offsets(lib, less, offsets - kept), b + a @ b, q, r, noise, s), kept
