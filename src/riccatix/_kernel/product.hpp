// Products of matrices of lanes, in the working precision or in twice that.
// Sums run in the same order for every lane type, so results do not depend on the batch.
#pragma once

#include "matrix.hpp"
#include "threads.hpp"

namespace riccatix {
namespace {

// How a product meets its target, and what it may leave out.
enum Mode {
  kAssign = 0, kAdd = 1, kSubtract = 2,
  // Only the lower triangle of the result is wanted; with kSymmetric it is then mirrored.
  kTriangle = 4, kMirror = 8, kSymmetric = kTriangle | kMirror,
  // That factor is lower triangular.
  kLowerLeft = 16, kLowerRight = 32,
};

// Some columns of a result. By default, all of them.
struct Band {
  int first = 0, last = 0;
};

// Has a large result computed band by band on several threads, and tells whether it did.
// The bands hold the very tiles that one thread would use, so no bit depends on the threads.
template <class L, class... C, class Compute>
RX_INLINE bool split_into_bands(RX_MATRIX(C) c, [[maybe_unused]] int depth, [[maybe_unused]] Band given, [[maybe_unused]] Compute compute) {
  if constexpr (kPackColumns<L> > 1) {
    constexpr int width = kPackColumns<L>, step = 6 * width;
    const Index cost = Index(c.rows) * c.columns * depth / (2 * width);
    if (!is_worth_sharing(cost, 2) || given.last) return false;
    const int count = c.columns > step ? (c.columns + step - width - 1) / step : 1;
    const auto part = [=](int i) { compute(Band{i * step, i + 1 < count ? (i + 1) * step : c.columns}); };
    share(count, cost, [](const void* context, int i) { (*static_cast<decltype(&part)>(context))(i); }, &part);
    return true;
  }
  return false;
}

// Covers a band with tiles of at most kRows x kPacks, each to be held in registers.
template <int kRows, int kPacks, class L, class... C, class Tile>
RX_INLINE void cover_with_tiles(RX_MATRIX(C) c, Band band, bool lower, Tile tile) {
  constexpr int width = kPackColumns<L>;
  const int first = width > 1 ? band.first : 0, last = width > 1 && band.last ? band.last : c.columns;
  const auto strip = [&](int j, auto packs) {
    int i = lower ? j : 0;
    if constexpr (kRows == 4) {
      // A tile of one or two rows has too few sums to keep the processor busy.
      for (int left = c.rows - i; left >= 3 && left % 4 != 0; left -= 3) tile(i, j, Fixed<3>{}, packs), i += 3;
    }
    for (; i + kRows <= c.rows; i += kRows) tile(i, j, Fixed<kRows>{}, packs);
    if (kRows > 2 && i + 2 <= c.rows) tile(i, j, Fixed<2>{}, packs), i += 2;
    if (i < c.rows) tile(i, j, Fixed<1>{}, packs);
  };
  for (int j = first; j < last;) {
    const int left = (last - j + width - 1) / width;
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
  const int last = mode & kLowerLeft ? i + kRows : a.columns;
  for (int k = mode & kLowerRight ? j : 0; k < last; ++k) {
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

// c = a b, or c + a b, or c - a b. `b` may be a transposed view only if a pack is one column.
template <class L, class... C, class A, class B>
RX_FUNCTION void product(RX_MATRIX(C) c, A a, B b, int mode = kAssign, Band band = {}) {
  if (!split_into_bands(c, a.columns, band, [=](Band part) { product(c, a, b, mode & ~kMirror, part); }))
    cover_with_tiles<4, 3>(c, band, mode & kTriangle, [&](int i, int j, auto rows, auto packs) {
      product_tile(c, a, b, mode, i, j, rows, packs);
    });
  if (mode & kMirror) mirror_lower(c);
}

// c = a b'. A pack of several columns must lie side by side, which takes a copy.
template <class L, class... A>
RX_INLINE void product_with_transpose(RX_MATRIX(A) c, RX_MATRIX(A) a, RX_MATRIX(A) b, int mode, Arena<L> arena) {
  if constexpr (Lane<L>::kWidth > 1) {
    product(c, a, b.transposed(), mode);
  } else {
    const auto turned = arena.matrix(b.columns, b.rows);
    transpose(turned, b), product(c, a, turned, mode);
  }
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
  // A sum that starts from a large offset makes each addition's error cheap to recover.
  P offsets[kRows][kPacks], sums[kRows][kPacks], errors[kRows][kPacks];
  each([&](int r, int p, int column) { offsets[r][p] = magnitude<P>(high.pack(i + r, column)); });
  for (int k = 0; k < a.columns; ++k)
    each([&](int r, int p, int column) {
      offsets[r][p] = multiply_add<P>(spread<P>(magnitude(a(i + r, k))), magnitude<P>(b.pack(k, column)), offsets[r][p]);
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

// high + low plus or minus a b, with the rounding errors of `high` in `low`.
template <class L, class... C, class A, class B>
RX_FUNCTION void exact_product(RX_MATRIX(C) high, RX_MATRIX(C) low, A a, B b, int mode, Band band = {}) {
  constexpr int kOperations = 5;
  if (split_into_bands(high, kOperations * a.columns, band, [=](Band part) { exact_product(high, low, a, b, mode, part); })) return;
  const L sign = constant<L>(mode & kSubtract ? -1 : 1);
  cover_with_tiles<2, 2>(high, band, mode & kTriangle, [&](int i, int j, auto rows, auto packs) {
    exact_tile(high, low, a, b, sign, i, j, rows, packs);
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
  exact_product(c.high, c.low, a.high, b.high, mode);
  if (mode & kMirror) mirror_lower(c.high), mirror_lower(c.low);
}

}  // namespace
}  // namespace riccatix
