// Solves with iωI - H for a real Hessenberg matrix H, in about n² operations for each vector.
#pragma once

#include "complex.hpp"

namespace riccatix {
namespace {

// Gaussian elimination, in which each step takes the larger of two neighbouring rows as its pivot.
class ShiftedHessenberg {
 public:
  RX_INLINE ShiftedHessenberg(const Matrix& h, Arena& arena)
      : h_(h),
        upper_{arena.like(h), arena.like(h)},
        factors_{arena.vector(h.rows), arena.vector(h.rows)},
        swaps_(arena.vector(h.rows)) {}

  RX_FUNCTION void factorize(Real frequency) const {
    const Matrix h = h_;
    const ComplexMatrix upper = upper_;
    const int n = h.rows;
    for (int j = 0; j < n; ++j) upper.set(0, j, {-h(0, j), j == 0 ? frequency : 0});
    for (int k = 0; k + 1 < n; ++k) {
      const Complex kept = upper(k, k);
      const Complex below{-h(k + 1, k), 0};
      const Mask swaps = magnitude(below.real) > kept.size();
      const Complex reciprocal = select(swaps, below, kept).reciprocal();
      const Complex factor = select(swaps, kept, below) * reciprocal;
      upper.set(k, k, reciprocal);
      factors_.set(0, k, factor);
      swaps_[k] = select(swaps, 1, 0);
      for (int j = k + 1; j < n; ++j) {
        const Complex first = upper(k, j);
        const Complex second{-h(k + 1, j), j == k + 1 ? frequency : 0};
        const Complex top = select(swaps, second, first);
        upper.set(k, j, top);
        upper.set(k + 1, j, select(swaps, first, second).minus_product(factor, top));
      }
    }
    upper.set(n - 1, n - 1, upper(n - 1, n - 1).reciprocal());
  }

  // Replaces each row x' by the solution of (iωI - H) y = x.
  RX_FUNCTION void solve(In<ComplexMatrix> given) const {
    const ComplexMatrix rows = given;
    const ComplexMatrix upper = upper_;
    const int n = h_.rows;
    for (int i = 0; i < rows.real.rows; ++i) {
      Complex kept = rows(i, 0);
      for (int k = 0; k + 1 < n; ++k) {
        const Mask swaps = swaps_[k] > 0;
        const Complex below = rows(i, k + 1);
        const Complex top = select(swaps, below, kept);
        rows.set(i, k, top);
        kept = select(swaps, kept, below).minus_product(factors_(0, k), top);
      }
      rows.set(i, n - 1, kept);
    }
    for (int k = n - 1; k >= 0; --k) {
      for (int i = 0; i < rows.real.rows; ++i) {
        // Two sums hide each other's latency.
        Complex rest = rows(i, k);
        Complex more{0, 0};
        int j = n - 1;
        for (; j > k + 1; j -= 2) {
          rest = rest.minus_product(upper(k, j), rows(i, j));
          more = more.minus_product(upper(k, j - 1), rows(i, j - 1));
        }
        if (j > k) rest = rest.minus_product(upper(k, j), rows(i, j));
        rows.set(i, k, (rest + more) * upper(k, k));
      }
    }
  }

  // Replaces the row x' by x'(iωI - H)⁻¹.
  RX_FUNCTION void solve_from_the_left(In<ComplexMatrix> given) const {
    const ComplexMatrix row = given;
    const ComplexMatrix upper = upper_;
    const int n = h_.rows;
    for (int k = 0; k < n; ++k) {
      const Complex found = row(0, k) * upper(k, k);
      row.set(0, k, found);
      for (int j = k + 1; j < n; ++j) row.set(0, j, row(0, j).minus_product(found, upper(k, j)));
    }
    Complex below = row(0, n - 1);
    for (int k = n - 2; k >= 0; --k) {
      const Mask swaps = swaps_[k] > 0;
      const Complex top = row(0, k).minus_product(factors_(0, k), below);
      row.set(0, k + 1, select(swaps, top, below));
      below = select(swaps, below, top);
    }
    row.set(0, 0, below);
  }

 private:
  Matrix h_;
  // The triangular factor, with the reciprocals of its diagonal.
  ComplexMatrix upper_;
  ComplexMatrix factors_;
  // 1 where a step has swapped its two rows, and else 0.
  Matrix swaps_;
};

}  // namespace
}  // namespace riccatix
