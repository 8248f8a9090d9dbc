// Computes the inverse of a Cholesky factor, and from it the inverse of a definite matrix.
#pragma once

#include "product.hpp"

namespace riccatix {
namespace {

// A diagonal block of this order is eliminated in registers.
constexpr int kCholeskyPanel = kPackWidth > 4 ? kPackWidth : 4;

// Above this order the matrix is halved, which puts nearly all the work into large products.
constexpr int kMaxUnsplitOrder = 64;

// Multiplies a panel of `matrix` from the left by the lower triangular w. The panel has `height`
// rows from row `first` on, and the columns [from, to).
RX_INLINE void apply_panel(const Real (&w)[kCholeskyPanel][kCholeskyPanel], int first, int height,
                           Matrix matrix, int from, int to, double sign) {
  for (int j = from; j < to; j += kPackWidth) {
    Pack old[kCholeskyPanel] = {};
    RX_UNROLL
    for (int i = 0; i < kCholeskyPanel; ++i) {
      if (i >= height) break;
      old[i] = matrix.pack(first + i, j) * spread(sign);
      Pack sum = spread(w[i][0]) * old[0];
      RX_UNROLL
      for (int k = 1; k <= i; ++k) sum = multiply_add(spread(w[i][k]), old[k], sum);
      matrix.pack(first + i, j) = sum;
    }
  }
}

RX_FUNCTION void invert_factor_by_panels(Matrix z, Matrix d, GeometricMean& mean) {
  const int n = d.rows;
  for (int first = 0; first < n; first += kCholeskyPanel) {
    const int height = n - first < kCholeskyPanel ? n - first : kCholeskyPanel;
    if (first > 0) {
      // The rows of D above the panel hold the transposed Cholesky factor by now.
      const Matrix left = d.block(0, first, first, height).transposed();
      const Matrix above = d.block(0, first, first, n - first);
      product(d.block(first, first, height, n - first), left, above, kSubtract);
      product(z.block(first, 0, height, first), left, z.block(0, 0, first, first), kLowerRight);
    }

    // Eliminate the diagonal block. Its inverse factor builds up below the diagonal of w.
    Real w[kCholeskyPanel][kCholeskyPanel] = {};
    RX_UNROLL
    for (int i = 0; i < kCholeskyPanel; ++i) {
      RX_UNROLL
      for (int j = i; j < kCholeskyPanel; ++j) {
        w[i][j] = j < height ? d(first + i, first + j) : Real(i == j);
      }
    }
    RX_UNROLL
    for (int k = 0; k < kCholeskyPanel; ++k) {
      if (k >= height) break;
      mean.include(w[k][k]);
      const Real reciprocal = 1 / w[k][k];
      RX_UNROLL
      for (int i = k + 1; i < kCholeskyPanel; ++i) {
        w[i][k] = -w[k][i] * reciprocal;
        RX_UNROLL
        for (int j = 0; j < kCholeskyPanel; ++j) {
          if (j < k || j >= i) w[i][j] = multiply_add(w[i][k], w[k][j], w[i][j]);
        }
      }
      w[k][k] = root(reciprocal);
      RX_UNROLL
      for (int j = 0; j < k; ++j) w[k][j] *= w[k][k];
      RX_UNROLL
      for (int j = 0; j <= k; ++j) z(first + k, first + j) = w[k][j];
    }
    apply_panel(w, first, height, d, first + kCholeskyPanel, n, 1);
    apply_panel(w, first, height, z, 0, first, -1);
  }
}

// NOLINTNEXTLINE(misc-no-recursion): each level halves the order
RX_FUNCTION void invert_factor_by_halves(Matrix z, Matrix d, GeometricMean& mean, Arena arena) {
  if (kPackWidth == 1 || d.rows <= kMaxUnsplitOrder) return invert_factor_by_panels(z, d, mean);
  if constexpr (kPackWidth > 1) {
    const int top = d.rows / 2 / kCholeskyPanel * kCholeskyPanel;
    const int rest = d.rows - top;
    const Matrix z11 = z.block(0, 0, top, top);
    const Matrix z21 = z.block(top, 0, rest, top);
    const Matrix z22 = z.block(top, top, rest, rest);
    const Matrix d22 = d.block(top, top, rest, rest);
    invert_factor_by_halves(z11, d.block(0, 0, top, top), mean, arena);

    // U = Z11 D12 and D22 ← D22 - U'U
    const Matrix u = arena.matrix(top, rest);
    product(u, z11, d.block(0, top, top, rest), kLowerLeft);
    Arena scratch = arena;
    const Matrix complement = copy_of(d22.transposed(), scratch);
    product(complement, u.transposed(), u, kSubtract | kTriangle);
    copy(d22, complement.transposed());
    invert_factor_by_halves(z22, d22, mean, arena);

    // Z21 = -Z22 U' Z11
    const Matrix half = arena.matrix(rest, top);
    product(half, u.transposed(), z11, kLowerRight);
    clear(z21);
    product(z21, z22, half, kSubtract | kLowerLeft);
  }
}

// Computes the lower triangular Z with Z D Z' = I. It reads the upper triangle of D, and destroys
// D. On entry Z must be zero above its diagonal. A member that is not positive definite ends up not
// finite. Returns the geometric mean of D's eigenvalues.
RX_INLINE Real invert_factor(const Matrix& z, const Matrix& d, Arena arena) {
  GeometricMean mean;
  invert_factor_by_halves(z, d, mean, arena);
  return mean.of(d.rows);
}

// D⁻¹ = Z'Z
RX_INLINE void inverse_from_factor(const Matrix& inverse, const Matrix& z) {
  product(inverse, z.transposed(), z, kSymmetric | kUpperLeft);
}

}  // namespace
}  // namespace riccatix
