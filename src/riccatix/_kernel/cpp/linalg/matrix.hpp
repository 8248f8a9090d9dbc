// Dense matrices of lanes: copies, sums and norms.
#pragma once

#include "storage.hpp"

namespace riccatix {
namespace {

#define RX_EACH(i, j, matrix)             \
  for (int i = 0; i < (matrix).rows; ++i) \
    for (int j = 0; j < (matrix).columns; ++j)

#define RX_EACH_PACK(i, j, matrix)        \
  for (int i = 0; i < (matrix).rows; ++i) \
    for (int j = 0; j < (matrix).columns; j += kPackWidth)

// `from` may be transposed.
RX_FUNCTION void copy(Matrix to, Matrix from) {
  if (from.column_step == 1) {
    RX_EACH_PACK(i, j, to) to.pack(i, j) = from.pack(i, j);
    return;
  }
  // Strips of a few columns keep the cache lines of both sides in use.
  constexpr int kStrip = 8;
  for (int first = 0; first < to.columns; first += kStrip) {
    const int last = first + kStrip < to.columns ? first + kStrip : to.columns;
    for (int i = 0; i < to.rows; ++i) {
      for (int j = first; j < last; ++j) to(i, j) = from(i, j);
    }
  }
}

RX_INLINE Matrix copy_of(const Matrix& from, Arena& arena) {
  const Matrix to = arena.like(from);
  copy(to, from);
  return to;
}

RX_FUNCTION void fill(Matrix matrix, Lane value) {
  RX_EACH_PACK(i, j, matrix) matrix.pack(i, j) = spread(value);
}

RX_INLINE void clear(const Matrix& matrix) { fill(matrix, 0); }

RX_FUNCTION void multiply(Matrix matrix, Lane factor) {
  RX_EACH_PACK(i, j, matrix) matrix.pack(i, j) *= spread(factor);
}

RX_FUNCTION void add(Matrix to, Matrix term) {
  RX_EACH_PACK(i, j, to) to.pack(i, j) += term.pack(i, j);
}

// Row i of `to` += factor times row k of `from`, from this column or a few before it.
RX_INLINE void add_row(Matrix to, int i, Lane factor, Matrix from, int k, int column) {
  const Pack wide = spread(factor);
  for (int j = column - column % kPackWidth; j < to.columns; j += kPackWidth) {
    to.pack(i, j) = multiply_add(wide, Pack(from.pack(k, j)), Pack(to.pack(i, j)));
  }
}

RX_INLINE void add_to_diagonal(Matrix matrix, Lane value) {
  for (int i = 0; i < matrix.rows; ++i) matrix(i, i) += value;
}

RX_FUNCTION void mirror_lower(Matrix matrix) {
  constexpr int kStrip = 8;
  for (int first = 0; first < matrix.rows; first += kStrip) {
    for (int i = first + 1; i < matrix.rows; ++i) {
      const int last = first + kStrip < i ? first + kStrip : i;
      for (int j = first; j < last; ++j) matrix(j, i) = matrix(i, j);
    }
  }
}

// M ← (M + M') / 2
RX_FUNCTION void symmetrize(Matrix matrix) {
  for (int i = 1; i < matrix.rows; ++i) {
    for (int j = 0; j < i; ++j) {
      const Lane mean = 0.5 * matrix(i, j) + 0.5 * matrix(j, i);
      matrix(i, j) = mean;
      matrix(j, i) = mean;
    }
  }
}

// M ← diag(left) M diag(right)
RX_FUNCTION void scale_between(Matrix left, Matrix matrix, Matrix right) {
  RX_EACH_PACK(i, j, matrix) {
    matrix.pack(i, j) = spread(left[i]) * matrix.pack(i, j) * right.pack(0, j);
  }
}

RX_INLINE Matrix inverses_of_powers(const Matrix& vector, Arena& arena) {
  const Matrix found = arena.like(vector);
  for (int i = 0; i < vector.columns; ++i) found[i] = inverse_of_power(vector[i]);
  return found;
}

RX_FUNCTION void copy_where(Mask mask, Matrix to, Matrix from) {
  if (!any(mask)) return;
  RX_EACH(i, j, to) to(i, j) = select(mask, from(i, j), to(i, j));
}

RX_FUNCTION void fill_where(Mask mask, Matrix matrix, Lane value) {
  if (!any(mask)) return;
  RX_EACH(i, j, matrix) matrix(i, j) = select(mask, value, matrix(i, j));
}

// The sum of term(i, j)² over a matrix's shape, in two chains that hide each other's latency.
template <class Term>
RX_INLINE Lane sum_of_squares(Matrix shape, Term term) {
  Lane total = 0;
  for (int i = 0; i < shape.rows; ++i) {
    Lane even = 0;
    Lane odd = 0;
    int j = 0;
    for (; j + 1 < shape.columns; j += 2) {
      even = multiply_add(term(i, j), term(i, j), even);
      odd = multiply_add(term(i, j + 1), term(i, j + 1), odd);
    }
    if (j < shape.columns) even = multiply_add(term(i, j), term(i, j), even);
    total += even + odd;
  }
  return total;
}

RX_FUNCTION Lane squared_norm(Matrix matrix) {
  return sum_of_squares(matrix, [&](int i, int j) { return matrix(i, j); });
}

// The Frobenius norm of term(i, j). Where the squares leave the range, it goes by a common unit.
template <class Term>
RX_INLINE Lane norm_of(const Matrix& shape, Term term) {
  const Lane squares = sum_of_squares(shape, term);
  if (!any((squares < kSmallest / kEps) | (squares > kLargest))) return root(squares);
  Lane size = 0;
  RX_EACH(i, j, shape) size = larger(magnitude(term(i, j)), size);
  if (!any(size > 0)) return squares;
  const Lane unit = nearest_power(larger(smaller(size, kLargest), kSmallest));
  const Lane factor = inverse_of_power(unit);
  return unit * root(sum_of_squares(shape, [&](int i, int j) { return term(i, j) * factor; }));
}

RX_FUNCTION Lane norm_of_entries(Matrix matrix) {
  return norm_of(matrix, [&](int i, int j) { return matrix(i, j); });
}

// Frobenius's, as are all norms here. That of an absent matrix is zero.
RX_INLINE Lane norm(const Matrix& matrix) { return matrix ? norm_of_entries(matrix) : 0; }

// The norm of diag(weights) M diag(weights).
RX_FUNCTION Lane weighted_norm(Matrix matrix, Matrix weights) {
  return norm_of(matrix, [&](int i, int j) { return matrix(i, j) * weights[i] * weights[j]; });
}

RX_FUNCTION Lane distance(Matrix a, Matrix b) {
  return norm_of(a, [&](int i, int j) { return a(i, j) - b(i, j); });
}

// Up to this order the Frobenius norm is a tight enough bound on the spectral one.
constexpr int kMaxFrobeniusOrder = 16;

// A bound on the squared spectral norm of a square matrix.
RX_FUNCTION Lane squared_stretch(Matrix matrix) {
  const Lane frobenius = squared_norm(matrix);
  if (matrix.rows <= kMaxFrobeniusOrder) return frobenius;
  Lane rows = 0;
  Lane columns = 0;
  for (int i = 0; i < matrix.rows; ++i) {
    Lane row = 0;
    Lane column = 0;
    for (int j = 0; j < matrix.rows; ++j) {
      row += magnitude(matrix(i, j));
      column += magnitude(matrix(j, i));
    }
    rows = larger(rows, row);
    columns = larger(columns, column);
  }
  return smaller(rows * columns, frobenius);
}

// It passes over NaN.
RX_FUNCTION Lane largest(Matrix matrix) {
  Lane found = 0;
  RX_EACH(i, j, matrix) found = larger(magnitude(matrix(i, j)), found);
  return found;
}

RX_FUNCTION Mask is_finite(Matrix matrix) {
  Mask finite = everywhere();
  RX_EACH(i, j, matrix) finite &= is_finite(matrix(i, j));
  return finite;
}

// A sign that depends on the position in no regular way.
RX_INLINE double scattered_sign(int i, int j) {
  unsigned bits = unsigned(i) * 0x9e3779b1u + unsigned(j) * 0x85ebca6bu + 1;
  bits = (bits ^ bits >> 15) * 0xc2b2ae35u;
  return bits >> 31 ? 1 : -1;
}

RX_INLINE Matrix magnitudes(const Matrix& matrix, Arena& arena) {
  const Matrix found = arena.like(matrix);
  RX_EACH(i, j, found) found(i, j) = magnitude(matrix(i, j));
  return found;
}

}  // namespace
}  // namespace riccatix
