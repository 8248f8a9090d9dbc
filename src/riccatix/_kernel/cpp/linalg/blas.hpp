// Large products on BLAS. It sees each of our matrices as its transpose, so it forms c' = b'a'.
#pragma once

#include "../bindings/blas.hpp"
#include "tiles.hpp"

namespace riccatix {
namespace {

// The order of the equations that this thread works on, and how many threads it may use for one.
// Only large ones take other ways, since a small one's result must not depend on the variant.
struct Share {
  int order = 0;
  int threads = 1;
};
thread_local Share share;

// Below so many multiplications, a call of BLAS costs more than it gains.
constexpr Index kMinBlasCost = Index(64) * 64 * 64;
// BLAS has no routine for the triangle of a general product, so that goes in panels of these rows.
constexpr int kBlasPanel = 48;

struct BlasOperand {
  const double* data;
  bool is_transposed;
  int step;

  explicit BlasOperand(const Matrix& matrix)
      : data(&matrix(0, 0).high),
        is_transposed(matrix.column_step != 1),
        step(is_transposed ? matrix.column_step : matrix.row_step) {}

  const char* letter() const { return is_transposed ? "T" : "N"; }
};

RX_INLINE void whole_product(const Matrix& c, const Matrix& a, const Matrix& b, double factor,
                             double kept) {
  const BlasOperand left(a);
  const BlasOperand right(b);
  blas.gemm(right.letter(), left.letter(), &c.columns, &c.rows, &a.columns, &factor, right.data,
            &right.step, left.data, &left.step, &kept, &c(0, 0).high, &c.row_step);
}

RX_FUNCTION void product_on_blas(In<Matrix> c, In<Matrix> a, In<Matrix> b, int mode) {
  const double factor = mode & kSubtract ? -1 : 1;
  const double kept = mode & (kAdd | kSubtract) ? 1 : 0;
  if (mode == kLowerLeft || mode == kLowerRight) {
    const BlasOperand lower(mode == kLowerLeft ? a : b);
    copy(c, mode == kLowerLeft ? b : a);
    blas.trmm(mode == kLowerLeft ? "R" : "L", lower.is_transposed ? "L" : "U", lower.letter(), "N",
              &c.columns, &c.rows, &factor, lower.data, &lower.step, &c(0, 0).high, &c.row_step);
  } else if (a.data == b.data && a.row_step == b.column_step && (mode & kTriangle) &&
             !(mode & kUpperLeft)) {
    const BlasOperand right(b);
    blas.syrk("U", right.letter(), &c.rows, &a.columns, &factor, right.data, &right.step, &kept,
              &c(0, 0).high, &c.row_step);
  } else if (mode & (kTriangle | kLowerLeft | kUpperLeft)) {
    const int most = kBlasPanel * (1 + c.rows / (8 * kBlasPanel));
    for (int top = 0; top < c.rows;) {
      const int height = next_piece(c.rows - top, most);
      const int width = mode & kTriangle ? top + height : c.columns;
      const int first = mode & kUpperLeft ? top : 0;
      const int depth = (mode & kLowerLeft ? top + height : a.columns) - first;
      whole_product(c.block(top, 0, height, width), a.block(top, first, height, depth),
                    b.block(first, 0, depth, width), factor, kept);
      top += height;
    }
  } else {
    whole_product(c, a, b, factor, kept);
  }
  if (mode & kMirror) mirror_lower(c);
}

}  // namespace
}  // namespace riccatix
