// Products in twice the working precision. Twin of _numerics/compensated.py.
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

// Each sum of a compensated tile takes three registers.
constexpr int kExactRows = kHasManyRegisters ? 4 : 2;
constexpr int kExactPacks = 2;

template <int kRows, int kPacks>
RX_INLINE void exact_tile(Matrix high, Matrix low, Matrix a, Matrix b, Pack sign, int top,
                          int column) {
  const auto each = [&](auto body) {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      RX_UNROLL
      for (int p = 0; p < kPacks; ++p) body(i, p, column + p * kPackWidth);
    }
  };
  const auto right = [&](int k, int j) -> Pack {
    return *reinterpret_cast<const StoredPack*>(&b(k, j));
  };

  // A sum that starts from a large offset makes each addition's error cheap to recover.
  Pack offsets[kRows][kPacks];
  each([&](int i, int p, int j) { offsets[i][p] = magnitude(Pack(high.pack(top + i, j))); });
  for (int k = 0; k < a.columns; ++k) {
    each([&](int i, int p, int j) {
      const Pack left = spread(magnitude(a(top + i, k)));
      offsets[i][p] = multiply_add(left, magnitude(right(k, j)), offsets[i][p]);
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
  for (int k = 0; k < a.columns; ++k) {
    each([&](int i, int p, int j) {
      accumulate_product(sums[i][p], errors[i][p], spread(a(top + i, k)), right(k, j));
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
RX_FUNCTION void exact_strip(In<Twofold> c, In<Matrix> a, In<Matrix> b, int mode, int column) {
  const Pack sign = spread(mode & kSubtract ? -1 : 1);
  for (int top = mode & kTriangle ? column : 0; top < c.high.rows;) {
    const int height = next_piece(c.high.rows - top, kExactRows);
    with_size<kExactRows>(height, [&](auto rows) {
      exact_tile<decltype(rows)::kValue, kPacks>(c.high, c.low, a, b, sign, top, column);
    });
    top += height;
  }
}

// As the plain product, but in twice the precision if `c` has room for that.
// `b` must not be transposed.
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
    constexpr int kOperations = 5;
    const Index cost = Index(c.high.rows) * c.high.columns * a.high.columns * kOperations;
    for_each_strip<kExactPacks>(c.high.columns, cost, [&](int column, int packs) {
      with_size<kExactPacks>(packs, [&](auto size) {
        exact_strip<decltype(size)::kValue>(c, a.high, b.high, mode, column);
      });
    });
    if (mode & kMirror) {
      mirror_lower(c.high);
      mirror_lower(c.low);
    }
  }
}

}  // namespace
}  // namespace riccatix
