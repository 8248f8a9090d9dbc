// Inverses of matrices of lanes.
#pragma once

#include "product.hpp"

namespace riccatix {
namespace {

// Swaps row k, in each lane, with the row that the lane chose.
template <class L, class... A> RX_INLINE void swap_rows(RX_MATRIX(A) matrix, int k, L chosen) {
  if (!any(chosen != Real<L>(k))) return;
  for (int lane = 0; lane < Lane<L>::kWidth; ++lane) {
    const int other = int(member(chosen, lane));
    if (other == k) continue;
    const Mask<L> mask = chosen == Real<L>(other);
    for (int j = 0; j < matrix.columns; ++j) {
      const L upper = matrix(k, j), lower = matrix(other, j);
      matrix(k, j) = select<L>(mask, lower, upper);
      matrix(other, j) = select<L>(mask, upper, lower);
    }
    chosen = select<L>(mask, constant<L>(k), chosen);
  }
}

// The row of the largest entry. The diagonal stays while it is at least a quarter of that.
template <class L, class... A> RX_INLINE L choose_pivot(RX_MATRIX(A) matrix, int k) {
  L chosen = constant<L>(k), row = chosen, best = magnitude(matrix(k, k)) * Real<L>(4);
  for (int i = k + 1; i < matrix.rows; ++i) {
    const L size = magnitude(matrix(i, k));
    row += Real<L>(1);
    chosen = select<L>(size > best, row, chosen);
    best = larger(size, best);
  }
  return chosen;
}

// Clears column k with row k, within a panel, and leaves the inverse's column in its place.
template <class L, class... A> RX_INLINE void eliminate(RX_MATRIX(A) matrix, int k, int top, int first, int last) {
  using P = Pack<L>;
  constexpr int width = kPackColumns<L>;
  // A mask drops the old column, because a narrow store before a wide load would stall.
  P offsets{};
  RX_UNROLL for (int c = 1; c < width; ++c) reinterpret_cast<L*>(&offsets)[c] = constant<L>(c);
  for (int i = top; i < matrix.rows; ++i) {
    if (i == k) continue;
    const P factor = spread<P>(-matrix(i, k));
    if constexpr (width == 1) matrix(i, k) = L{};
    for (int j = first; j < last; j += width) {
      P old = matrix.pack(i, j);
      if constexpr (width > 1) old = offsets == Real<L>(k - j) ? P{} : old;
      matrix.pack(i, j) = multiply_add<P>(factor, matrix.pack(k, j), old);
    }
  }
}

constexpr int kMaxPanel = 16;

// Gauss-Jordan elimination in place, a panel of columns at a time. A singular lane ends up
// not finite. Returns the geometric mean of the eigenvalues' moduli, from the pivots;
// with kMeanOnly nothing else is wanted, and two thirds of the work are left out.
template <bool kMeanOnly = false, class L, class... A> RX_FUNCTION L invert(RX_MATRIX(A) matrix, Arena<L> arena) {
  using P = Pack<L>;
  const int n = matrix.rows;
  const int panel = n <= 8 ? 8 : n < 24 ? int(32 / sizeof(Real<L>)) : n < 96 ? 8 : kMaxPanel;
  L* pivots = arena.vector(n);
  GeometricMean<L> mean;
  for (int first = 0; first < n; first += panel) {
    const int last = first + panel < n ? first + panel : n, top = kMeanOnly ? first : 0;
    for (int k = first; k < last; ++k) {
      swap_rows(matrix, k, pivots[k] = choose_pivot(matrix, k));
      mean.include(magnitude(matrix(k, k)));
      const P reciprocal = spread<P>(Real<L>(1) / matrix(k, k));
      matrix(k, k) = constant<L>(1);
      for (int j = first; j < last; j += kPackColumns<L>) matrix.pack(k, j) *= reciprocal;
      eliminate(matrix, k, top, first, last);
    }
    if (last - first == n) break;
    Arena<L> scratch = arena;
    const auto pivot_rows = scratch.matrix(last - first, n);
    const auto update = [&](int from, int to) {
      if (from == to) return;
      const auto saved = pivot_rows.block(0, 0, last - first, to - from);
      const auto rows = matrix.block(first, from, last - first, to - from);
      copy(saved, rows), clear(rows);
      product(matrix.block(top, from, n - top, to - from), matrix.block(top, first, n - top, last - first), saved, kAdd);
    };
    update(top, first), update(last, n);
  }
  if (!kMeanOnly)
    for (int k = n - 1; k >= 0; --k) swap_rows(matrix.transposed(), k, pivots[k]);
  return mean.of(n);
}

// Z with Z D Z' = I: the inverse of the Cholesky factor, from the upper triangle of D, which is
// destroyed. A lane that is not positive definite ends up not finite. Nothing is written above the
// diagonal of Z, which must be zero there. Returns the geometric mean of D's eigenvalues.
template <class L, class... A> RX_FUNCTION L invert_factor(RX_MATRIX(A) z, RX_MATRIX(A) d) {
  using P = Pack<L>;
  constexpr int kPanel = 32 / sizeof(Real<L>);
  const int n = d.rows;
  GeometricMean<L> mean;
  for (int first = 0; first < n; first += kPanel) {
    const int height = n - first < kPanel ? n - first : kPanel;
    if (first > 0) {
      // The rows of D above the panel hold the transposed Cholesky factor by now.
      const auto left = d.block(0, first, first, height).transposed();
      product(d.block(first, first, height, n - first), left, d.block(0, first, first, n - first), kSubtract);
      product(z.block(first, 0, height, first), left, z.block(0, 0, first, first), kLowerRight);
    }
    // The diagonal block is eliminated in registers. Its inverse factor grows below its diagonal.
    L w[kPanel][kPanel] = {};
    RX_UNROLL for (int i = 0; i < kPanel; ++i) {
      RX_UNROLL for (int j = i; j < kPanel; ++j) w[i][j] = j < height ? d(first + i, first + j) : constant<L>(i == j);
    }
    RX_UNROLL for (int k = 0; k < kPanel; ++k) {
      if (k >= height) break;
      mean.include(w[k][k]);
      const L reciprocal = Real<L>(1) / w[k][k];
      RX_UNROLL for (int i = k + 1; i < kPanel; ++i) {
        const L factor = w[i][k] = -w[k][i] * reciprocal;
        RX_UNROLL for (int j = 0; j < kPanel; ++j)
          if (j < k || j >= i) w[i][j] = multiply_add(factor, w[k][j], w[i][j]);
      }
      w[k][k] = root(reciprocal);
      RX_UNROLL for (int j = 0; j < k; ++j) w[k][j] *= w[k][k];
      RX_UNROLL for (int j = 0; j <= k; ++j) z(first + k, first + j) = w[k][j];
    }
    const auto apply = [&](RX_MATRIX(A) matrix, int from, int to, Real<L> sign) {
      for (int j = from; j < to; j += kPackColumns<L>) {
        P old[kPanel] = {};
        RX_UNROLL for (int i = 0; i < kPanel; ++i) {
          if (i >= height) break;
          old[i] = matrix.pack(first + i, j) * sign;
          P sum = spread<P>(w[i][0]) * old[0];
          RX_UNROLL for (int k = 1; k <= i; ++k) sum = multiply_add<P>(spread<P>(w[i][k]), old[k], sum);
          matrix.pack(first + i, j) = sum;
        }
      }
    };
    apply(d, first + kPanel, n, 1), apply(z, 0, first, -1);
  }
  return mean.of(n);
}

}  // namespace
}  // namespace riccatix
