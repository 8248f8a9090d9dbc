// The elementary operations on matrices: copies, sums and norms.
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

template <int N>
struct Size {
  static constexpr int kValue = N;
  RX_INLINE constexpr operator int() const { return N; }  // NOLINT(*-explicit-constructor)
};

// Calls body(Size<count>{}), for a count from 1 to kMost.
template <int kMost, class Body>
RX_INLINE void with_size(int count, Body body) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_size<kMost - 1>(count, body);
  }
  body(Size<kMost>{});
}

// Up to this order a loop's overhead would exceed its arithmetic, so on a CPU the commonest loops
// are also compiled for each such size. The results are the same.
constexpr int kTinyOrder = 4;
constexpr bool kHasTinyOrders = (RX_ACROSS || kIsDual) && !kIsExtended;

// Calls body(i, j) for every `kStep`th column of each row.
template <int kStep = 1, class Body>
RX_INLINE void for_each(const Matrix& shape, Body body) {
  const int rows = shape.rows;
  const int columns = shape.columns;
  if constexpr (kHasTinyOrders) {
    if (columns > 0 && columns <= kTinyOrder) {
      return with_size<kTinyOrder>(columns, [&](auto size) RX_INLINED {
        for (int i = 0; i < rows; ++i) {
          RX_UNROLL
          for (int j = 0; j < decltype(size)::kValue; ++j) body(i, j);
        }
      });
    }
  }
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < columns; j += kStep) body(i, j);
  }
}

// Copies a matrix. The source may be a transposed view.
RX_FUNCTION void copy(In<Matrix> target, In<Matrix> source) {
  const Matrix to = target;
  const Matrix from = source;
  if (from.column_step == 1) {
    return for_each<kPackWidth>(to, [=](int i, int j) { to.pack(i, j) = from.pack(i, j); });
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

RX_FUNCTION void fill(Matrix matrix, Real value) {
  for_each<kPackWidth>(matrix, [=](int i, int j) { matrix.pack(i, j) = spread(value); });
}

RX_INLINE void clear(const Matrix& matrix) { fill(matrix, 0); }

RX_FUNCTION void multiply(Matrix matrix, Real factor) {
  for_each<kPackWidth>(matrix, [=](int i, int j) { matrix.pack(i, j) *= spread(factor); });
}

RX_FUNCTION void add(Matrix to, Matrix term) {
  for_each<kPackWidth>(to, [=](int i, int j) { to.pack(i, j) += term.pack(i, j); });
}

// Row i of `to` += factor times row k of `from`. It starts at `column`, rounded down to a whole
// pack.
RX_INLINE void add_row(Matrix to, int i, Real factor, Matrix from, int k, int column) {
  const Pack wide = spread(factor);
  for (int j = column - column % kPackWidth; j < to.columns; j += kPackWidth) {
    to.pack(i, j) = multiply_add(wide, Pack(from.pack(k, j)), Pack(to.pack(i, j)));
  }
}

RX_INLINE void add_to_diagonal(Matrix matrix, Real value) {
  for (int i = 0; i < matrix.rows; ++i) matrix(i, i) += value;
}

RX_FUNCTION void mirror_lower(In<Matrix> given) {
  const Matrix matrix{given.data, given.rows, given.columns, given.row_step, 1};
  if (matrix.rows <= kTinyOrder) {
    RX_UNROLL
    for (int i = 1; i < kTinyOrder; ++i) {
      if (i >= matrix.rows) break;
      RX_UNROLL
      for (int j = 0; j < i; ++j) matrix(j, i) = matrix(i, j);
    }
    return;
  }
  constexpr int kStrip = 4;
  for (int first = 0; first < matrix.rows; first += kStrip) {
    int i = first + 1;
    for (; i < matrix.rows && i < first + kStrip; ++i) {
      for (int j = first; j < i; ++j) matrix(j, i) = matrix(i, j);
    }
    for (; i < matrix.rows; ++i) {
      RX_UNROLL
      for (int j = 0; j < kStrip; ++j) matrix(first + j, i) = matrix(i, first + j);
    }
  }
}

// M ← (M + M') / 2
RX_FUNCTION void symmetrize(Matrix matrix) {
  for (int i = 1; i < matrix.rows; ++i) {
    for (int j = 0; j < i; ++j) {
      const Real mean = 0.5 * matrix(i, j) + 0.5 * matrix(j, i);
      matrix(i, j) = mean;
      matrix(j, i) = mean;
    }
  }
}

// M ← diag(left) M diag(right)
RX_FUNCTION void scale_between(Matrix left, Matrix matrix, Matrix right) {
  for_each<kPackWidth>(matrix, [=](int i, int j) {
    matrix.pack(i, j) = spread(left[i]) * matrix.pack(i, j) * right.pack(0, j);
  });
}

RX_INLINE Matrix inverses_of_powers(const Matrix& vector, Arena& arena) {
  const Matrix found = arena.like(vector);
  for (int i = 0; i < vector.columns; ++i) found[i] = inverse_of_power(vector[i]);
  return found;
}

RX_FUNCTION void copy_where(Mask mask, Matrix to, Matrix from) {
  if (!any(mask)) return;
  for_each(to, [=](int i, int j) { to(i, j) = select(mask, from(i, j), to(i, j)); });
}

RX_FUNCTION void blend_in(Mask mask, Matrix matrix, Real value) {
  for_each(matrix, [=](int i, int j) { matrix(i, j) = select(mask, value, matrix(i, j)); });
}

RX_INLINE void fill_where(Mask mask, const Matrix& matrix, Real value) {
  if (any(mask)) blend_in(mask, matrix, value);
}

// The sum of term(i, j)² over a matrix's shape, in chains that hide each other's latency.
template <class Term>
RX_INLINE Real sum_of_squares(const Matrix& shape, Term term) {
  constexpr int kChains = 4;
  Real sums[kChains] = {0, 0, 0, 0};
  const int rows = shape.rows;
  const int whole = shape.columns / kChains * kChains;
  const auto include = [&](int i, int first, auto count) RX_INLINED {
    RX_UNROLL
    for (int j = 0; j < decltype(count)::kValue; ++j) {
      const Real entry = term(i, first + j);
      sums[j] = multiply_add(entry, entry, sums[j]);
    }
  };
  if (kHasTinyOrders && whole == kChains) {
    for (int i = 0; i < rows; ++i) include(i, 0, Size<kChains>{});
  } else {
    for (int i = 0; i < rows && whole > 0; ++i) {
      for (int j = 0; j < whole; j += kChains) include(i, j, Size<kChains>{});
    }
  }
  if (const int rest = shape.columns - whole; rest > 0) {
    with_size<kChains - 1>(rest, [&](auto count) RX_INLINED {
      for (int i = 0; i < rows; ++i) include(i, whole, count);
    });
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// The matrix or its transpose, whichever has contiguous rows. Use it where the order of the entries
// does not matter.
RX_INLINE Matrix by_rows(const Matrix& matrix) {
  const Matrix plain = matrix.column_step == 1 ? matrix : matrix.transposed();
  return {plain.data, plain.rows, plain.columns, plain.row_step, 1};
}

RX_FUNCTION Real squared_norm(In<Matrix> given) {
  const Matrix matrix = by_rows(given);
  return sum_of_squares(matrix, [=](int i, int j) { return matrix(i, j); });
}

// The norm for members whose squares overflow or underflow. It divides the terms by a common size
// first.
template <class Term>
RX_FUNCTION Real norm_in_units(Matrix shape, Term term, Real squares) {
  Real size = 0;
  RX_EACH(i, j, shape) size = larger(magnitude(term(i, j)), size);
  if (!any(size > 0)) return squares;
  const Real unit = nearest_power(larger(smaller(size, kLargest), kSmallest));
  const Real factor = inverse_of_power(unit);
  return unit * root(sum_of_squares(shape, [&](int i, int j) { return term(i, j) * factor; }));
}

// The Frobenius norm of term(i, j).
template <class Term>
RX_INLINE Real norm_of(const Matrix& shape, Term term) {
  const Real squares = sum_of_squares(shape, term);
  if (!any((squares < kSmallest / kEps) | (squares > kLargest))) return root(squares);
  return norm_in_units(shape, term, squares);
}

RX_FUNCTION Real norm_of_entries(In<Matrix> given) {
  const Matrix matrix = by_rows(given);
  return norm_of(matrix, [=](int i, int j) { return matrix(i, j); });
}

// The Frobenius norm, which all norms here are. That of an absent matrix is zero.
RX_INLINE Real norm(const Matrix& matrix) {
  return matrix.rows && matrix.columns ? norm_of_entries(matrix) : 0;
}

// The norm of diag(weights) M diag(weights).
RX_FUNCTION Real weighted_norm(In<Matrix> given, In<Matrix> weights) {
  const Matrix matrix = by_rows(given);
  return norm_of(matrix, [=](int i, int j) { return matrix(i, j) * weights[i] * weights[j]; });
}

RX_FUNCTION Real distance(Matrix a, Matrix b) {
  return norm_of(a, [&](int i, int j) { return a(i, j) - b(i, j); });
}

// Up to this order the Frobenius norm is a tight enough bound on the spectral one.
constexpr int kMaxFrobeniusOrder = 16;

// A bound on the squared spectral norm of a square matrix.
RX_FUNCTION Real squared_stretch(Matrix matrix) {
  const Real frobenius = squared_norm(matrix);
  if (matrix.rows <= kMaxFrobeniusOrder) return frobenius;
  Real rows = 0;
  Real columns = 0;
  for (int i = 0; i < matrix.rows; ++i) {
    Real row = 0;
    Real column = 0;
    for (int j = 0; j < matrix.rows; ++j) {
      row += magnitude(matrix(i, j));
      column += magnitude(matrix(j, i));
    }
    rows = larger(rows, row);
    columns = larger(columns, column);
  }
  return smaller(rows * columns, frobenius);
}

// The largest magnitude of an entry. It ignores NaN.
RX_FUNCTION Real largest(In<Matrix> matrix) {
  Real found = 0;
  for_each(matrix, [&](int i, int j) { found = larger(magnitude(matrix(i, j)), found); });
  return found;
}

RX_FUNCTION Mask is_finite(In<Matrix> matrix) {
  Mask finite = everywhere();
  for_each(matrix, [&](int i, int j) { finite &= is_finite(matrix(i, j)); });
  return finite;
}

RX_FUNCTION void clear_unless_finite(Matrix matrix) {
  RX_EACH(i, j, matrix) matrix(i, j) = select(is_finite(matrix(i, j)), matrix(i, j), 0);
}

// A pseudorandom sign, which is fixed for each position.
RX_INLINE double scattered_sign(int i, int j) {
  unsigned bits = unsigned(i) * 0x9e3779b1u + unsigned(j) * 0x85ebca6bu + 1;
  bits = (bits ^ bits >> 15) * 0xc2b2ae35u;
  return bits >> 31 ? 1 : -1;
}

RX_FUNCTION void copy_magnitudes(Matrix to, Matrix from) {
  for_each<kPackWidth>(to, [=](int i, int j) { to.pack(i, j) = magnitude(Pack(from.pack(i, j))); });
}

RX_INLINE Matrix magnitudes(const Matrix& matrix, Arena& arena) {
  const Matrix found = arena.like(matrix);
  RX_EACH(i, j, found) found(i, j) = magnitude(matrix(i, j));
  return found;
}

}  // namespace
}  // namespace riccatix
