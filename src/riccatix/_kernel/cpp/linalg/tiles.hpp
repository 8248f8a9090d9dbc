// Cuts a matrix product into tiles that fit the registers.
#pragma once

#include "matrix.hpp"

namespace riccatix {
namespace {

// Flags that say how a product is combined with its target, and which parts of it can be skipped.
enum ProductMode {
  kAssign = 0,
  kAdd = 1,
  kSubtract = 2,
  // Only the lower triangle of the result is wanted. With kSymmetric it is then mirrored.
  kTriangle = 4,
  kMirror = 8,
  kSymmetric = kTriangle | kMirror,
  // The left or the right factor is lower or upper triangular.
  kLowerLeft = 16,
  kLowerRight = 32,
  kUpperLeft = 64,
};

// The size of the next piece, when `left` items remain. The last two pieces are evened out, because
// a thin tile has too few sums to keep the processor busy.
RX_INLINE int next_piece(int left, int most) {
  if (left <= most) return left;
  return left < 2 * most ? (left + 1) / 2 : most;
}

// Calls work(first column, packs) for strips that cover `columns`.
template <int kPacks, class Work>
RX_INLINE void for_each_strip(int columns, Work work) {
  const int packs = (columns + kPackWidth - 1) / kPackWidth;
  for (int first = 0; first < packs;) {
    const int width = next_piece(packs - first, kPacks);
    work(first * kPackWidth, width);
    first += width;
  }
}

// A tile is sized so that its sums, a row of the right factor and one entry of the left fill the
// registers, of which AVX-512 has 32 and the others 16. Extended sums take many instructions, so
// two at a time overlap well enough. A dual factor takes two registers.
constexpr bool kHasManyRegisters = RX_VECTOR_BYTES == 64;
constexpr int kTileRows = kIsExtended ? 2 : (kHasManyRegisters && kPackWidth > 1 ? 8 : 4);
constexpr int kTilePacks = kIsExtended ? 1
                           : kIsDual   ? 2
                                       : (kHasManyRegisters && kPackWidth == 1 ? 4 : 3);

// From this many columns, a SIMD group's factors outgrow the first-level cache. A wider tile then
// reads the left factor less often.
constexpr int kMinWideTileColumns = 24;
constexpr int kWideTilePacks = kTilePacks == 4 ? 6 : kTilePacks;

// Computes kRows rows of a strip of c = a b, from row `top` on. `b` holds the rows [first, last) of
// its strip. If `a` is triangular, its row i meets the diagonal in column i + `diagonal`.
template <int kRows, int kPacks>
RX_INLINE void product_tile(const Matrix& c, const Matrix& a, const Matrix& b, int mode, int top,
                            int first, int last, int diagonal = 0) {
  Pack sums[kRows][kPacks];
  RX_UNROLL
  for (int i = 0; i < kRows; ++i) {
    RX_UNROLL
    for (int p = 0; p < kPacks; ++p) sums[i][p] = spread(0);
  }
  const int corner = top + diagonal;
  const int start = (mode & kUpperLeft) && corner > first ? corner : first;
  const int stop = (mode & kLowerLeft) && corner + kRows < last ? corner + kRows : last;
  const Index a_row = Index(a.row_step) * kInterleave;
  const Index a_column = Index(a.column_step) * kInterleave;
  const Index b_row = Index(b.row_step) * kInterleave;
  const Index b_pack = Index(b.column_step) * kInterleave * kPackWidth;
  const Real* left = &a(top, start);
  const Real* right = &b(start - first, 0);
  for (int k = start; k < stop; ++k) {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Pack factor = spread(left[i * a_row]);
      RX_UNROLL
      for (int p = 0; p < kPacks; ++p) {
        const Pack entry = *reinterpret_cast<const StoredPack*>(right + p * b_pack);
        add_term(sums[i][p], factor, entry);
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
        entry = merged(entry, completed(sums[i][p]));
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
                             int first, int last, int diagonal = 0) {
  while (top < c.rows) {
    const int height = next_piece(c.rows - top, kTileRows);
    with_size<kTileRows>(height, [&](auto rows) {
      product_tile<decltype(rows)::kValue, kPacks>(c, a, b, mode, top, first, last, diagonal);
    });
    top += height;
  }
}

}  // namespace
}  // namespace riccatix
