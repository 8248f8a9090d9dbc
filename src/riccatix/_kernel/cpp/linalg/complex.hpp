// Defines complex numbers and matrices, as pairs of real ones.
#pragma once

#include "matrix.hpp"

namespace riccatix {
namespace {

struct Complex {
  Real real, imaginary;

  RX_INLINE Complex conjugate() const { return {real, -imaginary}; }
  RX_INLINE Mask is_zero() const { return (real == 0) & (imaginary == 0); }
  RX_INLINE Real squared() const { return square(real) + square(imaginary); }
  RX_INLINE Complex operator+(Complex b) const { return {real + b.real, imaginary + b.imaginary}; }
  RX_INLINE Complex operator-(Complex b) const { return {real - b.real, imaginary - b.imaginary}; }
  // |real| + |imaginary|, which is within a factor √2 of the modulus and cannot overflow early.
  RX_INLINE Real size() const { return magnitude(real) + magnitude(imaginary); }
  RX_INLINE Complex operator*(Real b) const { return {real * b, imaginary * b}; }
  RX_INLINE Complex operator*(Complex b) const {
    return {real * b.real - imaginary * b.imaginary, real * b.imaginary + imaginary * b.real};
  }
  // this - a b
  RX_INLINE Complex minus_product(Complex a, Complex b) const {
    return {multiply_add(-a.real, b.real, multiply_add(a.imaginary, b.imaginary, real)),
            multiply_add(-a.real, b.imaginary, multiply_add(-a.imaginary, b.real, imaginary))};
  }
  RX_INLINE Complex reciprocal() const {
    const Real factor = inverse_of_power(nearest_power(size()));
    const Complex scaled = *this * factor;
    return scaled.conjugate() * (factor / scaled.squared());
  }
};

RX_INLINE Complex select(Mask mask, Complex chosen, Complex otherwise) {
  return {select(mask, chosen.real, otherwise.real),
          select(mask, chosen.imaginary, otherwise.imaginary)};
}

struct ComplexMatrix {
  Matrix real, imaginary;

  RX_INLINE Complex operator()(int i, int j) const { return {real(i, j), imaginary(i, j)}; }
  RX_INLINE void set(int i, int j, Complex value) const {
    real(i, j) = value.real;
    imaginary(i, j) = value.imaginary;
  }
  RX_INLINE ComplexMatrix transposed() const { return {real.transposed(), imaginary.transposed()}; }

  // Row i += factor times row k of `from`. It starts at `column`, rounded down to a whole pack.
  RX_INLINE void add_row(int i, Complex factor, const ComplexMatrix& from, int k,
                         int column) const {
    // Skip a zero factor, because the Schur form of a modal plant is nearly all zeros.
    if (!any(!factor.is_zero())) return;
    const Pack a = spread(factor.real);
    const Pack b = spread(factor.imaginary);
    for (int j = column - column % kPackWidth; j < from.real.columns; j += kPackWidth) {
      const Pack c = from.real.pack(k, j);
      const Pack d = from.imaginary.pack(k, j);
      real.pack(i, j) = multiply_add(-b, d, multiply_add(a, c, Pack(real.pack(i, j))));
      imaginary.pack(i, j) = multiply_add(b, c, multiply_add(a, d, Pack(imaginary.pack(i, j))));
    }
  }
};

RX_INLINE ComplexMatrix complex_zeros(int rows, int columns, Arena& arena) {
  const ComplexMatrix zeros{arena.matrix(rows, columns), arena.matrix(rows, columns)};
  clear(zeros.real);
  clear(zeros.imaginary);
  return zeros;
}

// Views a real matrix as a complex one, whose real part is its upper half. A real factor from the
// right then takes one product.
RX_INLINE ComplexMatrix stacked_parts(const Matrix& matrix) {
  const int rows = matrix.rows / 2;
  return {matrix.block(0, 0, rows, matrix.columns), matrix.block(rows, 0, rows, matrix.columns)};
}

// The matrix that multiplies one such row by a number, from the left.
RX_INLINE Matrix real_form(Complex number, Arena& arena) {
  const Matrix form = arena.matrix(2, 2);
  form(0, 0) = form(1, 1) = number.real;
  form(1, 0) = number.imaginary;
  form(0, 1) = -number.imaginary;
  return form;
}

// The sum of the products of two rows' entries, with no conjugate.
RX_INLINE Complex dot(const ComplexMatrix& first, const ComplexMatrix& second) {
  Complex sum{0, 0};
  for (int j = 0; j < first.real.columns; ++j) sum = sum + first(0, j) * second(0, j);
  return sum;
}

// row = weights × matrix, where `weights` is a row too.
RX_FUNCTION void combine_rows(In<ComplexMatrix> row, In<ComplexMatrix> weights,
                              In<ComplexMatrix> matrix) {
  for (int j = 0; j < row.real.columns; ++j) {
    Complex negated{0, 0};
    for (int i = 0; i < matrix.real.rows; ++i)
      negated = negated.minus_product(weights(0, i), matrix(i, j));
    row.set(0, j, {-negated.real, -negated.imaginary});
  }
}

}  // namespace
}  // namespace riccatix
