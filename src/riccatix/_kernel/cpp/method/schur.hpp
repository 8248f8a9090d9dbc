// Lyapunov equations whose loop need not be stable. Twin of _qz/bartels_stewart.py.
// Bartels and Stewart (1972), doi:10.1145/361573.361582.
// The factors and all products are real. Only the substitution is complex, so that members with
// and without pairs of eigenvalues can share a lane.
#pragma once

#include "../linalg/complex.hpp"
#include "../linalg/eigenvalues.hpp"
#include "smith.hpp"

namespace riccatix {
namespace {

// (x, y) ← (c̄x + sy, cy - sx), for complex numbers or packs of them in two parts.
// `entry(matrix, 0)` is a part of x, and `entry(matrix, 1)` one of y.
template <class Number, class Entry>
RX_INLINE void turn(const ComplexMatrix& matrix, Entry entry, Number c_real, Number c_imaginary,
                    Number s) {
  const Number a = entry(matrix.real, 0);
  const Number b = entry(matrix.imaginary, 0);
  const Number c = entry(matrix.real, 1);
  const Number d = entry(matrix.imaginary, 1);
  entry(matrix.real, 0) = multiply_add(c_real, a, multiply_add(c_imaginary, b, s * c));
  entry(matrix.imaginary, 0) = multiply_add(c_real, b, multiply_add(-c_imaginary, a, s * d));
  entry(matrix.real, 1) = multiply_add(c_real, c, multiply_add(-c_imaginary, d, -s * a));
  entry(matrix.imaginary, 1) = multiply_add(c_real, d, multiply_add(c_imaginary, c, -s * b));
}

// M ← G'MG, with G = [c -s; s c̄] in the rows and columns k - 1 and k.
// With `only_upper`, entries further below the diagonal than this block are left wrong.
RX_FUNCTION void rotate(In<ComplexMatrix> matrix, int k, Complex c, Lane s, bool only_upper) {
  if (!any(!(s == 0))) return;
  const ComplexMatrix whole = matrix;
  const int order = whole.real.rows;
  for (int j = only_upper ? (k - 1) / kPackWidth * kPackWidth : 0; j < order; j += kPackWidth) {
    const auto in_rows = [&](const Matrix& part, int i) -> StoredPack& {
      return part.pack(k - 1 + i, j);
    };
    turn(whole, in_rows, spread(c.real), spread(c.imaginary), spread(s));
  }
  for (int i = 0; i < (only_upper ? k + 1 : order); ++i) {
    const auto in_columns = [&](const Matrix& part, int j) -> Lane& { return part(i, k - 1 + j); };
    turn(whole, in_columns, c.real, -c.imaginary, s);
  }
}

// A factorization whose probe is off by more than this may be that of a singular equation.
constexpr double kMaxProbeError = 0.01;
// One probe can understate the worst error by about this many times the order.
constexpr double kProbeSlack = 16;

// C = VG T G'V⁻¹, with a real V, rotations G and a triangular T.
class Schur {
 public:
  ComplexMatrix triangle;
  // What `solve` leaves of the error of a known solution. It is NaN where there are no factors.
  Lane probe_error = 0;

  Schur() = default;

  RX_FUNCTION Schur(In<Matrix> loop, bool discrete, Mask wanted, Arena& arena)
      : triangle{copy_of(loop, arena), arena.like(loop)},
        discrete_(discrete),
        basis_(arena.like(loop)),
        inverse_(arena.like(loop)),
        cosines_{arena.vector(loop.rows), arena.vector(loop.rows)},
        sines_(arena.vector(loop.rows)),
        widths_(arena.vector(loop.rows)),
        factors_{arena.like(loop), arena.like(loop)},
        operator_size_(discrete ? squared_norm(loop) + 1 : 2 * norm(loop)) {
    Arena scratch = arena;
    Spectrum spectrum(loop.rows, scratch);
    const Matrix rows = scratch.like(loop);
    find_eigenvalues(spectrum, triangle.real, wanted, scratch, rows);
    copy(basis_, rows.transposed());
    invert(rows, scratch);
    copy(inverse_, rows.transposed());
    make_triangular();
    find_widths();
    invert_pivots();
    probe_error = select(spectrum.found, probe(loop, arena), not_a_number());
  }

  // As `solve_by_smith`, whose bounds here come from the probe.
  RX_FUNCTION Smith solve(Matrix x, int symmetry, Arena arena) const {
    substitute(x, symmetry, arena);
    Smith found;
    found.stable = probe_error <= kMaxProbeError;
    found.truncation = kProbeSlack * x.rows * (probe_error + kEps);
    found.growth = found.truncation / kEps;
    found.lift = 1 / operator_size_;
    return found;
  }

 private:
  // The first column of each rotation is an eigenvector of a block [a b; c d].
  RX_FUNCTION void make_triangular() const {
    const Matrix t = triangle.real;
    clear(triangle.imaginary);
    for (int k = 1; k < t.rows; ++k) {
      const Mask is_block = !(t(k, k - 1) == 0);
      const Lane factor = inverse_of_power(nearest_power(largest(t.block(k - 1, k - 1, 2, 2))));
      const Lane half_gap = 0.5 * factor * (t(k - 1, k - 1) - t(k, k));
      const Lane c = factor * t(k, k - 1);
      const Lane discriminant = square(half_gap) + factor * t(k - 1, k) * c;
      const Lane offset = root(magnitude(discriminant));
      const Complex head{half_gap + select(discriminant < 0, 0, with_sign_of(offset, half_gap)),
                         select(discriminant < 0, offset, 0)};
      const Lane per_length = 1 / root(head.squared() + square(c));
      cosines_.real[k] = select(is_block, head.real * per_length, 1);
      cosines_.imaginary[k] = select(is_block, head.imaginary * per_length, 0);
      sines_[k] = select(is_block, c * per_length, 0);
      rotate(triangle, k, cosines_(0, k), sines_[k], false);
      triangle.set(k, k - 1, {0, 0});
    }
  }

  // T without the columns in which this row has only zeros left. A modal plant keeps one or two.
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
    apply_congruence(x, basis_, arena, symmetry);
    const ComplexMatrix y{x, arena.like(x)};
    const ComplexMatrix w{arena.like(x), arena.like(x)};
    clear(y.imaginary);
    clear(w.real);
    clear(w.imaginary);
    const bool is_hermitian = symmetry == kSymmetric;
    for (int k = 1; k < n; ++k) rotate(y, k, cosines_(0, k), sines_[k], is_hermitian);
    for (int i = 0; i < n; ++i) {
      const Complex own = triangle(i, i).conjugate();
      // A Hermitian Y is known before its diagonal.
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
    for (int k = 1; k < n; ++k) rotate(y, k, cosines_(0, k).conjugate(), -sines_[k], is_hermitian);
    for (int i = 1; is_hermitian && i < n; ++i) {
      for (int j = 0; j < i; ++j) x(i, j) = x(j, i);
    }
    apply_congruence(x, inverse_, arena, symmetry);
  }

  // The relative error of the solution for a right side that was made from it.
  RX_FUNCTION Lane probe(In<Matrix> loop, Arena arena) const {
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
  Matrix basis_, inverse_;
  ComplexMatrix cosines_;
  Matrix sines_, widths_;
  // Minus the reciprocal of the pivot for each entry of Y.
  ComplexMatrix factors_;
  Lane operator_size_ = 0;
};

}  // namespace
}  // namespace riccatix
