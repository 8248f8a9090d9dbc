// Computes the eigenvalues of the closed loop, and estimates their error. _numerics/poles.py is the
// same in array code.
#pragma once

#include "../linalg/eigenvalues.hpp"
#include "scaling.hpp"

namespace riccatix {
namespace {

// The largest distance from an eigenvalue of `from` to the nearest of `to`, squared.
RX_INLINE Real squared_mismatch(const Spectrum& from, const Spectrum& to) {
  Real worst = 0;
  for (int i = 0; i < from.real.columns; ++i) {
    Real nearest = kLargest;
    for (int j = 0; j < to.real.columns; ++j) {
      nearest = smaller(to.squared_gap(j, from.real[i], from.imaginary[i]), nearest);
    }
    worst = larger(nearest, worst);
  }
  return worst;
}

// An error estimate that needs no trial. The squares of the poles sum to the trace of C², and this
// is the root of the terms that cancel in that trace, per pole. If C is huge compared with its
// poles, a trial can repeat the same rounding errors and so miss them.
RX_INLINE Real cancellation(const Matrix& loop, const Matrix& terms) {
  const Real unit = inverse_of_power(nearest_power(largest(terms)));
  Real sum = 0;
  RX_EACH(i, j, loop) sum += magnitude(loop(i, j) * unit) * (terms(j, i) * unit);
  return root(sum / loop.rows) / unit;
}

// Finds the poles, and then again for a loop that is changed by as much as the errors of K and of
// forming it. Returns how far they moved, relative to the largest.
RX_FUNCTION Real find_poles(Spectrum& poles, const Equation& eq, In<Matrix> x, In<Matrix> k,
                            Real gain_error, Mask wanted, Arena arena) {
  Spectrum trial(eq.n, arena);
  const Matrix loop = reduced_copy(eq, closed_loop(eq, k, arena), arena);
  const Matrix terms = loop_entry_terms(eq, k, loop, arena);
  // First even out X. Balancing alone misses a chain of slow states, and QR would then drop the
  // entry that closes the chain.
  const Matrix states = arena.vector(eq.n);
  if (any(find_even_scales(states, eq, x, wanted, arena))) {
    const Matrix inverses = inverses_of_powers(states, arena);
    scale_between(inverses, loop, states);
    scale_between(inverses, terms, states);
  }

  // The transpose takes another path through QR, and so has rounding errors of its own.
  const Matrix changed = arena.like(loop);
  const Real change = kTrialChange * gain_error;
  RX_EACH(i, j, loop) changed(j, i) = loop(i, j) + scattered_sign(i, j) * change * terms(i, j);

  const Real cancelled = cancellation(loop, terms);
  find_eigenvalues(poles, loop, wanted, arena);
  find_eigenvalues(trial, changed, wanted, arena);
  const Real radius = larger(largest(poles.real), largest(poles.imaginary));
  const Real unit = nearest_power(radius);
  const auto rescale = [&](Real factor) {
    multiply(poles.real, factor);
    multiply(poles.imaginary, factor);
  };
  multiply(trial.real, inverse_of_power(unit));
  multiply(trial.imaginary, inverse_of_power(unit));
  rescale(inverse_of_power(unit));
  const Real moved = root(larger(squared_mismatch(poles, trial), squared_mismatch(trial, poles)));
  rescale(unit);
  const Real size = larger(radius, eq.discrete ? kLeastRadius : 0);
  const Real error = larger(ratio(moved * unit, size), gain_error * square(ratio(cancelled, size)));
  return select(poles.found & trial.found, error, kLargest);
}

}  // namespace
}  // namespace riccatix
