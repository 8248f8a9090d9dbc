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

// M ← G'MG, with G = [c -s; s c̄] in the rows and columns k - 1 and k.
RX_FUNCTION void rotate(In<ComplexMatrix> matrix, int k, Complex c, Lane s) {
  if (!any(!(s == 0))) return;
  const auto turn = [&](const ComplexMatrix& side, Complex cosine) {
    for (int j = 0; j < side.real.columns; ++j) {
      const Complex upper = side(k - 1, j);
      const Complex lower = side(k, j);
      side.set(k - 1, j, cosine.conjugate() * upper + lower * s);
      side.set(k, j, cosine * lower + upper * -s);
    }
  };
  turn(matrix, c);
  turn(matrix.transposed(), c.conjugate());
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
      rotate(triangle, k, cosines_(0, k), sines_[k]);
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

  // T'YT - Y + F = 0 or T'Y + YT + F = 0, a row of Y and of W = YT at a time.
  RX_FUNCTION void substitute(Matrix x, int symmetry, Arena arena) const {
    const int n = x.rows;
    apply_congruence(x, basis_, arena, symmetry);
    const ComplexMatrix y{x, arena.like(x)};
    const ComplexMatrix w{arena.like(x), arena.like(x)};
    const ComplexMatrix factors{arena.vector(n), arena.vector(n)};
    clear(y.imaginary);
    clear(w.real);
    clear(w.imaginary);
    for (int k = 1; k < n; ++k) rotate(y, k, cosines_(0, k), sines_[k]);
    for (int i = 0; i < n; ++i) {
      const Complex own = triangle(i, i).conjugate();
      // A Hermitian Y is known before its diagonal.
      const int first = symmetry == kSymmetric ? i : 0;
      for (int k = 0; k < i; ++k)
        y.add_row(i, triangle(k, i).conjugate(), discrete_ ? w : y, k, first);
      for (int j = 0; j < first; ++j) {
        y.set(i, j, y(j, i).conjugate());
        w.add_row(i, y(i, j), up_to_last_entry(j), j, first);
      }
      for (int j = first; j < n; ++j) {
        const Complex pivot =
            discrete_ ? own * triangle(j, j) + Complex{-1, 0} : own + triangle(j, j);
        factors.set(0, j, pivot.reciprocal() * -1);
      }
      for (int j = first; j < n; ++j) {
        Complex entry = (y(i, j) + (discrete_ ? own * w(i, j) : w(i, j))) * factors(0, j);
        if (symmetry == kSymmetric && j == i) entry.imaginary = 0;
        y.set(i, j, entry);
        w.add_row(i, entry, up_to_last_entry(j), j, j);
      }
    }
    for (int k = 1; k < n; ++k) rotate(y, k, cosines_(0, k).conjugate(), -sines_[k]);
    if (symmetry == kSymmetric) symmetrize(x);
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
  Lane operator_size_ = 0;
};

}  // namespace
}  // namespace riccatix
