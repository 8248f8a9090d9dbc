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

}  // namespace
}  // namespace riccatix
