// Products of matrices of lanes.
// Sums run in the same order in every variant, so results do not depend on the batch.
#pragma once

#include "tiles.hpp"

namespace riccatix {
namespace {

// The sums of a tile, a row of the right factor and one entry of the left fill the registers:
// 32 with AVX-512 and else 16. Extended sums are long, and overlap well enough in pairs.
constexpr bool kHasManyRegisters = RX_VECTOR_BYTES == 64;
constexpr int kTileRows = kIsExtended ? 2 : (kHasManyRegisters && kPackWidth > 1 ? 8 : 4);
constexpr int kTilePacks = kIsExtended ? 1 : (kHasManyRegisters && kPackWidth == 1 ? 4 : 3);

// So many rows of a strip of the right factor stay in the first-level cache.
constexpr int kStripDepth = 128;

// Rows `top` and on of a strip of c = a b, where `b` holds rows `first` to `last` of its strip.
template <int kRows, int kPacks>
RX_INLINE void product_tile(const Matrix& c, const Matrix& a, const Matrix& b, int mode, int top,
                            int first, int last) {
  Pack sums[kRows][kPacks];
  RX_UNROLL
  for (int i = 0; i < kRows; ++i) {
    RX_UNROLL
    for (int p = 0; p < kPacks; ++p) sums[i][p] = spread(0);
  }
  const int start = (mode & kUpperLeft) && top > first ? top : first;
  const int stop = (mode & kLowerLeft) && top + kRows < last ? top + kRows : last;
  const Index a_row = Index(a.row_step) * kInterleave;
  const Index a_column = Index(a.column_step) * kInterleave;
  const Index b_row = Index(b.row_step) * kInterleave;
  const Index b_pack = Index(b.column_step) * kInterleave * kPackWidth;
  const Lane* left = &a(top, start);
  const Lane* right = &b(start - first, 0);
  for (int k = start; k < stop; ++k) {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Pack factor = spread(left[i * a_row]);
      RX_UNROLL
      for (int p = 0; p < kPacks; ++p) {
        const Pack entry = *reinterpret_cast<const StoredPack*>(right + p * b_pack);
        sums[i][p] = multiply_add(factor, entry, sums[i][p]);
      }
    }
    left += a_column;
    right += b_row;
  }

  const Matrix target = c;
  const auto store = [&](auto merged) {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      RX_UNROLL
      for (int p = 0; p < kPacks; ++p) {
        StoredPack& entry = target.pack(top + i, p * kPackWidth);
        entry = merged(entry, sums[i][p]);
      }
    }
  };
  if (mode & kAdd) {
    store([](Pack old, Pack sum) { return old + sum; });
  } else if (mode & kSubtract) {
    store([](Pack old, Pack sum) { return old - sum; });
  } else {
    store([](Pack, Pack sum) { return sum; });
  }
}

template <int kPacks>
RX_INLINE void product_tiles(const Matrix& c, const Matrix& a, const Matrix& b, int mode, int top,
                             int first, int last) {
  while (top < c.rows) {
    const int height = next_piece(c.rows - top, kTileRows);
    with_size<kTileRows>(height, [&](auto rows) {
      product_tile<decltype(rows)::kValue, kPacks>(c, a, b, mode, top, first, last);
    });
    top += height;
  }
}

// The strip of c = a b that starts at this column.
template <int kPacks>
RX_FUNCTION void product_strip(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode, int column) {
  constexpr int kColumns = kPacks * kPackWidth;
  const int width = c.columns - column < kColumns ? c.columns - column : kColumns;
  const int top = mode & kTriangle ? column : 0;
  const int depth = a.columns;
  const Matrix target = c.block(0, column, c.rows, width);
  int first = mode & kLowerRight ? column : 0;
  if (kPackWidth == 1 || (b.column_step == 1 && depth <= kStripDepth / 2)) {
    const Matrix strip = b.block(first, column, depth - first, width);
    product_tiles<kPacks>(target, a, strip, mode, top, first, depth);
    return;
  }
  if constexpr (kPackWidth > 1) {
    // A compact copy puts the columns of a pack side by side, and stays in the cache.
    alignas(64) Lane compact[kStripDepth * kColumns];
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
  const Index cost = Index(c.rows) * c.columns * a.columns;
  for_each_strip<kTilePacks>(c.columns, cost, [&](int column, int packs) {
    with_size<kTilePacks>(
        packs, [&](auto size) { product_strip<decltype(size)::kValue>(c, a, b, mode, column); });
  });
  if (mode & kMirror) mirror_lower(c);
}

// Up to this many rows and columns, cutting a product up would take as long as computing it.
constexpr int kSmallOrder = 4;
constexpr int kSmallPacks = kPackWidth > 1 ? 1 : kTilePacks;

template <int kRows, int kPacks>
RX_FUNCTION void small_product(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  product_tile<kRows, kPacks>(c, a, b, mode & (kAdd | kSubtract), 0, 0, a.columns);
  if (!(mode & kMirror)) return;
  const Matrix target = c;
  RX_UNROLL
  for (int i = 1; i < kRows; ++i) {
    RX_UNROLL
    for (int j = 0; j < i; ++j) target(j, i) = target(i, j);
  }
}

// c = a b, or c + a b, or c - a b. The factors may be transposed views.
RX_FUNCTION void product(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode = kAssign) {
  if (c.rows == 0 || c.columns == 0) return;
  if constexpr (RX_VECTOR_BYTES > 0 && !kIsExtended) {
    const bool is_small = c.rows <= kSmallOrder && c.columns <= kSmallPacks * kPackWidth;
    if (is_small && (kPackWidth == 1 || b.column_step == 1)) {
      return with_size<kSmallOrder>(c.rows, [&](auto rows) {
        with_size<kSmallPacks>(c.columns, [&](auto packs) {
          small_product<decltype(rows)::kValue, decltype(packs)::kValue>(c, a, b, mode);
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
