// Finds the largest singular value of a small complex matrix G, and its vectors, by squaring G*G.
// That takes only products, and so suits SIMD across members. Tied values need no special care.
#pragma once

#include "complex.hpp"
#include "product.hpp"

namespace riccatix {
namespace {

// After this many squarings, only values that equal the largest to rounding still have a share.
constexpr int kMaxGramSquarings = 54;

// The smaller values have at most about this share in a power. One more squaring takes it to eps.
constexpr double kMaxImpurity = 1e-8;

RX_INLINE Real trace_of(const Matrix& matrix) {
  Real sum = 0;
  for (int i = 0; i < matrix.rows; ++i) sum += matrix(i, i);
  return sum;
}

// Squares the real form of a semidefinite Hermitian matrix, until it is a multiple of the projector
// onto its leading eigenvector. Each eigenvalue stands twice in a real form, so a projector whose
// trace is 1 has a square whose trace is 1/2.
RX_INLINE void square_to_projector(const Matrix& power, Mask running, Arena arena) {
  const Matrix next = arena.like(power);
  Real trace = trace_of(power);
  running &= trace > 0;
  for (int step = 0; step < kMaxGramSquarings && any(running); ++step) {
    product(next, power, power, kSymmetric);
    const Real next_trace = trace_of(next);
    const Real factor = inverse_of_power(nearest_power(next_trace));
    for_each(power, [=](int i, int j) {
      power(i, j) = select(running, factor * next(i, j), power(i, j));
    });
    running &= next_trace < (0.5 - kMaxImpurity) * square(trace);
    trace = factor * next_trace;
  }
}

// Returns the largest σ, and unit vectors with left G right = σ. They are rows, and are zero if G
// is. `turned` holds the transpose of G, in the stacked form of `stacked_parts`. It is destroyed.
RX_FUNCTION Real largest_singular_value(In<Matrix> turned, In<Matrix> left, In<Matrix> right,
                                        Mask wanted, Arena arena) {
  const int m = right.columns;
  const Real unit = nearest_power(largest(turned));
  multiply(turned, inverse_of_power(unit));
  const ComplexMatrix v = stacked_parts(right);
  if (m == 1) {
    v.set(0, 0, {1, 0});
  } else {
    const Matrix blocks = product_of(turned, turned.transposed(), arena);
    const Matrix power = arena.like(blocks);
    for (int i = 0; i < m; ++i) {
      for (int j = 0; j < m; ++j) {
        power(i, j) = power(m + i, m + j) = blocks(i, j) + blocks(m + i, m + j);
        power(m + i, j) = power(j, m + i) = blocks(i, m + j) - blocks(m + i, j);
      }
    }
    square_to_projector(power, wanted, arena);

    // Each column of the projector is a multiple of the vector. This takes the longest.
    Real longest = -1;
    for (int i = 0; i < m; ++i) {
      const Mask is_longer = power(i, i) > longest;
      longest = larger(power(i, i), longest);
      for (int j = 0; j < m; ++j)
        v.set(0, j, select(is_longer, Complex{power(i, j), power(i, m + j)}, v(0, j)));
    }
    const Real length = root(squared_norm(right));
    multiply(right, select(length > 0, 1 / length, 0));
  }

  const ComplexMatrix w = stacked_parts(left);
  combine_rows(w, v, stacked_parts(turned));
  const Real value = root(squared_norm(left));
  const Real factor = select(value > 0, 1 / value, 0);
  for (int j = 0; j < left.columns; ++j) w.set(0, j, w(0, j).conjugate() * factor);
  return unit * value;
}

}  // namespace
}  // namespace riccatix
