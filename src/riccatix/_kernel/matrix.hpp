// Small dense matrices of lanes: storage, copies and norms.
#pragma once

#include "lanes.hpp"

namespace riccatix {
namespace {

// A size is an int, or this where it is known at compile time.
template <int N> struct Fixed {
  RX_INLINE constexpr operator int() const { return N; }
};

template <class L> constexpr int kPackColumns = sizeof(Pack<L>) / sizeof(L);

// Rows hold whole packs. The padding is computed with, but never read into a result.
template <class L> RX_INLINE constexpr int row_length(int columns) {
  constexpr int pack = kPackColumns<L>;
  const int length = (columns + pack - 1) / pack * pack;
  // Rows that are a large power of two apart would compete for the same cache sets.
  return pack > 1 && length * sizeof(L) % 256 == 0 ? length + int(64 / sizeof(L)) : length;
}
template <class L, int N> RX_INLINE constexpr auto row_length(Fixed<N>) { return Fixed<row_length<L>(N)>{}; }

template <class L, class Rows, class Columns, class RowStep, class ColumnStep> struct View {
  L* data;
  Rows rows;
  Columns columns;
  RowStep row_step;
  ColumnStep column_step;

  RX_INLINE L& operator()(int i, int j) const { return data[i * row_step + j * column_step]; }
  RX_INLINE Pack<L>& pack(int i, int j) const { return *reinterpret_cast<Pack<L>*>(&(*this)(i, j)); }
  RX_INLINE explicit operator bool() const { return data != nullptr; }
  RX_INLINE View<L, Columns, Rows, ColumnStep, RowStep> transposed() const {
    return {data, columns, rows, column_step, row_step};
  }
  RX_INLINE View<L, int, int, int, ColumnStep> block(int i, int j, int height, int width) const {
    return {&(*this)(i, j), height, width, row_step, column_step};
  }
  RX_INLINE View absent() const { return {nullptr, rows, columns, row_step, column_step}; }
};

template <class L, class Rows, class Columns>
using Matrix = View<L, Rows, Columns, decltype(row_length<L>(Columns{})), Fixed<1>>;

// Scratch memory. It is passed by value, so a function's matrices are freed when it returns.
template <class L> struct Arena {
  L* next;

  template <class Rows, class Columns> RX_INLINE Matrix<L, Rows, Columns> matrix(Rows rows, Columns columns) {
    const Matrix<L, Rows, Columns> taken{next, rows, columns, row_length<L>(columns), {}};
    next += rows * taken.row_step;
    return taken;
  }
  RX_INLINE L* vector(int length) { return matrix(Fixed<1>{}, length).data; }
};

#define RX_EACH(i, j, matrix) \
  for (int i = 0; i < (matrix).rows; ++i) \
    for (int j = 0; j < (matrix).columns; ++j)

#define RX_EACH_PACK(i, j, matrix) \
  for (int i = 0; i < (matrix).rows; ++i) \
    for (int j = 0; j < (matrix).columns; j += kPackColumns<L>)

#define RX_MATRIX(name) View<L, name...>

template <class L, class... A, class... B> RX_INLINE void copy(RX_MATRIX(A) to, RX_MATRIX(B) from) {
  RX_EACH_PACK(i, j, to) to.pack(i, j) = from.pack(i, j);
}

template <class L, class... A, class... B> RX_FUNCTION void transpose(RX_MATRIX(A) to, RX_MATRIX(B) from) {
  RX_EACH(i, j, to) to(i, j) = from(j, i);
}

template <class L, class... A> RX_INLINE void clear(RX_MATRIX(A) matrix) {
  RX_EACH_PACK(i, j, matrix) matrix.pack(i, j) = Pack<L>{};
}

template <class L, class... A> RX_INLINE void multiply(RX_MATRIX(A) matrix, L factor) {
  RX_EACH_PACK(i, j, matrix) matrix.pack(i, j) *= spread<Pack<L>>(factor);
}

template <class L, class... A> RX_INLINE void add_to_diagonal(RX_MATRIX(A) matrix, L value) {
  for (int i = 0; i < matrix.rows; ++i) matrix(i, i) += value;
}

template <class L, class... A> RX_INLINE void mirror_lower(RX_MATRIX(A) matrix) {
  for (int i = 1; i < matrix.rows; ++i)
    for (int j = 0; j < i; ++j) matrix(j, i) = matrix(i, j);
}

template <class L, class... A> RX_FUNCTION void copy_where(Mask<L> mask, RX_MATRIX(A) to, RX_MATRIX(A) from) {
  if (any(mask)) RX_EACH(i, j, to) to(i, j) = select<L>(mask, from(i, j), to(i, j));
}

template <class L, class... A> RX_FUNCTION void clear_where(Mask<L> mask, RX_MATRIX(A) matrix) {
  if (any(mask)) RX_EACH(i, j, matrix) matrix(i, j) = select<L>(mask, L{}, matrix(i, j));
}

// The sum of term(i, j)^2 over a matrix's shape, in four independent chains.
template <class L, class... A, class Term> RX_INLINE L sum_of_squares(RX_MATRIX(A) shape, Term term) {
  L sums[4] = {};
  for (int i = 0; i < shape.rows; ++i) {
    int j = 0;
    for (; j + 4 <= shape.columns; j += 4) {
      RX_UNROLL for (int c = 0; c < 4; ++c) sums[c] = multiply_add<L>(term(i, j + c), term(i, j + c), sums[c]);
    }
    RX_UNROLL for (int c = 0; c < 3; ++c)
      if (j + c < shape.columns) sums[c] = multiply_add<L>(term(i, j + c), term(i, j + c), sums[c]);
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

template <class L, class... A> RX_FUNCTION L squared_norm(RX_MATRIX(A) matrix) {
  return sum_of_squares(matrix, [&](int i, int j) { return matrix(i, j); });
}

template <class L, class... A> RX_INLINE L norm(RX_MATRIX(A) matrix) { return root(squared_norm(matrix)); }

// A bound on the squared spectral norm of term(i, j), given the squared Frobenius norm.
template <class L, class... A, class Term> RX_INLINE L squared_stretch(RX_MATRIX(A) square, L frobenius, Term term) {
  // For a small matrix the Frobenius norm is tight enough.
  if (square.rows <= 16) return frobenius;
  L rows{}, columns{};
  for (int i = 0; i < square.rows; ++i) {
    L row{}, column{};
    for (int j = 0; j < square.rows; ++j) row += magnitude(term(i, j)), column += magnitude(term(j, i));
    rows = larger(rows, row), columns = larger(columns, column);
  }
  return smaller(rows * columns, frobenius);
}

// The norm of diag(weights) matrix diag(weights).
template <class L, class... A> RX_FUNCTION L weighted_norm(RX_MATRIX(A) matrix, const L* weights) {
  return root(sum_of_squares(matrix, [&](int i, int j) { return matrix(i, j) * weights[i] * weights[j]; }));
}

template <class L, class... A> RX_FUNCTION L largest(RX_MATRIX(A) matrix) {
  L found{};
  RX_EACH(i, j, matrix) found = larger(found, magnitude(matrix(i, j)));
  return found;
}

}  // namespace
}  // namespace riccatix
