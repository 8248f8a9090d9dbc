// Finds the highest peak of the gain, and checks that there is no higher one.
// _numerics/peak_gain.py is the same in array code, and explains the check.
#pragma once

#include "../linalg/cholesky.hpp"
#include "climb.hpp"

namespace riccatix {
namespace {

struct Least {
  Real key = kLargest;
  // It is -1 if only kLargest is left.
  Real place = -1;
};

// Finds each member's least key, and replaces it by kLargest.
RX_INLINE Least take_least(const Matrix& keys) {
  Least least;
  for (int i = 0; i < keys.columns; ++i) {
    least.place = select(keys[i] < least.key, i, least.place);
    least.key = smaller(keys[i], least.key);
  }
  for (int i = 0; i < keys.columns; ++i) keys[i] = select(least.place == i, kLargest, keys[i]);
  return least;
}

RX_INLINE Real entry_at(const Matrix& vector, Real place) {
  Real found = 0;
  for (int i = 0; i < vector.columns; ++i) found = select(place == i, vector[i], found);
  return found;
}

// The frequency with the largest gain, among those of the least damped poles.
RX_FUNCTION Real best_resonance(const Response& response, const Spectrum& poles, Mask wanted,
                                Arena arena) {
  const int n = poles.real.columns;
  const Matrix keys = arena.vector(n);
  const Matrix frequencies = arena.vector(n);
  for (int i = 0; i < n; ++i) {
    const Real decay = -poles.real[i];
    const Real modulus = root(poles.squared_gap(i, 0, 0));
    keys[i] = select(poles.imaginary[i] < 0, kLargest, decay * (decay / modulus));
    frequencies[i] = select(poles.imaginary[i] > decay, poles.imaginary[i], kCornerShare * modulus);
  }
  Real best = 0;
  Real highest = -1;
  for (int count = 0; count < kFewestResonances + n / kStatesPerResonance; ++count) {
    const Real place = take_least(keys).place;
    wanted &= place >= 0;
    if (!any(wanted)) break;
    const Real frequency = entry_at(frequencies, place);
    const Real gain = response.gain_at(frequency, wanted, arena);
    const Mask is_higher = wanted & (gain > highest);
    best = select(is_higher, frequency, best);
    highest = select(is_higher, gain, highest);
  }
  return best;
}

// The eigenvalues of the Hamiltonian, of which iω is one if `level` is a singular value at ω.
RX_FUNCTION void find_crossings(Spectrum& crossings, const Reduced& reduced, bool discrete,
                                Real level, Mask wanted, Arena arena) {
  const int n = reduced.h.rows;
  const int m = reduced.b_turned.rows;
  const Matrix hamiltonian = arena.matrix(2 * n, 2 * n);
  Arena scratch = arena;
  const Matrix c_turned = copy_of(reduced.c_turned, scratch);
  const Matrix d_turned = copy_of(reduced.d_turned, scratch);
  if (discrete) {
    // (1 - s)(s - H)⁻¹ = (I - H)(s - H)⁻¹ - I
    product(c_turned, reduced.h.transposed(), reduced.c_turned, kSubtract);
    product(d_turned, reduced.b_turned, reduced.c_turned, kSubtract);
  }
  // This divides the system by the level, and makes B and C equally large.
  const Real share = nearest_power(root(norm(c_turned) / level) / root(norm(reduced.b_turned)));
  multiply(c_turned, 1 / (level * share));
  multiply(d_turned, 1 / level);

  // With Z'Z = (I - D'D)⁻¹, P = ZB' and Q = ZD'C, it is [F P'P; -C'C - Q'Q -F'] for F = H + P'Q.
  const Matrix weight = scratch.matrix(m, m);
  const Matrix z = scratch.matrix(m, m);
  clear(weight);
  clear(z);
  add_to_diagonal(weight, 1);
  product(weight, d_turned, d_turned.transposed(), kSubtract);
  invert_factor(z, weight, scratch);
  const Matrix p = product_of(z, reduced.b_turned, scratch);
  multiply(p, share);
  const Matrix q = product_of(product_of(z, d_turned, scratch), c_turned.transposed(), scratch);
  const Matrix f = copy_of(reduced.h, scratch);
  product(f, p.transposed(), q, kAdd);
  const Matrix upper = product_of(p.transposed(), p, scratch);
  const Matrix lower = product_of(q.transposed(), q, scratch);
  product(lower, c_turned, c_turned.transposed(), kAdd);
  RX_EACH(i, j, f) {
    hamiltonian(i, j) = f(i, j);
    hamiltonian(i, n + j) = upper(i, j);
    hamiltonian(n + i, j) = -lower(i, j);
    hamiltonian(n + j, n + i) = -f(i, j);
  }
  find_eigenvalues(crossings, hamiltonian, wanted, arena);
}

// Whether the polynomial of the eigenvalues is real on the axis, beside this point.
RX_FUNCTION Mask is_real_beside(const Spectrum& crossings, Complex point, Mask wanted) {
  wanted &= point.imaginary >= 0;
  if (!any(wanted)) return everywhere();
  const Real frequency = point.imaginary + kCornerShare * magnitude(point.real);
  Complex value{1, 0};
  for (int j = 0; j < crossings.real.columns; ++j) {
    const Complex factor{-crossings.real[j], frequency - crossings.imaginary[j]};
    value = value * factor * inverse_of_power(nearest_power(value.size()));
  }
  return (!wanted) | (magnitude(value.imaginary) <= kMaxPhase * magnitude(value.real));
}

// What the Hamiltonian's eigenvalues say.
struct Reading {
  // Some eigenvalue is too wrong to tell whether it lies on the axis.
  Mask is_doubtful = nowhere();
  // No eigenvalue is close to the best peak.
  Mask is_flat = everywhere();
};

// Sets the frequencies from which a climb must start. The other `starts` are kLargest.
RX_FUNCTION Reading read_crossings(In<Matrix> starts, const Spectrum& crossings,
                                   const Terrain& terrain, Real best) {
  Reading found;
  const int count = starts.columns;
  for (int i = 0; i < count; ++i) {
    const Real real = crossings.real[i];
    const Real imaginary = crossings.imaginary[i];
    Real mismatch = kLargest;
    for (int j = 0; j < count; ++j) {
      if (j != i) mismatch = smaller(crossings.squared_gap(j, -real, imaginary), mismatch);
    }
    const Real offset = magnitude(real);
    const Real modulus = root(crossings.squared_gap(i, 0, 0));
    const Real width = terrain.width_at(imaginary);
    const Mask is_paired = mismatch < square(kPairedShare * offset);
    const Mask is_near = offset < kNearShare * width;
    const Mask is_huge = kNearShare * modulus > terrain.radius;
    const Real start = select(imaginary > offset, imaginary, modulus);
    const Mask is_best =
        (magnitude(imaginary - best) < kNearShare * offset) | (is_huge & (best >= kInfinite));
    const Mask is_known = (is_paired & ((real < 0) | is_best)) | !(is_near | is_huge);
    starts[i] = select(is_known | (imaginary < 0), kLargest, start);
    const Mask needs_test = (!is_near) & ((real > 0) | !is_paired);
    found.is_doubtful |= !is_real_beside(crossings, {real, imaginary}, needs_test);
    found.is_flat &= crossings.squared_gap(i, 0, best) > square(kFlatShare * width);
  }
  found.is_flat &= best < kInfinite;
  for (int i = 0; i < terrain.poles.real.columns; ++i) {
    const Complex pole{terrain.poles.real[i], terrain.poles.imaginary[i]};
    found.is_doubtful |= !is_real_beside(crossings, pole, everywhere());
  }
  return found;
}

struct PeakGain {
  Real frequency, norm;
  // The relative error, or kLargest where a higher peak was not ruled out.
  Real error;
};

// The most that the true height of a peak may be.
RX_INLINE Real ceiling_of(const Peak& peak, const Measured& measured) {
  return measured.gain * (1 + peak.shortfall) + kDiscrepancySlack * measured.discrepancy;
}

// Leaves the vectors of the peak in `response`. A system that `is_constant` needs no check.
RX_FUNCTION PeakGain find_peak_gain(const Response& response, const Reduced& reduced,
                                    const Spectrum& poles, bool discrete, Mask wanted,
                                    Mask is_constant, Arena arena) {
  Terrain terrain{poles, 0, response.gain_at(0, wanted, arena),
                  response.gain_at(kInfinite, wanted, arena)};
  for (int i = 0; i < poles.real.columns; ++i)
    terrain.radius = larger(root(poles.squared_gap(i, 0, 0)), terrain.radius);

  Peak best{0, terrain.gain_at_zero, 0};
  const auto keep_higher = [&](const Peak& peak, Mask chosen) {
    chosen &= peak.gain * (1 - kTiedGain) > best.gain;
    best = {select(chosen, peak.frequency, best.frequency), select(chosen, peak.gain, best.gain),
            select(chosen, peak.shortfall, best.shortfall)};
  };
  keep_higher({kInfinite, terrain.gain_at_infinity, 0}, wanted);
  Mask running = wanted & !is_constant;
  const Real resonance = best_resonance(response, poles, running, arena);
  keep_higher(climb(response, terrain, resonance, running, arena), running);

  Spectrum crossings(2 * poles.real.columns, arena);
  const Matrix starts = arena.like(crossings.real);
  Mask is_checked = is_constant;
  Real ceiling = 0;
  Real noise = 0;
  for (int round = 0; round < kMaxLevels && any(running); ++round) {
    const Real level = best.gain * (1 + kLevelMargin);
    find_crossings(crossings, reduced, discrete, level, running, arena);
    running &= crossings.found;
    const Reading reading = read_crossings(starts, crossings, terrain, best.frequency);
    // A crossing may be found a little off its place, and so start a climb below the gain at an
    // end. So the climbs on which the check rests never stop early.
    Terrain open = terrain;
    open.gain_at_zero = select(reading.is_doubtful, terrain.gain_at_zero, 0);
    open.gain_at_infinity = select(reading.is_doubtful, terrain.gain_at_infinity, 0);
    for (int count = 0; count < starts.columns; ++count) {
      const auto [start, place] = take_least(starts);
      Mask climbs = running & (place >= 0);
      if (count >= kMaxDoubtfulClimbs) climbs &= !reading.is_doubtful;
      if (!any(climbs)) break;
      const Peak peak = climb(response, open, select(climbs, start, 0), climbs, arena);
      keep_higher(peak, climbs);
      // A rival that is a little lower in the reduced system may be higher in the data.
      const Mask is_rival = climbs & (best.gain <= level);
      if (!any(is_rival)) continue;
      const Real height = ceiling_of(peak, response.measure(peak.frequency, is_rival, arena));
      ceiling = select(is_rival & !(height <= ceiling), height, ceiling);
    }
    const Mask stands = running & (best.gain <= level);
    is_checked |= stands & !reading.is_doubtful;
    noise = select(stands & reading.is_flat, kEps * crossings.size, noise);
    running &= !stands;
  }

  const Measured measured = response.measure(best.frequency, wanted, arena);
  ceiling = larger(ceiling, ceiling_of(best, measured) + noise * measured.sensitivity);
  const Real error =
      ratio(ceiling - measured.gain, magnitude(measured.gain)) + kHiddenShare * kLevelMargin;
  return {best.frequency, measured.gain, select(is_checked & (error >= 0), error, kLargest)};
}

}  // namespace
}  // namespace riccatix
