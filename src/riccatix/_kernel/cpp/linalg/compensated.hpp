// Computes matrix products in twice the working precision. _numerics/compensated.py does the same
// in array code.
#pragma once

#include "product.hpp"

namespace riccatix {
namespace {

// The unevaluated sum high + low. Without `low` it is a plain matrix.
struct Twofold {
  Matrix high;
  Matrix low;

  Twofold() = default;
  RX_INLINE Twofold(const Matrix& high, const Matrix& low = {})  // NOLINT(*-explicit-constructor)
      : high(high), low(low) {}

  RX_INLINE Twofold transposed() const { return {high.transposed(), low.transposed()}; }
};

RX_INLINE Twofold twofold(const Matrix& high, bool precise, Arena& arena) {
  return {high, precise ? arena.like(high) : Matrix{}};
}

RX_INLINE Twofold twofold(int rows, int columns, bool precise, Arena& arena) {
  return twofold(arena.matrix(rows, columns), precise, arena);
}

RX_FUNCTION void assign(In<Twofold> to, In<Twofold> from) {
  copy(to.high, from.high);
  if (!to.low) return;
  if (from.low) {
    copy(to.low, from.low);
  } else {
    clear(to.low);
  }
}

// high + low += a b, where `high` is several times as large as the product.
RX_INLINE void accumulate_product(Pack& high, Pack& low, Pack a, Pack b) {
#if RX_HAS_FMA
  const Pack total = multiply_add(a, b, high);
  low += multiply_add(a, b, high - total);
#else
  const Pack rounded = a * b;
  const Pack total = high + rounded;
  low += (rounded - (total - high)) + product_error(a, b, rounded);
#endif
  high = total;
}

// Each sum of a compensated tile takes two registers, beside an offset that can wait in memory.
constexpr int kExactRows = kHasManyRegisters ? 4 : 3;
constexpr int kExactPacks = 2;

struct Factorization {
  Matrix left, right;
};

// Adds one tile of the product of `terms` to high + low. The factors of `bound` must give a product
// of magnitudes that is at least that of `terms`.
template <int kRows, int kPacks>
RX_INLINE void exact_tile(Matrix high, Matrix low, Factorization terms, Factorization bound,
                          Pack sign, int top, int column) {
  const auto each = [&](auto body) {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      RX_UNROLL
      for (int p = 0; p < kPacks; ++p) body(i, p, column + p * kPackWidth);
    }
  };
  const auto pack_of = [](const Matrix& matrix, int k, int j) -> Pack {
    return *reinterpret_cast<const StoredPack*>(&matrix(k, j));
  };

  // A sum that starts from a large offset makes each addition's error cheap to recover.
  Pack offsets[kRows][kPacks];
  each([&](int i, int p, int j) { offsets[i][p] = magnitude(Pack(high.pack(top + i, j))); });
  for (int k = 0; k < bound.left.columns; ++k) {
    each([&](int i, int p, int j) {
      const Pack left = spread(magnitude(bound.left(top + i, k)));
      offsets[i][p] = multiply_add(left, magnitude(pack_of(bound.right, k, j)), offsets[i][p]);
    });
  }

  Pack sums[kRows][kPacks];
  Pack errors[kRows][kPacks];
  each([&](int i, int p, int j) {
    const Pack start = high.pack(top + i, j) * sign;
    offsets[i][p] *= spread(4);
    sums[i][p] = offsets[i][p] + start;
    errors[i][p] = (start - (sums[i][p] - offsets[i][p])) + low.pack(top + i, j) * sign;
  });
  for (int k = 0; k < terms.left.columns; ++k) {
    each([&](int i, int p, int j) {
      const Pack left = spread(terms.left(top + i, k));
      accumulate_product(sums[i][p], errors[i][p], left, pack_of(terms.right, k, j));
    });
  }

  each([&](int i, int p, int j) {
    Pack total = sums[i][p] - offsets[i][p];
    Pack rest = spread(0);
    accumulate(total, rest, errors[i][p]);
    high.pack(top + i, j) = total * sign;
    low.pack(top + i, j) = rest * sign;
  });
}

template <int kPacks>
RX_FUNCTION void exact_strip(In<Twofold> c, In<Factorization> terms, In<Factorization> bound,
                             int mode, int column) {
  const Pack sign = spread(mode & kSubtract ? -1 : 1);
  for (int top = mode & kTriangle ? column : 0; top < c.high.rows;) {
    const int height = next_piece(c.high.rows - top, kExactRows);
    with_size<kExactRows>(height, [&](auto rows) {
      exact_tile<decltype(rows)::kValue, kPacks>(c.high, c.low, terms, bound, sign, top, column);
    });
    top += height;
  }
}

RX_INLINE void exact_strips(const Twofold& c, const Factorization& terms,
                            const Factorization& bound, int mode) {
  for_each_strip<kExactPacks>(c.high.columns, [&](int column, int packs) {
    with_size<kExactPacks>(packs, [&](auto size) {
      exact_strip<decltype(size)::kValue>(c, terms, bound, mode, column);
    });
  });
}

#if RX_HAS_PACKS
// Finds a column and a row whose product bounds |a||b|. That saves a third of the work, and is
// tight if the few rows of the left factor differ only in size.
RX_INLINE void bound_by_one_term(const Factorization& bound, const Factorization& terms) {
  const auto [a, b] = terms;
  for (int i = 0; i < a.rows; ++i) bound.left(i, 0) = largest(a.block(i, 0, 1, a.columns));
  clear(bound.right);
  for (int k = 0; k < a.columns; ++k) {
    Real weight = 0;
    for (int i = 0; i < a.rows; ++i) weight = larger(magnitude(a(i, k)) / bound.left(i, 0), weight);
    for (int j = 0; j < b.columns; j += kPackWidth) {
      bound.right.pack(0, j) += spread(weight) * magnitude(Pack(b.pack(k, j)));
    }
  }
}

// The compensated product of large matrices, in blocks of `a` that stay in the cache. The result
// does not depend on the number of threads.
RX_FUNCTION void large_exact_product(In<Twofold> c, In<Matrix> a, In<Matrix> b, int mode) {
  constexpr int kHeight = 24;
  constexpr int kDepth = 256;
  // An exact multiplication takes about as long as this many plain ones.
  constexpr Index kSlowdown = 4;
  const bool is_shared = is_worth_sharing(kSlowdown * a.rows * b.columns * a.columns);
  for_each_block_of_rows(a.rows, kHeight, is_shared, [&](int top, int height) {
    Real room[kHeight * kDepth];
    Real column[kHeight];
    Real row[kMaxKernelOrder + kPackWidth];
    const int width = mode & kTriangle ? top + height : b.columns;
    const Twofold rows{c.high.block(top, 0, height, width), c.low.block(top, 0, height, width)};
    for (int first = 0; first < a.columns;) {
      const int depth = next_piece(a.columns - first, kDepth);
      const Matrix block{room, height, depth, depth, 1};
      RX_EACH(i, k, block) block(i, k) = a(top + i, first + k);
      const Factorization terms{block, b.block(first, 0, depth, width)};
      const Factorization bound{{column, height, 1, 1, 1}, {row, 1, width, width, 1}};
      bound_by_one_term(bound, terms);
      exact_strips(rows, terms, bound, mode & ~kTriangle);
      first += depth;
    }
  });
}
#endif

RX_INLINE void exact_product(const Twofold& c, const Matrix& a, const Matrix& b, int mode) {
#if RX_HAS_PACKS
  constexpr int kMinLargeOrder = 64;
  if (a.columns > kTinyOrder && share.order >= kMinLargeOrder)
    return large_exact_product(c, a, b, mode);
#endif
  exact_strips(c, {a, b}, {a, b}, mode);
}

// Like the plain product, but in twice the precision if `c` has a low part. `b` must not be
// transposed.
RX_FUNCTION void product(In<Twofold> c, In<Twofold> a, In<Twofold> b, int mode = kAssign) {
  if (kIsExtended || !c.low) return product(c.high, a.high, b.high, mode);
  if constexpr (!kIsExtended) {
    if (!(mode & (kAdd | kSubtract))) {
      clear(c.high);
      clear(c.low);
      mode |= kAdd;
    }
    if (a.low) product(c.low, a.low, b.high, mode & ~kMirror);
    if (b.low) product(c.low, a.high, b.low, mode & ~kMirror);
    exact_product(c, a.high, b.high, mode);
    if (mode & kMirror) {
      mirror_lower(c.high);
      mirror_lower(c.low);
    }
  }
}

}  // namespace
}  // namespace riccatix
