// Multiplies the matrices of a large equation, in blocks that stay in the cache. Threads that the
// batch leaves idle share the blocks of rows. The result does not depend on their number.
#pragma once

#include <memory>
#include <new>

#include "../bindings/threads.hpp"
#include "tiles.hpp"

namespace riccatix {
namespace {

// The order of the equations that this thread works on, and the threads that it may use for one.
// Only large equations get blocked products, because these sum in another order, and a small
// equation's result must not depend on the variant.
struct Share {
  int order = 0;
  Team* team = nullptr;
};
thread_local Share share;

// Below this order, the factors of a product fit in the second-level cache as they are.
constexpr int kMinBlockedOrder = 192;
// A strip of the right factor with this many rows about fills the first-level cache.
constexpr int kBlockDepth = 256;
// Each block of rows copies the right factor, which takes as long as multiplying about eight rows.
constexpr int kMostBlockRows = 256;
constexpr int kLeastBlockRows = 32;

// Whether work that takes as long as this many plain multiplications is worth several threads.
RX_INLINE bool is_worth_sharing(Index multiplications) {
  // This takes some tens of microseconds. Less work is done sooner than its data could move to
  // another core's cache.
  constexpr Index kLeastShared = 1 << 20;
  return share.team->size() > 1 && multiplications >= kLeastShared;
}

// Calls work(top, height) for blocks that cover `rows`. The last block goes first, because it has
// the most work in a lower triangle.
template <class Work>
RX_INLINE void for_each_block_of_rows(int rows, int height, bool is_shared, const Work& work) {
  Team alone(1);
  (is_shared ? *share.team : alone).share_out((rows + height - 1) / height, [&](int block) {
    const int top = block * height;
    work(top, rows - top < height ? rows - top : height);
  });
}

// Adds a b to `c`, or subtracts it. `a` is the block of the whole left factor that starts at row
// `top` and column `first`, and `b` and `c` are the matching rows of the other two matrices.
RX_FUNCTION void product_of_block(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode, int top,
                                  int first) {
  alignas(64) Real compact[kBlockDepth * kTilePacks * kPackWidth];
  for_each_strip<kTilePacks>(c.columns, [&](int column, int packs) {
    const int start = (mode & kLowerRight) && column > first ? column - first : 0;
    if (start >= a.columns) return;
    const int whole = packs * kPackWidth;
    const int width = c.columns - column < whole ? c.columns - column : whole;
    const Matrix strip{compact, a.columns - start, width, whole, 1};
    if (width < whole) clear(strip);
    copy(strip, b.block(start, column, strip.rows, width));
    const int row = (mode & kTriangle) && column > top ? column - top : 0;
    with_size<kTilePacks>(packs, [&](auto size) {
      product_tiles<decltype(size)::kValue>(c.block(0, column, c.rows, width), a, strip, mode, row,
                                            start, a.columns, top - first);
    });
  });
}

// Computes `height` rows of c = a b, from row `top` on.
RX_FUNCTION void product_of_rows(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode, int top,
                                 int height) {
  const int bottom = top + height;
  const Matrix rows =
      c.block(top, 0, height, (mode & kTriangle) && bottom < c.columns ? bottom : c.columns);
  if (!(mode & (kAdd | kSubtract))) {
    clear(rows);
    mode |= kAdd;
  }
  // A transposed left factor is quicker to read from a copy, but the product does not need one.
  const int step = row_length(kBlockDepth + 1);
  const std::unique_ptr<Real[]> room(
      a.column_step == 1 ? nullptr : new (std::nothrow) Real[Index(height) * step]);
  for (int first = 0, depth = 0; first < a.columns; first += depth) {
    depth = next_piece(a.columns - first, kBlockDepth);
    if ((mode & kLowerLeft) && first >= bottom) break;
    if ((mode & kUpperLeft) && first + depth <= top) continue;
    const Matrix block = a.block(top, first, height, depth);
    const Matrix left = room ? Matrix{room.get(), height, depth, step, 1} : block;
    if (room) copy(left, block);
    product_of_block(rows, left, b.block(first, 0, depth, b.columns), mode, top, first);
  }
}

RX_INLINE bool needs_blocks(const Matrix& c, const Matrix& a) {
  return share.order >= kMinBlockedOrder && c.rows >= kLeastBlockRows &&
         c.columns >= kLeastBlockRows && a.columns > kTinyOrder;
}

RX_FUNCTION void product_by_blocks(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  const bool is_shared = is_worth_sharing(Index(c.rows) * c.columns * a.columns);
  // Two blocks a thread, or a multiple of that, even out the work in a triangle.
  const int together = is_shared ? 2 * share.team->size() : 1;
  const int blocks = (1 + (c.rows - 1) / (together * kMostBlockRows)) * together;
  const int even = (1 + (c.rows - 1) / (blocks * kTileRows)) * kTileRows;
  for_each_block_of_rows(c.rows, even > kLeastBlockRows ? even : kLeastBlockRows, is_shared,
                         [&](int top, int height) { product_of_rows(c, a, b, mode, top, height); });
  if (mode & kMirror) mirror_lower(c);
}

}  // namespace
}  // namespace riccatix
