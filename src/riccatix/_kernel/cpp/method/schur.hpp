// Solves Lyapunov equations whose loop need not be stable, by the Schur method of Bartels and
// Stewart (1972), doi:10.1145/361573.361582. _qz/bartels_stewart.py is the same with SciPy.
//
// The factors and all products are real. Only the substitution is complex, so that members with and
// without complex eigenvalues can share a SIMD group.
#pragma once

#include "../linalg/schur_form.hpp"
#include "smith.hpp"

namespace riccatix {
namespace {

// The probe is a test equation with a known solution. If its relative error is above this, the
// equation may be singular.
constexpr double kMaxProbeError = 0.01;
// One probe can understate the worst error by about this many times the order.
constexpr double kProbeSlack = 16;

// A Schur form of the loop C, and what else its Lyapunov equations need.
class Schur : public SchurForm {
 public:
  // The relative error of `solve` on the probe. It is NaN where the factorization failed.
  Real probe_error = 0;

  Schur() = default;

  RX_FUNCTION Schur(In<Matrix> loop, bool discrete, Mask wanted, Arena& arena)
      : SchurForm(loop, wanted, arena),
        discrete_(discrete),
        widths_(arena.vector(loop.rows)),
        factors_{arena.like(loop), arena.like(loop)},
        operator_size_(discrete ? squared_norm(loop) + 1 : 2 * norm(loop)) {
    find_widths();
    invert_pivots();
    probe_error = select(is_finite(size), probe(loop, arena), not_a_number());
  }

  // Like `solve_by_smith`, but the bounds that it returns come from the probe.
  RX_FUNCTION Smith solve(Matrix x, int symmetry, Arena arena) const {
    substitute(x, symmetry, arena);
    Smith found;
    found.stable = probe_error <= kMaxProbeError;
    found.truncation = kProbeSlack * x.rows * (probe_error + kEps);
    found.growth = found.truncation / kEps;
    found.transform_norm = 1 / operator_size_;
    return found;
  }

 private:
  // T without the trailing columns in which this row is zero. For a modal plant, only one or two
  // columns remain beyond the diagonal.
  RX_INLINE ComplexMatrix up_to_last_entry(int row) const {
    const int width = int(value_of(widths_[row], 0));
    return {triangle.real.block(0, 0, row + 1, width), triangle.imaginary};
  }

  RX_FUNCTION void find_widths() const {
    for (int i = 0; i < widths_.columns; ++i) {
      int last = widths_.columns - 1;
      while (last > i && !any(!triangle(i, last).is_zero())) --last;
      widths_[i] = last + 1;
    }
  }

  RX_FUNCTION void invert_pivots() const {
    for (int i = 0; i < widths_.columns; ++i) {
      const Complex own = triangle(i, i).conjugate();
      for (int j = i; j < widths_.columns; ++j) {
        const Complex pivot =
            discrete_ ? own * triangle(j, j) + Complex{-1, 0} : own + triangle(j, j);
        const Complex factor = pivot.reciprocal() * -1;
        factors_.set(j, i, factor.conjugate());
        factors_.set(i, j, factor);
      }
    }
  }

  // T'YT - Y + F = 0 or T'Y + YT + F = 0, a row of Y and of W = YT at a time.
  RX_FUNCTION void substitute(Matrix x, int symmetry, Arena arena) const {
    const int n = x.rows;
    apply_congruence(x, basis, arena, symmetry);
    const ComplexMatrix y{x, arena.like(x)};
    const ComplexMatrix w{arena.like(x), arena.like(x)};
    clear(y.imaginary);
    clear(w.real);
    clear(w.imaginary);
    const bool is_hermitian = symmetry == kSymmetric;
    rotate_in(y, is_hermitian);
    for (int i = 0; i < n; ++i) {
      const Complex own = triangle(i, i).conjugate();
      // If Y is Hermitian, this row's entries left of the diagonal are known already.
      const int first = is_hermitian ? i : 0;
      for (int k = 0; k < i; ++k)
        y.add_row(i, triangle(k, i).conjugate(), discrete_ ? w : y, k, first);
      for (int j = 0; j < first; ++j) {
        y.set(i, j, y(j, i).conjugate());
        if (any(widths_[j] > first)) w.add_row(i, y(i, j), up_to_last_entry(j), j, first);
      }
      for (int j = first; j < n; ++j) {
        Complex entry = (y(i, j) + (discrete_ ? own * w(i, j) : w(i, j))) * factors_(i, j);
        if (is_hermitian && j == i) entry.imaginary = 0;
        y.set(i, j, entry);
        if (any(widths_[j] > j + !discrete_)) w.add_row(i, entry, up_to_last_entry(j), j, j);
      }
    }
    rotate_out(y, is_hermitian);
    for (int i = 1; is_hermitian && i < n; ++i) {
      for (int j = 0; j < i; ++j) x(i, j) = x(j, i);
    }
    apply_congruence(x, inverse, arena, symmetry);
  }

  // Solves the probe, and returns its relative error.
  RX_FUNCTION Real probe(In<Matrix> loop, Arena arena) const {
    const Matrix known = arena.like(loop);
    RX_EACH(i, j, known) known(i, j) = scattered_sign(i, j) * (1 + 1.0 / (2 + i + j));
    mirror_lower(known);
    const Matrix x = copy_of(known, arena);
    Arena scratch = arena;
    const Matrix half = product_of(known, loop, scratch);
    if (discrete_) {
      product(x, loop.transposed(), half, kSubtract | kSymmetric);
    } else {
      RX_EACH(i, j, x) x(i, j) = -(half(i, j) + half(j, i));
    }
    solve(x, kSymmetric, arena);
    return distance(x, known) / norm(known);
  }

  bool discrete_ = false;
  Matrix widths_;
  // Minus the reciprocal of the pivot for each entry of Y.
  ComplexMatrix factors_;
  Real operator_size_ = 0;
};

}  // namespace
}  // namespace riccatix
