// Climbs from a frequency to a local peak of the gain. _numerics/climb.py is the same in array
// code.
#pragma once

#include "response.hpp"

namespace riccatix {
namespace {

// What is known about the gain before any climb.
struct Terrain {
  const Spectrum& poles;
  // The largest modulus of a pole.
  Real radius;
  // A climb towards either end stops once it is near and no higher. Zeros make it go on.
  Real gain_at_zero, gain_at_infinity;

  // The distance from iω to the nearest pole. Over a shorter span the response is smooth.
  RX_FUNCTION Real width_at(Real frequency) const {
    Real least = kLargest;
    for (int i = 0; i < poles.real.columns; ++i)
      least = smaller(poles.squared_gap(i, 0, frequency), least);
    return root(least);
  }

  RX_INLINE Mask leads_to_an_end(const Sample& here, Real width) const {
    const Real gain = here.gain * (1 - kTiedGain);
    const Mask to_zero = (here.slope < 0) & (kEndRatio * here.frequency < width);
    const Mask to_infinity = (here.slope > 0) & (here.frequency > kEndRatio * radius);
    return (to_zero & (gain <= gain_at_zero)) | (to_infinity & (gain <= gain_at_infinity));
  }
};

struct Peak {
  Real frequency, gain;
  // The relative gain that the climb still expected when it stopped.
  Real shortfall;
};

// Near one pole 1/σ² is a parabola, so this takes secant steps on the derivative of 1/σ².
RX_FUNCTION Peak climb(const Response& response, const Terrain& terrain, Real start, Mask running,
                       Arena arena) {
  Sample here = response.sample_at(start, running, arena);
  Sample other = here;
  Real low = 0;
  Real high = kInfinite;
  Real shortfall = 0;
  running &= start < kInfinite;
  for (int step = 0; step < kMaxClimbingSteps; ++step) {
    const Real width = terrain.width_at(here.frequency);
    const Real steepness = magnitude(here.slope);
    const Real other_slope = other.slope * square(here.gain / other.gain);
    const Real curvature = (other_slope - here.slope) / (here.frequency - other.frequency);
    // A first step is exact if the nearest pole alone shapes the gain.
    const Real first = larger(steepness * width, kLeastFirstStep) * width;
    const Real later = select(curvature > 0, steepness / curvature, width);
    const Real length = smaller(select(here.frequency == other.frequency, first, later), width);

    const Mask rises = here.slope > 0;
    low = select(rises, here.frequency, low);
    high = select(rises, high, here.frequency);
    // The top is nearer to the higher end of the interval, so a step goes at most half the way.
    const Real stride = smaller(length, 0.5 * (high - low));
    const Real rise = select(terrain.leads_to_an_end(here, width), 0, steepness * stride);
    shortfall = select(running, rise, shortfall);
    const Real next = here.frequency + select(rises, stride, -stride);
    running &= (rise > kLeastRise) & (here.frequency + stride > here.frequency);
    if (!any(running)) break;

    const Sample trial = response.sample_at(select(running, next, here.frequency), running, arena);
    // Near the top, rounding hides the rise, and only the slopes can lead on.
    const Mask accepts = running & (trial.gain >= here.gain * (1 - kLevelMargin));
    low = select(accepts | rises, low, next);
    high = select(accepts | !rises, high, next);
    other = here;
    here = select(accepts, trial, here);
  }
  return {here.frequency, here.gain, shortfall};
}

}  // namespace
}  // namespace riccatix
