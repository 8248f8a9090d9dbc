// Inverts matrices by Gauss-Jordan elimination. Each member chooses its own pivots.
#pragma once

#include "product.hpp"

namespace riccatix {
namespace {

// Swaps row k, in each member, with the row that the member chose.
RX_FUNCTION void swap_rows(Matrix matrix, int k, Real chosen) {
  for (int member = 0; member < kWidth; ++member) {
    const int other = int(value_of(chosen, member));
    if (other == k) continue;
    const Mask mask = chosen == other;
    for (int j = 0; j < matrix.columns; ++j) {
      const Real upper = matrix(k, j);
      const Real lower = matrix(other, j);
      matrix(k, j) = select(mask, lower, upper);
      matrix(other, j) = select(mask, upper, lower);
    }
    chosen = select(mask, k, chosen);
  }
}

RX_INLINE void swap_rows_if_needed(const Matrix& matrix, int k, Real chosen) {
  if (any(!(chosen == k))) swap_rows(matrix, k, chosen);
}

// The diagonal entry stays the pivot unless another is this many times larger, because one member's
// swap delays its whole SIMD group.
constexpr double kPivotPreference = 4;

// The row from `first` down that holds the largest entry of this column.
RX_INLINE Real choose_pivot(const Matrix& matrix, int first, int column, double preference) {
  Real row = first;
  Real chosen = row;
  Real best = preference * magnitude(matrix(first, column));
  for (int i = first + 1; i < matrix.rows; ++i) {
    const Real size = magnitude(matrix(i, column));
    row += 1;
    chosen = select(size > best, row, chosen);
    best = larger(size, best);
  }
  return chosen;
}

// Clears column k of a panel with row k, and leaves the inverse's column in its place.
RX_INLINE void eliminate(Matrix matrix, int k, int top, int first, int last) {
  const Pack reciprocal = spread(1 / matrix(k, k));
#if RX_HAS_PACKS
  // A mask replaces the old column, because a narrow store before a wide load would stall.
  Pack positions{};
  for (int offset = 0; offset < kPackWidth; ++offset) positions[offset] = offset;
  const auto kept = [&](int i, int j, Pack in_column = Pack{}) -> Pack {
    return positions == double(k - j) ? in_column : Pack(matrix.pack(i, j));
  };
  for (int j = first; j < last; j += kPackWidth)
    matrix.pack(k, j) = kept(k, j, spread(1)) * reciprocal;
  // A narrow panel's pivot row stays in registers.
  if (const int packs = (last - first + kPackWidth - 1) / kPackWidth; packs <= 2) {
    return with_size<2>(packs, [&](auto count) RX_INLINED {
      constexpr int kPacks = decltype(count)::kValue;
      Pack pivot_row[kPacks];
      for (int j = 0; j < kPacks; ++j) pivot_row[j] = matrix.pack(k, first + j * kPackWidth);
      for (int i = top; i < matrix.rows; ++i) {
        if (i == k) continue;
        const Pack factor = spread(-matrix(i, k));
        RX_UNROLL
        for (int j = 0; j < kPacks; ++j) {
          const int column = first + j * kPackWidth;
          matrix.pack(i, column) = multiply_add(factor, pivot_row[j], kept(i, column));
        }
      }
    });
  }
#else
  matrix(k, k) = 1;
  for (int j = first; j < last; j += kPackWidth) matrix.pack(k, j) *= reciprocal;
  const auto kept = [&](int i, int j) -> Pack { return matrix.pack(i, j); };
#endif
  for (int i = top; i < matrix.rows; ++i) {
    if (i == k) continue;
    const Pack factor = spread(-matrix(i, k));
    if (kPackWidth == 1) matrix(i, k) = 0;
    for (int j = first; j < last; j += kPackWidth) {
      matrix.pack(i, j) = multiply_add(factor, Pack(matrix.pack(k, j)), kept(i, j));
    }
  }
}

constexpr int kMaxPanel = 32;

// Wider panels make the products more efficient, and leave more of the work outside them.
RX_INLINE int panel_width(int order) {
  if (order > 8 && order < 24) return 4;
  if (order < 96) return 8;
  return order < 256 ? 16 : kMaxPanel;
}

enum class Inversion { kInverse, kMeanOnly };

// Inverts in place, a panel of columns at a time. A singular member ends up not finite. Returns the
// geometric mean of the eigenvalues' moduli, which the pivots give. With kMeanOnly it finds only
// that mean, for a third of the work.
RX_FUNCTION Real invert(Matrix matrix, Arena arena, Inversion result = Inversion::kInverse) {
  const int n = matrix.rows;
  const int panel = panel_width(n) < kPackWidth ? kPackWidth : panel_width(n);
  const Matrix pivots = arena.vector(n);
  GeometricMean mean;
  for (int first = 0; first < n; first += panel) {
    const int last = first + panel < n ? first + panel : n;
    const int top = result == Inversion::kMeanOnly ? first : 0;
    for (int k = first; k < last; ++k) {
      pivots[k] = choose_pivot(matrix, k, k, kPivotPreference);
      swap_rows_if_needed(matrix, k, pivots[k]);
      mean.include(magnitude(matrix(k, k)));
      eliminate(matrix, k, top, first, last);
    }

    // The panel now holds the transformation, which the other columns still need.
    const auto update = [&](int from, int to) {
      if (from == to) return;
      Arena scratch = arena;
      const Matrix pivot_rows = matrix.block(first, from, last - first, to - from);
      const Matrix saved = copy_of(pivot_rows, scratch);
      clear(pivot_rows);
      product(matrix.block(top, from, n - top, to - from),
              matrix.block(top, first, n - top, last - first), saved, kAdd);
    };
    update(top, first);
    update(last, n);
  }
  if (result == Inversion::kInverse) {
    for (int k = n - 1; k >= 0; --k) swap_rows_if_needed(matrix.transposed(), k, pivots[k]);
  }
  return n > 0 ? mean.of(n) : 1;
}

// Computes the inverse, with pivots that do not depend on the units of the rows. Returns the
// sensitivity: the factor by which the determinant magnifies relative changes of the entries.
RX_FUNCTION Real equilibrated_inverse(Matrix inverse, Matrix matrix, Arena arena) {
  const Matrix rows = arena.vector(matrix.rows);
  for (int i = 0; i < matrix.rows; ++i) {
    rows[i] = nearest_power(1 / largest(matrix.block(i, 0, 1, matrix.columns)));
    for (int j = 0; j < matrix.columns; ++j) inverse(i, j) = rows[i] * matrix(i, j);
  }
  invert(inverse, arena);
  Real sensitivity = 0;
  RX_EACH(i, j, inverse) {
    inverse(i, j) *= rows[j];
    sensitivity += magnitude(inverse(i, j) * matrix(j, i));
  }
  return sensitivity;
}

}  // namespace
}  // namespace riccatix
