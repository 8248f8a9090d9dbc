"""Climbs from a frequency to a local peak of the gain."""

from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import (
    END_RATIO,
    LEAST_FIRST_STEP,
    LEAST_RISE,
    LEVEL_MARGIN,
    MAX_CLIMBING_STEPS,
    MAX_USEFUL_ERROR,
    TIED_GAIN,
)
from .._typing import Array
from .matrix import choose
from .response import Reduced, Sample, sample_at


class Terrain(NamedTuple):
    """A system, and what is known about its gain before any climb."""

    reduced: Reduced
    poles: Array
    #: The largest modulus of a pole.
    radius: Array
    #: A climb towards either end stops once it is near and no higher. Zeros make it go on.
    gain_at_zero: Array
    gain_at_infinity: Array


class _Climb(NamedTuple):
    here: Sample
    #: The other point of the secant. At the start, and after a step that failed, it is `here`.
    other: Sample
    #: The frequencies between which the peak lies.
    low: Array
    high: Array
    #: The relative rise that the next step promises.
    shortfall: Array


def widths_at(lib: Backend, poles: Array, frequencies: Array) -> Array:
    """The distance from each iw to the nearest pole. Over a shorter span the response is smooth."""
    xp = lib.xp
    along = frequencies[..., None] - xp.imag(poles)[..., None, :]
    return xp.min(xp.hypot(along, xp.real(poles)[..., None, :] + 0 * along), axis=-1)


def climb(lib: Backend, terrain: Terrain, discrete: bool, start: Sample, wanted: Array) -> Sample:
    """Returns the top. Its error includes any rise that was still expected when the climb stopped.

    Near one pole 1 / gain^2 is a parabola, so this takes secant steps on the derivative of that.
    """
    xp = lib.xp

    def step(terrain: Terrain, state: _Climb) -> tuple[Any, Array]:
        here, rises = state.here, state.here.slope > 0
        low = xp.where(rises, here.frequency, state.low)
        high = xp.where(rises, state.high, here.frequency)
        width = widths_at(lib, terrain.poles, here.frequency[..., None])[..., 0]
        # The top is nearer to the higher end of the interval, so a step goes at most half the way.
        stride = xp.minimum(_step_length(lib, here, state.other, width), (high - low) / 2)
        rise = xp.where(_leads_to_an_end(terrain, here, width), 0.0, abs(here.slope) * stride)
        target = here.frequency + xp.where(rises, stride, -stride)
        moves = (rise > LEAST_RISE) & (here.frequency + stride > here.frequency)
        # A gain that is mostly rounding error has no peak worth finding.
        moves = moves & (here.error < MAX_USEFUL_ERROR * here.gain)

        trial = sample_at(lib, terrain.reduced, discrete, xp.where(moves, target, here.frequency))
        # Near the top, rounding hides the rise, and only the slopes can lead on.
        accepts = trial.gain >= here.gain * (1 - LEVEL_MARGIN)
        low, high = xp.where(accepts | rises, low, target), xp.where(accepts | ~rises, high, target)
        return _Climb(choose(lib, accepts, trial, here), here, low, high, rise), ~moves

    zero = xp.zeros_like(start.gain)
    first = _Climb(start, start, low=zero, high=zero + xp.inf, shortfall=zero)
    end = lib.iterate(step, terrain, first, MAX_CLIMBING_STEPS, ~wanted)
    return end.here._replace(error=end.here.error + end.shortfall * end.here.gain)


def _step_length(lib: Backend, here: Sample, other: Sample, width: Array) -> Array:
    xp, steepness = lib.xp, abs(here.slope)
    other_slope = other.slope * (here.gain / other.gain) ** 2
    curvature = (other_slope - here.slope) / (here.frequency - other.frequency)
    # A first step is exact if the nearest pole alone shapes the gain.
    first = xp.clip(steepness * width, min=LEAST_FIRST_STEP) * width
    later = xp.where(curvature > 0, steepness / curvature, width)
    return xp.minimum(xp.where(here.frequency == other.frequency, first, later), width)


def _leads_to_an_end(terrain: Terrain, here: Sample, width: Array) -> Array:
    gain = here.gain * (1 - TIED_GAIN)
    to_zero = (here.slope < 0) & (END_RATIO * here.frequency < width)
    to_infinity = (here.slope > 0) & (here.frequency > END_RATIO * terrain.radius)
    at_zero = to_zero & (gain <= terrain.gain_at_zero)
    return at_zero | (to_infinity & (gain <= terrain.gain_at_infinity))
