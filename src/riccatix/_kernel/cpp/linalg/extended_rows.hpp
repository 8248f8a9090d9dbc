// Multiplies the matrices of one equation in extended precision, with SIMD along the rows. Each
// entry is the same sum, in the same order, as in `product_tile`.
#pragma once

#include "tiles.hpp"

namespace riccatix {
namespace {

// The most terms in one sum: the order of the largest Hamiltonian matrix in this precision.
constexpr int kMaxExtendedDepth = 2 * kMaxExtendedRiccati;

// A few columns of the right factor, with the two parts of each number in separate vectors.
struct SplitStrip {
  Vector high[kMaxExtendedDepth], low[kMaxExtendedDepth];
};

// Computes kRows rows of `c`, from row `top` on. `c` has the columns of the strip.
template <int kRows>
RX_INLINE void extended_tile(const Matrix& c, const Matrix& a, const SplitStrip& b, int mode,
                             int top) {
  Vector high[kRows] = {};
  Vector low[kRows] = {};
  for (int k = 0; k < a.columns; ++k) {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Real factor = a(top + i, k);
      accumulate(high[i], low[i], factor.high - Vector{}, factor.low - Vector{}, b.high[k],
                 b.low[k]);
    }
  }
  RX_UNROLL
  for (int i = 0; i < kRows; ++i) {
    for (int j = 0; j < c.columns; ++j) {
      const Real sum = normalized(high[i][j], low[i][j]);
      Real& entry = c(top + i, j);
      entry = mode & kAdd ? entry + sum : (mode & kSubtract ? entry - sum : sum);
    }
  }
}

RX_FUNCTION void product_along_rows(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  SplitStrip strip;
  for (int column = 0; column < c.columns; column += kVectorWidth) {
    const int width = c.columns - column < kVectorWidth ? c.columns - column : kVectorWidth;
    for (int k = 0; k < a.columns; ++k) {
      strip.high[k] = strip.low[k] = Vector{};
      for (int j = 0; j < width; ++j) {
        strip.high[k][j] = b(k, column + j).high;
        strip.low[k][j] = b(k, column + j).low;
      }
    }
    for (int top = mode & kTriangle ? column : 0; top < c.rows; top += kTileRows) {
      with_size<kTileRows>(c.rows - top, [&](auto rows) {
        extended_tile<decltype(rows)::kValue>(c.block(0, column, c.rows, width), a, strip, mode,
                                              top);
      });
    }
  }
  if (mode & kMirror) mirror_lower(c);
}

}  // namespace
}  // namespace riccatix
