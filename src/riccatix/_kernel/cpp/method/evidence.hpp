// Looks for evidence that the inputs cannot reach an unstable mode. Only plain cases are decided
// here. The others go to QZ, and to the tests of _qz/evidence.py.
#pragma once

#include "boundary.hpp"

namespace riccatix {
namespace {

// A mode is reachable if an arbitrary feedback moves it by more than this, relative to A.
constexpr double kPlainlyMoved = 1e-4;

// A mode this far outside the boundary, relative to A, is unstable whatever the rounding.
constexpr double kPlainlyUnstable = 1e-6;

// A mode is plainly unreachable if changing A and B by this many eps of A's norm would make it so.
// The fallback allows a larger change, but only once every method has failed.
constexpr double kPlainlyMissed = 32;

// The unit vector v that makes Mv least, by inverse iteration on M's triangular factor.
RX_FUNCTION void least_singular_vector(Matrix v, Matrix tall, Arena arena) {
  const int order = tall.columns;
  const Real floor = kEps * kEps * norm(tall) + kSmallest;
  // Modified Gram-Schmidt, on the rows of M'.
  const Matrix basis = copy_of(tall.transposed(), arena);
  const Matrix r = arena.matrix(order, order);
  for (int k = 0; k < order; ++k) {
    const Matrix row = basis.block(k, 0, 1, basis.columns);
    r(k, k) = larger(norm(row), floor);
    multiply(row, 1 / r(k, k));
    for (int i = k + 1; i < order; ++i) {
      Real along = 0;
      for (int j = 0; j < row.columns; ++j) along = multiply_add(row[j], basis(i, j), along);
      for (int j = 0; j < row.columns; ++j) basis(i, j) = multiply_add(-along, row[j], basis(i, j));
      r(k, i) = along;
    }
  }
  // v ← R⁻¹R⁻ᵀv
  for (int i = 0; i < order; ++i) {
    for (int j = 0; j < i; ++j) v[i] -= r(j, i) * v[j];
    v[i] = v[i] / r(i, i);
  }
  multiply(v, 1 / norm(v));
  for (int i = order - 1; i >= 0; --i) {
    for (int j = i + 1; j < order; ++j) v[i] -= r(i, j) * v[j];
    v[i] = v[i] / r(i, i);
  }
  multiply(v, 1 / norm(v));
}

// Whether tall times the unit vector w cancels in each row, so that w is a null vector in any
// units. `tall` is the real form of [A - λI, B]'.
RX_FUNCTION Mask cancels_in_each_row(Matrix tall, Matrix w, Real size, double noise) {
  const int n = w.columns / 2;
  const int m = tall.rows / 2 - n;
  const auto kept = [&](int j) { return select(magnitude(w[j]) > noise, w[j], 0); };
  Mask cancels = everywhere();
  for (int i = 0; i < n + m; ++i) {
    // The real and the imaginary part of one row.
    const int rows[] = {i < n ? i : n + i, i < n ? n + i : n + m + i};
    Real left = 0;
    Real terms = i < n ? size * (magnitude(kept(i)) + magnitude(kept(n + i))) : 0;
    for (const int row : rows) {
      Real sum = 0;
      for (int j = 0; j < 2 * n; ++j) {
        sum += tall(row, j) * kept(j);
        terms += magnitude(tall(row, j) * kept(j));
      }
      left += magnitude(sum);
    }
    cancels &= left <= kCancelledShare * terms;
  }
  return cancels;
}

// The Popov-Belevitch-Hautus test: whether [A - λI, B] loses rank, for a λ near this one.
// A complex left vector u + iv is the real vector (u, v). λ moves to its Rayleigh quotient.
RX_FUNCTION Mask is_missed(Matrix a, Matrix b, Real& real, Real& imaginary, Real size, Mask running,
                           Arena arena) {
  constexpr int kMaxRounds = 4;
  const int n = a.rows;
  const int m = b.columns;
  const Matrix tall = arena.matrix(2 * (n + m), 2 * n);
  const Matrix w = arena.vector(2 * n);
  const Matrix image = arena.vector(tall.rows);
  for (int i = 0; i < 2 * n; ++i) w[i] = scattered_sign(i, 0) * (n + i);
  const Real enough = kPlainlyMissed * kDoubleEps * size;
  Mask missed = nowhere();
  for (int round = 0; round < kMaxRounds && any(running); ++round) {
    clear(tall);
    RX_EACH(i, j, a) tall(j, i) = tall(n + j, n + i) = a(i, j) - (i == j ? real : 0);
    RX_EACH(i, j, b) tall(2 * n + j, i) = tall(2 * n + m + j, n + i) = b(i, j);
    for (int i = 0; i < n; ++i) {
      tall(i, n + i) = imaginary;
      tall(n + i, i) = -imaginary;
    }
    least_singular_vector(w, tall, arena);
    product(image, w, tall.transposed());
    const Mask is_small = running & (norm(image) <= enough);
    if (any(is_small)) {
      missed |= is_small & (cancels_in_each_row(tall, w, size, 0) |
                            cancels_in_each_row(tall, w, size, kNoiseShare));
    }
    running &= !missed;
    for (int i = 0; i < n; ++i) {
      real += select(running, w[i] * image[i] + w[n + i] * image[n + i], 0);
      imaginary += select(running, w[i] * image[n + i] - w[n + i] * image[i], 0);
    }
  }
  return missed;
}

// Whether an unstable mode is out of the inputs' reach. The suspect is the one that an arbitrary
// feedback moves least.
RX_FUNCTION Mask misses_unstable_mode(const Equation& eq, Mask wanted, Arena arena) {
  const int n = eq.n;
  const Matrix a = eq.reduced_a;
  const Real size = norm(a);
  // The columns of B are in the units of the inputs, which say nothing about reach.
  const Matrix b = copy_of(eq.reduced_b, arena);
  for (int j = 0; j < eq.m; ++j) {
    const Real length = norm(eq.given_g ? eq.reduced_b : b.block(0, j, n, 1));
    for (int i = 0; i < n; ++i) b(i, j) = size * ratio(b(i, j), length);
  }

  Spectrum open(n, arena);
  Spectrum closed(n, arena);
  Arena scratch = arena;
  const Matrix loop = copy_of(a, scratch);
  find_eigenvalues(open, loop, wanted, scratch);
  const Matrix feedback = scratch.matrix(eq.m, n);
  RX_EACH(i, j, feedback) feedback(i, j) = scattered_sign(i, j) / (n + 0.7 * j);
  copy(loop, a);
  product(loop, b, feedback, kSubtract);
  find_eigenvalues(closed, loop, wanted, scratch);

  const auto is_unstable = [&](Real real, Real imaginary) {
    return stability_margin(real, imaginary, eq.discrete) < -kPlainlyUnstable * size;
  };
  Real real = 0;
  Real imaginary = 0;
  Real least_move = kLargest;
  for (int i = 0; i < n; ++i) {
    const Mask unstable = is_unstable(open.real[i], open.imaginary[i]);
    for (int j = 0; j < n; ++j) {
      const Real move = closed.squared_gap(j, open.real[i], open.imaginary[i]);
      const Mask suspect = unstable & (move < least_move);
      least_move = select(suspect, move, least_move);
      real = select(suspect, open.real[i], real);
      imaginary = select(suspect, open.imaginary[i], imaginary);
    }
  }
  wanted &= least_move <= square(kPlainlyMoved * size);
  if (!any(wanted)) return wanted;
  const Mask missed = is_missed(a, b, real, imaginary, size, wanted, arena);
  return missed & is_unstable(real, imaginary);
}

}  // namespace
}  // namespace riccatix
