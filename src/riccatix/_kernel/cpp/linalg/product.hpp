// Products of matrices of lanes.
// Sums run in the same order in every variant, so results do not depend on the batch.
#pragma once

#include "tiles.hpp"

#define RX_HAS_BLAS (RX_VECTOR_BYTES && !RX_ACROSS)
#if RX_HAS_BLAS
#include "blas.hpp"
#endif

namespace riccatix {
namespace {

// The sums of a tile, a row of the right factor and one entry of the left fill the registers:
// 32 with AVX-512 and else 16. Extended sums are long, and overlap well enough in pairs.
constexpr bool kHasManyRegisters = RX_VECTOR_BYTES == 64;
constexpr int kTileRows = kIsExtended ? 2 : (kHasManyRegisters && kPackWidth > 1 ? 8 : 4);
constexpr int kTilePacks = kIsExtended ? 1 : (kHasManyRegisters && kPackWidth == 1 ? 4 : 3);

// So many rows of a transposed right factor are turned round at a time.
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
  if (kPackWidth == 1 || b.column_step == 1) {
    const Matrix strip = b.block(first, column, depth - first, width);
    product_tiles<kPacks>(target, a, strip, mode, top, first, depth);
    return;
  }
  if constexpr (kPackWidth > 1) {
    // A compact copy puts the columns of a pack side by side.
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
#if RX_HAS_BLAS
  if (Index(c.rows) * c.columns * a.columns >= kMinBlasCost && share.order >= kMinBlasOrder &&
      blas.gemm)
    return product_on_blas(c, a, b, mode);
#endif
  for_each_strip<kTilePacks>(c.columns, [&](int column, int packs) {
    with_size<kTilePacks>(
        packs, [&](auto size) { product_strip<decltype(size)::kValue>(c, a, b, mode, column); });
  });
  if (mode & kMirror) mirror_lower(c);
}

// One tile, since cutting a tiny product up would take as long as computing it.
template <int kRows, int kPacks>
RX_FUNCTION void tiny_product(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  product_tile<kRows, kPacks>(c, a, b, mode & (kAdd | kSubtract), 0, 0, a.columns);
  if (mode & kMirror) mirror_lower(c);
}

#if RX_ACROSS && !RX_EXTENDED
// The same for square matrices, whose layout, zeros and symmetry are then known to the compiler.
template <int kOrder, int kMode>
RX_FUNCTION void tiny_square_product(In<Matrix> c, In<Matrix> a, In<Matrix> b) {
  const auto whole = [](Lane* data) { return Matrix{data, kOrder, kOrder, kOrder, 1}; };
  Lane turned[kOrder * kOrder];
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
    Lane sums[kOrder];
    RX_UNROLL
    for (int k = 0; k < (kMode & kLowerLeft ? i + 1 : kOrder); ++k) {
      const Lane factor = left(i, k);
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

// Returns whether it has code for that mode.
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
