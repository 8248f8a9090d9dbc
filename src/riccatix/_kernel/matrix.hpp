// Small dense matrices of lanes: storage, products and inverses.
// Sums run in the same order for every lane type, so results do not depend on the batch.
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

// The norm of diag(weights) matrix diag(weights).
template <class L, class... A> RX_FUNCTION L weighted_norm(RX_MATRIX(A) matrix, const L* weights) {
  return root(sum_of_squares(matrix, [&](int i, int j) { return matrix(i, j) * weights[i] * weights[j]; }));
}

template <class L, class... A> RX_FUNCTION L largest(RX_MATRIX(A) matrix) {
  L found{};
  RX_EACH(i, j, matrix) found = larger(found, magnitude(matrix(i, j)));
  return found;
}

// How a product meets its target. With kSymmetric one triangle is computed, and mirrored.
enum Mode { kAssign = 0, kAdd = 1, kSubtract = 2, kSymmetric = 4 };

// Covers a matrix with tiles of at most kRows x kPacks, each to be held in registers.
template <int kRows, int kPacks, class L, class... C, class Tile>
RX_INLINE void cover_with_tiles(RX_MATRIX(C) c, bool lower, Tile tile) {
  constexpr int width = kPackColumns<L>;
  const auto strip = [&](int j, auto packs) {
    int i = lower ? j : 0;
    for (; i + kRows <= c.rows; i += kRows) tile(i, j, Fixed<kRows>{}, packs);
    if (kRows > 2 && i + 2 <= c.rows) tile(i, j, Fixed<2>{}, packs), i += 2;
    if (i < c.rows) tile(i, j, Fixed<1>{}, packs);
  };
  for (int j = 0; j < c.columns;) {
    const int left = (c.columns - j + width - 1) / width;
    if (kPacks > 2 && left >= 3 && left != 4) strip(j, Fixed<kPacks>{}), j += kPacks * width;
    else if (left >= 2) strip(j, Fixed<2>{}), j += 2 * width;
    else strip(j, Fixed<1>{}), j += width;
  }
}

template <int kRows, int kPacks, class L, class... C, class A, class B>
RX_INLINE void product_tile(RX_MATRIX(C) c, A a, B b, int mode, int i, int j, Fixed<kRows>, Fixed<kPacks>) {
  using P = Pack<L>;
  constexpr int width = kPackColumns<L>;
  P sums[kRows][kPacks] = {};
  for (int k = 0; k < a.columns; ++k) {
    RX_UNROLL for (int r = 0; r < kRows; ++r) {
      const P left = spread<P>(a(i + r, k));
      RX_UNROLL for (int p = 0; p < kPacks; ++p) sums[r][p] = multiply_add<P>(left, b.pack(k, j + p * width), sums[r][p]);
    }
  }
  const auto store = [&](auto merge) {
    RX_UNROLL for (int r = 0; r < kRows; ++r) {
      RX_UNROLL for (int p = 0; p < kPacks; ++p) merge(c.pack(i + r, j + p * width), sums[r][p]);
    }
  };
  if (mode & kAdd) store([](P& to, P sum) { to += sum; });
  else if (mode & kSubtract) store([](P& to, P sum) { to -= sum; });
  else store([](P& to, P sum) { to = sum; });
}

// c = a b, or c + a b, or c - a b. Only `a` may be a transposed view.
template <class L, class... C, class A, class B> RX_FUNCTION void product(RX_MATRIX(C) c, A a, B b, int mode = kAssign) {
  cover_with_tiles<4, 3>(c, mode & kSymmetric, [&](int i, int j, auto rows, auto packs) {
    product_tile(c, a, b, mode, i, j, rows, packs);
  });
  if (mode & kSymmetric) mirror_lower(c);
}

template <int kRows, int kPacks, class L, class... C, class A, class B>
RX_INLINE void exact_tile(RX_MATRIX(C) high, RX_MATRIX(C) low, A a, B b, L sign, int i, int j, Fixed<kRows>, Fixed<kPacks>) {
  using P = Pack<L>;
  constexpr int width = kPackColumns<L>;
  const auto each = [&](auto body) {
    RX_UNROLL for (int r = 0; r < kRows; ++r) {
      RX_UNROLL for (int p = 0; p < kPacks; ++p) body(r, p, j + p * width);
    }
  };
  const auto absolute = [](P value) { return larger<P>(value, -value); };
  // A sum that starts from a large offset makes each addition's error cheap to recover.
  P offsets[kRows][kPacks], sums[kRows][kPacks], errors[kRows][kPacks];
  each([&](int r, int p, int column) { offsets[r][p] = absolute(high.pack(i + r, column)); });
  for (int k = 0; k < a.columns; ++k)
    each([&](int r, int p, int column) {
      offsets[r][p] = multiply_add<P>(spread<P>(magnitude(a(i + r, k))), absolute(b.pack(k, column)), offsets[r][p]);
    });
  each([&](int r, int p, int column) {
    const P start = high.pack(i + r, column) * sign;
    offsets[r][p] *= Real<L>(4);
    sums[r][p] = offsets[r][p] + start;
    errors[r][p] = (start - (sums[r][p] - offsets[r][p])) + low.pack(i + r, column) * sign;
  });
  for (int k = 0; k < a.columns; ++k)
    each([&](int r, int p, int column) {
      accumulate_product<Real<L>, P>(sums[r][p], errors[r][p], spread<P>(a(i + r, k)), b.pack(k, column));
    });
  each([&](int r, int p, int column) {
    P total = sums[r][p] - offsets[r][p], rest{};
    accumulate<P>(total, rest, errors[r][p]);
    high.pack(i + r, column) = total * sign;
    low.pack(i + r, column) = rest * sign;
  });
}

// The unevaluated sum high + low. Without `low` it is a plain matrix.
template <class M> struct Twofold {
  M high, low;
  RX_INLINE auto transposed() const {
    return Twofold<decltype(high.transposed())>{high.transposed(), low.transposed()};
  }
};

template <class M> RX_INLINE Twofold<M> exactly(M matrix) { return {matrix, matrix.absent()}; }

// The product in twice the working precision, if `c` has room for that.
template <class L, class... C, class A, class B>
RX_FUNCTION void product(Twofold<RX_MATRIX(C)> c, Twofold<A> a, Twofold<B> b, int mode = kAssign) {
  if (!c.low) return product(c.high, a.high, b.high, mode);
  if (!(mode & (kAdd | kSubtract))) clear(c.high), clear(c.low), mode |= kAdd;
  if (a.low) product(c.low, a.low, b.high, mode);
  if (b.low) product(c.low, a.high, b.low, mode);
  const L sign = constant<L>(mode & kSubtract ? -1 : 1);
  cover_with_tiles<2, 2>(c.high, mode & kSymmetric, [&](int i, int j, auto rows, auto packs) {
    exact_tile(c.high, c.low, a.high, b.high, sign, i, j, rows, packs);
  });
  if (mode & kSymmetric) mirror_lower(c.high), mirror_lower(c.low);
}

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

}  // namespace
}  // namespace riccatix
