// Chooses the shift s of the Cayley transform (C + sI)(C - sI)⁻¹, which turns continuous time into
// discrete time. Each factor of two between s and the slowest or the fastest mode costs one more
// squaring.
#pragma once

#include "../linalg/inverse.hpp"

namespace riccatix {
namespace {

// Whether to estimate both ends of the spectrum. For a smaller order that would cost about what it
// saves, and s is the geometric mean of all the eigenvalues' moduli. In extended precision a GPU
// has no stack for it.
RX_INLINE bool looks_for_ends(int n) { return !kIsExtended && n > 24; }

// About the largest modulus of an eigenvalue, by the power method. It is negative if that mode
// oscillates more than it decays.
// `apply_square(v)` multiplies a row vector by the square of the matrix.
template <class Apply>
RX_INLINE Real spectral_radius(int order, Apply apply_square, Arena arena) {
  const Matrix v = arena.vector(order);
  for (int i = 0; i < order; ++i) v[i] = scattered_sign(i, 0);
  apply_square(v, arena);
  multiply(v, 1 / norm(v));
  const Matrix before = copy_of(v, arena);
  apply_square(v, arena);
  Real along = 0;
  for (int i = 0; i < order; ++i) along += before[i] * v[i];
  return with_sign_of(root(norm(v)), along);
}

// v ← vM
RX_FUNCTION void apply_to_row(In<Matrix> v, In<Matrix> matrix, Arena arena) {
  copy(v, product_of(v, matrix, arena));
}

// The geometric mean of the spectrum's ends where they are far apart, and else `mean`.
// A discretized rod has most of its eigenvalues near the fast end, so their mean is far too high.
// Where the fastest mode oscillates, the damping matters more than the ends, and `mean` stays.
RX_INLINE Real between_ends(Real mean, Real radius, Real inverse_radius) {
  constexpr double kWideSpectrum = 100;
  const Real spread = radius * magnitude(inverse_radius);
  return select((spread > kWideSpectrum) & is_finite(spread), radius / root(spread), mean);
}

// Returns the shift for the closed loop or the Hamiltonian matrix of an equation with n states. It
// destroys `matrix`.
RX_FUNCTION Real find_shift(In<Matrix> matrix, int n, Arena arena) {
  if (!looks_for_ends(n)) return invert(matrix, arena, Inversion::kMeanOnly);
  const auto apply_square = [&](const Matrix& v, Arena scratch) {
    apply_to_row(v, matrix, scratch);
    apply_to_row(v, matrix, scratch);
  };
  const Real radius = spectral_radius(matrix.rows, apply_square, arena);
  if (!any(radius > 0)) return invert(matrix, arena, Inversion::kMeanOnly);
  const Real mean = invert(matrix, arena);
  return between_ends(mean, radius, spectral_radius(matrix.rows, apply_square, arena));
}

RX_INLINE Real cayley_shift(const Matrix& loop, Arena arena) {
  const Matrix factors = copy_of(loop, arena);
  return find_shift(factors, loop.rows, arena);
}

}  // namespace
}  // namespace riccatix
