// Computes matrix products. Sums run in the same order in every variant, so a member's result does
// not depend on its batch.
#pragma once

#include "tiles.hpp"

// Large equations go only to the variants with SIMD along the rows.
#if RX_HAS_PACKS
#include "blocks.hpp"
#endif
#define RX_HAS_EXTENDED_ROWS (RX_VECTOR_BYTES && !RX_ACROSS && RX_EXTENDED && !RX_DUAL)
#if RX_HAS_EXTENDED_ROWS
#include "extended_rows.hpp"
#endif
#ifdef RX_WIDE_PRODUCT
#include "wide_tiles.hpp"
#endif

namespace riccatix {
namespace {

// A transposed right factor is copied this many rows at a time.
constexpr int kStripDepth = 128;

// Computes the strip of c = a b that starts at this column.
template <int kPacks>
RX_FUNCTION void product_strip(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode, int column) {
  constexpr int kColumns = kPacks * kPackWidth;
  const int width = c.columns - column < kColumns ? c.columns - column : kColumns;
  const int top = mode & kTriangle ? column : 0;
  const int depth = a.columns;
  const Matrix target = c.block(0, column, c.rows, width);
  int first = mode & kLowerRight ? column : 0;
  if (kPackWidth == 1 || b.column_step == 1) {
    const Matrix strip = b.block(first, column, depth - first, width);
    product_tiles<kPacks>(target, a, strip, mode, top, first, depth);
    return;
  }
  if constexpr (kPackWidth > 1) {
    // A compact copy puts the columns of a pack side by side.
    alignas(64) Real compact[kStripDepth * kColumns];
    do {
      const int last = first + kStripDepth < depth ? first + kStripDepth : depth;
      const Matrix strip{Address(compact), last - first, width, kColumns, 1};
      if (width < kColumns) clear(strip);
      copy(strip, b.block(first, column, last - first, width));
      product_tiles<kPacks>(target, a, strip, mode, top, first, last);
      if (!(mode & kSubtract)) mode |= kAdd;
      first = last;
    } while (first < depth);
  }
}

RX_FUNCTION void product_by_strips(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
#ifdef RX_WIDE_PRODUCT
  if (b.column_step == 1 && c.columns > kWideWidth) return wide_product(c, a, b, mode);
#endif
#if RX_HAS_PACKS
  if (needs_blocks(c, a)) return product_by_blocks(c, a, b, mode);
#elif RX_HAS_EXTENDED_ROWS
  if (a.columns <= kMaxExtendedDepth && c.rows > 1 && c.columns > 1)
    return product_along_rows(c, a, b, mode);
#endif
  const auto strip = [&](int column, int packs) {
    with_size<kWideTilePacks>(
        packs, [&](auto size) { product_strip<decltype(size)::kValue>(c, a, b, mode, column); });
  };
  if (kWideTilePacks > kTilePacks && c.columns >= kMinWideTileColumns) {
    for_each_strip<kWideTilePacks>(c.columns, strip);
  } else {
    for_each_strip<kTilePacks>(c.columns, strip);
  }
  if (mode & kMirror) mirror_lower(c);
}

// Computes a tiny product as one tile. Cutting it up would take as long as computing it.
template <int kRows, int kPacks>
RX_FUNCTION void tiny_product(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  product_tile<kRows, kPacks>(c, a, b, mode & (kAdd | kSubtract), 0, 0, a.columns);
  if (mode & kMirror) mirror_lower(c);
}

#if RX_ACROSS && !RX_EXTENDED
// The same for square matrices, whose layout, zeros and symmetry are then known to the compiler.
template <int kOrder, int kMode>
RX_FUNCTION void tiny_square_product(In<Matrix> c, In<Matrix> a, In<Matrix> b) {
  const auto whole = [](Real* data) { return Matrix{data, kOrder, kOrder, kOrder, 1}; };
  Real turned[kOrder * kOrder];
  const bool is_whole = b.row_step == kOrder && b.column_step == 1;
  const Matrix target = whole(c.data);
  const Matrix left = a;
  const Matrix right = whole(is_whole ? b.data : turned);
  if (!is_whole) {
    RX_UNROLL
    for (int i = 0; i < kOrder * kOrder; ++i) turned[i] = b(i / kOrder, i % kOrder);
  }
  RX_UNROLL
  for (int i = 0; i < kOrder; ++i) {
    const int width = kMode & kTriangle ? i + 1 : kOrder;
    Real sums[kOrder];
    RX_UNROLL
    for (int k = 0; k < (kMode & kLowerLeft ? i + 1 : kOrder); ++k) {
      const Real factor = left(i, k);
      RX_UNROLL
      for (int j = 0; j < width; ++j) {
        sums[j] = k == 0 ? factor * right(k, j) : multiply_add(factor, right(k, j), sums[j]);
      }
    }
    RX_UNROLL
    for (int j = 0; j < width; ++j) {
      if (kMode & kAdd) sums[j] = target.pack(i, j) + sums[j];
      if (kMode & kSubtract) sums[j] = target.pack(i, j) - sums[j];
      target.pack(i, j) = sums[j];
      if (kMode & kMirror) target.pack(j, i) = sums[j];
    }
  }
}

// Computes a tiny square product if `mode` is among kModes, and returns whether it did.
template <int... kModes>
RX_INLINE bool has_tiny_product(const Matrix& c, const Matrix& a, const Matrix& b, int mode) {
  const auto with_mode = [&](auto known) RX_INLINED {
    with_size<kTinyOrder>(c.rows, [&](auto order) RX_INLINED {
      tiny_square_product<decltype(order)::kValue, decltype(known)::kValue>(c, a, b);
    });
    return true;
  };
  return ((mode == kModes && with_mode(Size<kModes>{})) || ...);
}
#endif

// c = a b, or c + a b, or c - a b. The factors may be transposed views.
RX_FUNCTION void product(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode = kAssign) {
  if (c.rows == 0 || c.columns == 0) return;
#if RX_ACROSS && !RX_EXTENDED
  if (c.rows <= kTinyOrder && c.rows == c.columns && c.rows == a.columns && c.rows == c.row_step &&
      has_tiny_product<kAssign, kLowerLeft, kSubtract | kTriangle, kAdd | kSymmetric, kSymmetric,
                       kAdd | kTriangle>(c, a, b, mode)) {
    return;
  }
#endif
  if constexpr (RX_VECTOR_BYTES > 0 && !kIsExtended) {
    constexpr int kMostPacks = kPackWidth > 1 ? 1 : kTinyOrder;
    const bool is_tiny = c.rows <= kTinyOrder && c.columns <= kMostPacks * kPackWidth;
    if (is_tiny && (kPackWidth == 1 || b.column_step == 1)) {
      return with_size<kTinyOrder>(c.rows, [&](auto rows) RX_INLINED {
        with_size<kMostPacks>(c.columns, [&](auto packs) RX_INLINED {
          tiny_product<decltype(rows)::kValue, decltype(packs)::kValue>(c, a, b, mode);
        });
      });
    }
  }
  product_by_strips(c, a, b, mode);
}

RX_INLINE Matrix product_of(const Matrix& a, const Matrix& b, Arena& arena) {
  const Matrix c = arena.matrix(a.rows, b.columns);
  product(c, a, b);
  return c;
}

// M ← T'MT, for a symmetric M unless the mode says otherwise.
RX_INLINE void apply_congruence(const Matrix& matrix, const Matrix& t, Arena arena,
                                int mode = kSymmetric) {
  product(matrix, t.transposed(), product_of(matrix, t, arena), mode);
}

}  // namespace
}  // namespace riccatix
