// Computes products with AVX-512, in a variant whose other loops use vectors of half that width.
//
// Those loops keep the panel widths of the variants for batches, so that a result does not depend
// on the batch. Each entry is the same sum, in the same order, as in `product_tile`.
#pragma once

#include "tiles.hpp"

namespace riccatix {
namespace {

constexpr int kWideWidth = 8;
constexpr int kWideRows = 8;
constexpr int kWideVectors = 3;

// Computes kRows rows of a strip of c = a b, from row `top` on. `b` holds that strip's columns.
template <int kRows, int kVectors>
RX_FUNCTION void wide_tile(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode, int top, int first) {
  const auto each = [](auto body) RX_INLINED {
    RX_UNROLL
    for (int i = 0; i < kRows; ++i) {
      RX_UNROLL
      for (int p = 0; p < kVectors; ++p) body(i, p);
    }
  };
  // Rows are padded only to half a vector.
  const int packs = (c.columns + kPackWidth - 1) / kPackWidth;
  const auto mask_of = [&](int p) -> __mmask8 { return p + 1 == kVectors && packs % 2 ? 15 : 255; };
  __m512d sums[kRows][kVectors];
  each([&](int i, int p) RX_INLINED { sums[i][p] = _mm512_setzero_pd(); });
  const int start = (mode & kUpperLeft) && top > first ? top : first;
  const int stop = (mode & kLowerLeft) && top + kRows < a.columns ? top + kRows : a.columns;
  const Index a_row = a.row_step;
  const Real* left = &a(top, start);
  const Real* right = &b(start, 0);
  for (int k = start; k < stop; ++k, left += a.column_step, right += b.row_step) {
    __m512d row[kVectors];
    RX_UNROLL
    for (int p = 0; p < kVectors; ++p)
      row[p] = _mm512_maskz_loadu_pd(mask_of(p), right + p * kWideWidth);
    each([&](int i, int p) RX_INLINED {
      sums[i][p] = _mm512_fmadd_pd(_mm512_set1_pd(left[i * a_row].high), row[p], sums[i][p]);
    });
  }
  const Matrix target = c;
  each([&](int i, int p) RX_INLINED {
    Real* const place = &target(top + i, p * kWideWidth);
    __m512d sum = sums[i][p];
    if (mode & kAdd) sum = _mm512_maskz_loadu_pd(mask_of(p), place) + sum;
    if (mode & kSubtract) sum = _mm512_maskz_loadu_pd(mask_of(p), place) - sum;
    _mm512_mask_storeu_pd(place, mask_of(p), sum);
  });
}

// Computes c = a b. `b` must not be transposed.
RX_FUNCTION void wide_product(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  const int vectors = (c.columns + kWideWidth - 1) / kWideWidth;
  for (int done = 0, count = 0; done < vectors; done += count) {
    count = next_piece(vectors - done, mode & kTriangle ? 2 : kWideVectors);
    const int column = done * kWideWidth;
    const int width = done + count < vectors ? count * kWideWidth : c.columns - column;
    const Matrix target = c.block(0, column, c.rows, width);
    const Matrix strip = b.block(0, column, b.rows, width);
    for (int top = mode & kTriangle ? column : 0, height = 0; top < c.rows; top += height) {
      height = next_piece(c.rows - top, kWideRows);
      with_size<kWideRows>(height, [&](auto rows) {
        with_size<kWideVectors>(count, [&](auto size) {
          wide_tile<decltype(rows)::kValue, decltype(size)::kValue>(
              target, a, strip, mode, top, mode & kLowerRight ? column : 0);
        });
      });
    }
  }
  if (mode & kMirror) mirror_lower(c);
}

}  // namespace
}  // namespace riccatix
