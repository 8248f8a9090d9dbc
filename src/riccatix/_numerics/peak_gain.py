"""Finds the highest peak of a stable system's gain, and checks that there is no higher one.

The gain equals a level at the frequency w only if iw is an eigenvalue of a Hamiltonian matrix. So
the check takes a level just above the best peak so far, and looks for eigenvalues on the axis.

Rounding moves them off the axis, so no tolerance decides that. The search climbs again from every
eigenvalue that is anywhere near it. The others are dismissed only if the polynomial of all the
eigenvalues is real on the axis, as the exact one is. That holds if they are right, and also if
rounding has only scattered a cluster far from the axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import (
    CORNER_SHARE,
    DISCREPANCY_SLACK,
    DOUBLE_EPS,
    FEWEST_RESONANCES,
    FLAT_SHARE,
    HIDDEN_SHARE,
    LEVEL_MARGIN,
    MAX_DOUBTFUL_CLIMBS,
    MAX_LEVELS,
    MAX_PHASE,
    NEAR_SHARE,
    PAIRED_SHARE,
    STATES_PER_RESONANCE,
    TIED_GAIN,
)
from .._signatures import System
from .._typing import Array
from .climb import Terrain, climb, widths_at
from .compensated import normalized, rounded
from .matrix import (
    block,
    choose,
    identity_like,
    is_finite,
    largest,
    masked,
    norm,
    per_member,
    ratio,
)
from .response import Reduced, Sample, sample_at
from .scaling import balancing_scales, in_states


class Check(NamedTuple):
    #: Given a continuous system that is divided by the level, it returns the Hamiltonian's
    #: eigenvalues, and the size to which their rounding errors are relative.
    crossings: Callable[[Backend, System], tuple[Array, Array]]
    #: The share by which the level exceeds the best gain.
    margin: float = LEVEL_MARGIN


class _Search(NamedTuple):
    best: Sample
    #: The most that the true height of any peak so far may be.
    ceiling: Array
    is_checked: Array


def find_peak_gain(
    lib: Backend, reduced: Reduced, poles: Array, discrete: bool, wanted: Array, check: Check
) -> tuple[Sample, Array]:
    """Returns the peak, and its relative error. That is infinite where the check failed."""
    xp, radius = lib.xp, lib.xp.max(abs(poles), axis=-1)
    ends = [sample_at(lib, reduced, discrete, xp.full_like(radius, w)) for w in (0.0, xp.inf)]
    terrain = Terrain(reduced, poles, radius, ends[0].gain, ends[1].gain)
    is_constant = (largest(lib, reduced.b_terms) == 0) | (largest(lib, reduced.c_terms) == 0)
    varies = wanted & ~is_constant
    resonance = _best_resonance(lib, terrain, discrete, ends[0], varies)
    best = _higher(lib, _higher(lib, *ends), climb(lib, terrain, discrete, resonance, varies))

    first = _Search(best, ceiling=xp.zeros_like(radius), is_checked=is_constant)
    step = partial(_check_level, lib, discrete, check)
    best, ceiling, is_checked = lib.iterate(step, terrain, first, MAX_LEVELS, ~varies)
    excess = xp.maximum(ceiling, _ceiling_of(best)) - best.gain
    error = ratio(lib, excess, best.gain) + HIDDEN_SHARE * check.margin
    return best, xp.where(wanted & is_checked & (error >= 0), error, xp.inf)


def by_hamiltonian(lib: Backend, system: System) -> tuple[Array, Array]:
    a, b, c, d = system.a, system.b, system.c, system.d
    weight = lib.inverse(identity_like(lib, d) - d.mT @ d)
    coupling = d.mT @ c
    loop, upper = a + b @ weight @ coupling, b @ weight @ b.mT
    lower = c.mT @ c + coupling.mT @ weight @ coupling
    matrix = block(lib, [[loop, upper], [-lower, -loop.mT]])
    is_usable = is_finite(lib, matrix)
    matrix = masked(lib, is_usable, matrix)
    matrix = in_states(matrix, balancing_scales(lib, abs(matrix)))
    return lib.eigenvalues(matrix), lib.xp.where(is_usable, norm(lib, matrix), lib.xp.nan)


def _higher(lib: Backend, best: Sample, other: Sample) -> Any:
    return choose(lib, other.gain * (1 - TIED_GAIN) > best.gain, other, best)


def _ceiling_of(peak: Sample) -> Array:
    return peak.gain + DISCREPANCY_SLACK * peak.error


def _best_resonance(
    lib: Backend, terrain: Terrain, discrete: bool, at_zero: Sample, wanted: Array
) -> Sample:
    """The sample with the largest gain, among those at the least damped poles."""
    xp, poles = lib.xp, terrain.poles
    decay, along = -xp.real(poles), xp.imag(poles)
    frequencies = xp.where(along > decay, along, CORNER_SHARE * abs(poles))
    order = xp.argsort(xp.where(along < 0, xp.inf, decay * decay / abs(poles)), axis=-1)
    queue = xp.take_along_axis(xp.where(along < 0, xp.inf, frequencies), order, axis=-1)

    def visit(reduced: Reduced, state: tuple[Sample, Array]) -> tuple[Any, Array]:
        frequency, rest = _pop(lib, state[1])
        best = _higher(lib, state[0], sample_at(lib, reduced, discrete, frequency))
        return (best, rest), ~xp.isfinite(rest[..., 0])

    start = at_zero._replace(gain=xp.zeros_like(at_zero.gain)), queue
    count = FEWEST_RESONANCES + poles.shape[-1] // STATES_PER_RESONANCE
    return lib.iterate(visit, terrain.reduced, start, count, ~wanted)[0]


def _pop(lib: Backend, queue: Array) -> tuple[Array, Array]:
    """The first frequency of a queue, and the others. Infinite ones fill the end."""
    filler = lib.xp.full_like(queue[..., :1], lib.xp.inf)
    return queue[..., 0], lib.xp.concat([queue, filler], axis=-1)[..., 1:]


def _check_level(
    lib: Backend, discrete: bool, check: Check, terrain: Terrain, search: _Search
) -> tuple[_Search, Array]:
    """Checks the best peak, and climbs wherever there may be a higher one."""
    xp, level = lib.xp, search.best.gain * (1 + check.margin)
    values, size = check.crossings(lib, _at_level(lib, terrain.reduced, discrete, level))
    starts, is_doubtful, is_flat = _read_crossings(lib, values, terrain, search.best.frequency)
    # A crossing may be found a little off its place, and so start a climb below the gain at an end.
    # So the climbs on which the check rests never stop early.
    terrain = terrain._replace(
        gain_at_zero=xp.where(is_doubtful, terrain.gain_at_zero, 0.0),
        gain_at_infinity=xp.where(is_doubtful, terrain.gain_at_infinity, 0.0),
    )

    def visit(terrain: Terrain, state: tuple[Sample, Array, Array]) -> tuple[Any, Array]:
        (best, ceiling, _), (frequency, rest) = state, _pop(lib, state[2])
        start = sample_at(lib, terrain.reduced, discrete, frequency)
        peak = climb(lib, terrain, discrete, start, xp.isfinite(frequency))
        ceiling = xp.maximum(ceiling, _ceiling_of(peak))
        return (_higher(lib, best, peak), ceiling, rest), ~xp.isfinite(rest[..., 0])

    queue, has_values = xp.sort(starts, axis=-1), xp.isfinite(size)
    is_late = lib.arange(0, queue.shape[-1]) >= MAX_DOUBTFUL_CLIMBS
    queue = xp.where(is_doubtful[..., None] & is_late, xp.inf, queue)
    start, is_empty = (search.best, search.ceiling, queue), ~xp.isfinite(queue[..., 0])
    best, ceiling, _ = lib.iterate(visit, terrain, start, queue.shape[-1], is_empty | ~has_values)
    stands = ~(best.gain > level)
    # On a flat gain, the check's own rounding errors can hide a ripple of their size.
    ripple = best.gain + DOUBLE_EPS * size * best.sensitivity
    ceiling = xp.where(stands & is_flat, xp.maximum(ceiling, ripple), ceiling)
    return _Search(best, ceiling, is_checked=stands & has_values & ~is_doubtful), stands


def _at_level(lib: Backend, reduced: Reduced, discrete: bool, level: Array) -> System:
    """The continuous system divided by the level, with B and C equally large."""
    a, b, c, d = reduced.a, reduced.b, reduced.c, reduced.d
    if discrete:
        # (1 - s)(s - A)^-1 = (I - A)(s - A)^-1 - I
        c, d = normalized(c - c @ a), normalized(d - c @ b)
    a, b, c, d = map(rounded, (a, b, c, d))
    share = per_member((norm(lib, c) / level) ** 0.5 / norm(lib, b) ** 0.5)
    return System(a, b * share, c / (share * per_member(level)), d / per_member(level))


def _read_crossings(
    lib: Backend, values: Array, terrain: Terrain, best: Array
) -> tuple[Array, Array, Array]:
    """Returns where to start a climb for each eigenvalue, or infinity for none.

    It also returns whether some eigenvalue is too wrong to tell if it is on the axis, and whether
    the `best` frequency has no eigenvalue close to it, which means that the gain is flat there.
    """
    xp, best = lib.xp, best[..., None]
    real, along, modulus = xp.real(values), xp.imag(values), abs(values)
    offset, width = abs(real), widths_at(lib, terrain.poles, along)
    gaps = abs(values[..., None] + xp.conj(values)[..., None, :])
    mismatch = xp.min(xp.where(identity_like(lib, gaps) > 0, xp.inf, gaps), axis=-1)
    is_paired = mismatch < PAIRED_SHARE * offset
    is_huge = NEAR_SHARE * modulus > terrain.radius[..., None]
    is_near = offset < NEAR_SHARE * width
    is_best = xp.where(xp.isfinite(best), abs(along - best) < NEAR_SHARE * offset, is_huge)
    is_known = (is_paired & ((real < 0) | is_best)) | ~(is_near | is_huge)
    starts = xp.where(is_known | (along < 0), xp.inf, xp.where(along > offset, along, modulus))
    is_close = ~(xp.hypot(real, along - best) > FLAT_SHARE * width) | ~xp.isfinite(best)
    is_sound = xp.all(is_near | _is_real_beside(lib, values, values), axis=-1)
    is_sound = is_sound & xp.all(_is_real_beside(lib, values, terrain.poles), axis=-1)
    return starts, ~is_sound, ~xp.any(is_close, axis=-1)


def _is_real_beside(lib: Backend, values: Array, points: Array) -> Array:
    """Whether the polynomial of the eigenvalues is real on the axis, beside each point."""
    xp, values = lib.xp, values[..., None, :]
    frequencies = abs(xp.imag(points)) + CORNER_SHARE * abs(xp.real(points))
    along = frequencies[..., None] - xp.imag(values)
    phases = xp.sum(xp.atan2(along, 0 * along - xp.real(values)), axis=-1)
    return abs(xp.sin(phases)) <= MAX_PHASE
