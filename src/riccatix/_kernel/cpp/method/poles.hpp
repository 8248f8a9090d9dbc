// The eigenvalues of the closed loop, with an estimate of their error. Twin of _numerics/poles.py.
#pragma once

#include "../linalg/eigenvalues.hpp"
#include "scaling.hpp"

namespace riccatix {
namespace {

// The largest distance from an eigenvalue of `from` to the nearest of `to`, squared.
RX_INLINE Lane squared_mismatch(const Spectrum& from, const Spectrum& to) {
  Lane worst = 0;
  for (int i = 0; i < from.real.columns; ++i) {
    Lane nearest = kLargest;
    for (int j = 0; j < to.real.columns; ++j) {
      nearest = smaller(to.squared_gap(j, from.real[i], from.imaginary[i]), nearest);
    }
    worst = larger(nearest, worst);
  }
  return worst;
}

// The squares of the poles sum to the trace of C². This is the root of what cancels in it, for
// each pole. Where C is huge beside its poles, rounding can repeat itself and so fool a trial.
RX_INLINE Lane cancellation(const Matrix& loop, const Matrix& terms) {
  const Lane unit = inverse_of_power(nearest_power(largest(terms)));
  Lane sum = 0;
  RX_EACH(i, j, loop) sum += magnitude(loop(i, j) * unit) * (terms(j, i) * unit);
  return root(sum / loop.rows) / unit;
}

// Finds the poles, and then again for a loop that is changed by as much as the errors of K and of
// forming it. Returns how far they moved, relative to the largest.
RX_FUNCTION Lane find_poles(Spectrum& poles, const Equation& eq, In<Matrix> x, In<Matrix> k,
                            Lane gain_error, Mask wanted, Arena arena) {
  Spectrum trial(eq.n, arena);
  const Matrix loop = reduced_copy(eq, closed_loop(eq, k, arena), arena);
  const Matrix terms = loop_entry_terms(eq, k, loop, arena);
  // Balancing misses a chain of slow states, and QR would then drop the entry that closes it.
  const Matrix states = arena.vector(eq.n);
  if (any(find_even_scales(states, eq, x, wanted, arena))) {
    const Matrix inverses = inverses_of_powers(states, arena);
    scale_between(inverses, loop, states);
    scale_between(inverses, terms, states);
  }

  // The transpose takes another path through QR, and so has rounding errors of its own.
  const Matrix changed = arena.like(loop);
  const Lane change = kTrialChange * gain_error;
  RX_EACH(i, j, loop) changed(j, i) = loop(i, j) + scattered_sign(i, j) * change * terms(i, j);

  const Lane cancelled = cancellation(loop, terms);
  find_eigenvalues(poles, loop, wanted, arena);
  find_eigenvalues(trial, changed, wanted, arena);
  const Lane radius = larger(largest(poles.real), largest(poles.imaginary));
  const Lane unit = nearest_power(radius);
  const auto rescale = [&](Lane factor) {
    multiply(poles.real, factor);
    multiply(poles.imaginary, factor);
  };
  multiply(trial.real, inverse_of_power(unit));
  multiply(trial.imaginary, inverse_of_power(unit));
  rescale(inverse_of_power(unit));
  const Lane moved = root(larger(squared_mismatch(poles, trial), squared_mismatch(trial, poles)));
  rescale(unit);
  const Lane size = larger(radius, eq.discrete ? kLeastRadius : 0);
  const Lane error = larger(ratio(moved * unit, size), gain_error * square(ratio(cancelled, size)));
  return select(poles.found & trial.found, error, kLargest);
}

}  // namespace
}  // namespace riccatix
