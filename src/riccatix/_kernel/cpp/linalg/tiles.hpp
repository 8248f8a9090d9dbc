// How a product is cut into tiles that fit the registers.
#pragma once

#include "matrix.hpp"

namespace riccatix {
namespace {

// How a product meets its target, and what it may leave out.
enum Mode {
  kAssign = 0,
  kAdd = 1,
  kSubtract = 2,
  // Only the lower triangle of the result is wanted. With kSymmetric it is then mirrored.
  kTriangle = 4,
  kMirror = 8,
  kSymmetric = kTriangle | kMirror,
  // That factor is triangular.
  kLowerLeft = 16,
  kLowerRight = 32,
  kUpperLeft = 64,
};

// The next piece of `left` items. The last two are evened out, since a thin tile has too few
// sums to keep the processor busy.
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

}  // namespace
}  // namespace riccatix
