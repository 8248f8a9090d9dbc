// How a product is cut into tiles that fit the registers, and strips that threads can share.
#pragma once

#include "matrix.hpp"

#if RX_VECTOR_BYTES
#include "../bindings/threads.hpp"
#endif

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

template <int N>
struct Size {
  static constexpr int kValue = N;
};

// Calls body(Size<count>{}), for a count from 1 to kMost.
template <int kMost, class Body>
RX_INLINE void with_size(int count, Body body) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_size<kMost - 1>(count, body);
  }
  body(Size<kMost>{});
}

// The next piece of `left` items. The last two are evened out, since a thin tile has too few
// sums to keep the processor busy.
RX_INLINE int next_piece(int left, int most) {
  if (left <= most) return left;
  return left < 2 * most ? (left + 1) / 2 : most;
}

// Calls work(first column, packs) for strips that cover `columns`, on several threads if that is
// worth `cost` multiplications. The strips are the same either way, so no bit depends on threads.
template <int kPacks, class Work>
RX_INLINE void for_each_strip(int columns, [[maybe_unused]] Index cost, Work work) {
  const int packs = (columns + kPackWidth - 1) / kPackWidth;
#if RX_VECTOR_BYTES && !RX_ACROSS
  if (is_worth_sharing(cost / kPackWidth)) {
    const auto strip = [=](int index) {
      const int first = index * kPacks;
      work(first * kPackWidth, packs - first < kPacks ? packs - first : kPacks);
    };
    share((packs + kPacks - 1) / kPacks, strip);
    return;
  }
#endif
  for (int first = 0; first < packs;) {
    const int width = next_piece(packs - first, kPacks);
    work(first * kPackWidth, width);
    first += width;
  }
}

}  // namespace
}  // namespace riccatix
