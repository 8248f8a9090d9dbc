// Computes the complex Schur form of a real matrix, from a real Schur form and one rotation for
// each block of order two.
#pragma once

#include "complex.hpp"
#include "eigenvalues.hpp"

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
RX_FUNCTION void rotate(In<ComplexMatrix> matrix, int k, Complex c, Real s, bool only_upper) {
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
    const auto in_columns = [&](const Matrix& part, int j) -> Real& { return part(i, k - 1 + j); };
    turn(whole, in_columns, c.real, -c.imaginary, s);
  }
}

// The factorization C = VG T G'V⁻¹, with a real V, rotations G and an upper triangular T.
class SchurForm {
 public:
  ComplexMatrix triangle;
  // V and V⁻¹.
  Matrix basis, inverse;
  // The norm of the balanced C, to which the rounding errors are relative. NaN where QR failed.
  Real size = 0;

  SchurForm() = default;

  RX_FUNCTION SchurForm(In<Matrix> matrix, Mask wanted, Arena& arena)
      : triangle{copy_of(matrix, arena), arena.like(matrix)},
        basis(arena.like(matrix)),
        inverse(arena.like(matrix)),
        cosines_{arena.vector(matrix.rows), arena.vector(matrix.rows)},
        sines_(arena.vector(matrix.rows)) {
    Arena scratch = arena;
    Spectrum spectrum(matrix.rows, scratch);
    const Matrix rows = scratch.like(matrix);
    find_eigenvalues(spectrum, triangle.real, wanted, scratch, rows);
    size = select(spectrum.found, spectrum.size, not_a_number());
    copy(basis, rows.transposed());
    invert(rows, scratch);
    copy(inverse, rows.transposed());
    make_triangular();
  }

  // M ← G'MG. With `only_upper`, the lower triangle is left wrong.
  RX_INLINE void rotate_in(const ComplexMatrix& matrix, bool only_upper = false) const {
    for (int k = 1; k < sines_.columns; ++k)
      rotate(matrix, k, cosines_(0, k), sines_[k], only_upper);
  }

  // M ← GMG'
  RX_INLINE void rotate_out(const ComplexMatrix& matrix, bool only_upper = false) const {
    for (int k = 1; k < sines_.columns; ++k)
      rotate(matrix, k, cosines_(0, k).conjugate(), -sines_[k], only_upper);
  }

 private:
  // The first column of each rotation is an eigenvector of a block [a b; c d].
  RX_FUNCTION void make_triangular() const {
    const Matrix t = triangle.real;
    clear(triangle.imaginary);
    for (int k = 1; k < t.rows; ++k) {
      const Mask is_block = !(t(k, k - 1) == 0);
      const Real factor = inverse_of_power(nearest_power(largest(t.block(k - 1, k - 1, 2, 2))));
      const Real half_gap = 0.5 * factor * (t(k - 1, k - 1) - t(k, k));
      const Real c = factor * t(k, k - 1);
      const Real discriminant = square(half_gap) + factor * t(k - 1, k) * c;
      const Real offset = root(magnitude(discriminant));
      const Complex head{half_gap + select(discriminant < 0, 0, with_sign_of(offset, half_gap)),
                         select(discriminant < 0, offset, 0)};
      const Real per_length = 1 / root(head.squared() + square(c));
      cosines_.real[k] = select(is_block, head.real * per_length, 1);
      cosines_.imaginary[k] = select(is_block, head.imaginary * per_length, 0);
      sines_[k] = select(is_block, c * per_length, 0);
      rotate(triangle, k, cosines_(0, k), sines_[k], false);
      triangle.set(k, k - 1, {0, 0});
    }
  }

  ComplexMatrix cosines_;
  Matrix sines_;
};

}  // namespace
}  // namespace riccatix
