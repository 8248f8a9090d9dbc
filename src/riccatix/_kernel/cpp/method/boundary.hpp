// Tests on which side of the stability boundary eigenvalues lie, to within rounding each entry.
// _numerics/boundary.py and _qz/cancellation.py are the same in array code.
#pragma once

#include "../linalg/complex.hpp"
#include "../linalg/eigenvalues.hpp"
#include "equation.hpp"

namespace riccatix {
namespace {

// Positive where a point is stable, and negative where it is unstable.
RX_INLINE Real stability_margin(Real real, Real imaginary, bool discrete) {
  return discrete ? 1 - root(square(real) + square(imaginary)) : -real;
}

RX_INLINE Complex mirror_image(Complex z, bool discrete) {
  return discrete ? z.conjugate().reciprocal() : Complex{-z.real, z.imaginary};
}

RX_INLINE Complex onto_boundary(Complex z, bool discrete) {
  if (!discrete) return {0, z.imaginary};
  const Real length = root(z.squared());
  return {select(length > 0, z.real / length, 1), ratio(z.imaginary, length)};
}

// How near a point z is to an eigenvalue, as (A - zE)⁻¹ shows it.
struct Nearness {
  // By how much the determinant magnifies errors of A's entries, relative to their terms.
  Real sensitivity;
  // Some eigenvalue lies within this distance: the order, times Newton's step for the determinant.
  Real radius;
};

RX_FUNCTION Nearness examine_point(In<Matrix> a, In<Matrix> terms, In<Matrix> e, Complex z,
                                   Arena arena) {
  const int n = a.rows;
  const auto of_e = [&](int i, int j) -> Real { return e ? e(i, j) : Real(i == j); };
  const Matrix whole = arena.matrix(2 * n, 2 * n);
  RX_EACH(i, j, a) {
    whole(i, j) = whole(n + i, n + j) = a(i, j) - z.real * of_e(i, j);
    whole(i, n + j) = z.imaginary * of_e(i, j);
    whole(n + i, j) = -whole(i, n + j);
  }
  const Matrix inverse = arena.like(whole);
  equilibrated_inverse(inverse, whole, arena);
  const Real length = root(z.squared());
  Real sensitivity = 0;
  Real slope_terms = 0;
  Complex slope{0, 0};
  RX_EACH(i, j, a) {
    const Complex entry{inverse(j, i), inverse(n + j, i)};
    // An E that was not given has no rounding errors.
    const Real size = magnitude(terms(i, j)) + (e ? length * magnitude(e(i, j)) : 0);
    sensitivity += root((entry * size).squared());
    slope = slope + entry * of_e(i, j);
    slope_terms += root((entry * of_e(i, j)).squared());
  }
  // The inverse was computed in real form, whose rounding errors have no complex structure and so
  // do not cancel in this sum.
  const Real doubt = slope_terms * sensitivity * (kSingularityMargin * kDoubleEps);
  const Real steepness = larger(magnitude(slope.real), magnitude(slope.imaginary)) - doubt;
  const Real radius = select(steepness > 0, n / steepness, kLargest);
  return {sensitivity, select(is_singular(sensitivity, kDoubleEps), 0, radius)};
}

// Whether the data confirm that there is an unstable eigenvalue near z. In mixed units, QR can put
// a stable mode far outside the boundary.
RX_INLINE Mask is_outer_eigenvalue(const Equation& eq, Complex z, Arena arena) {
  const auto excess = [&] { return -stability_margin(z.real, z.imaginary, eq.discrete); };
  // Step away from z, because the inverse has too few digits right at an eigenvalue. The step uses
  // up a quarter of the excess.
  z.real += excess() / (4 * eq.n);
  return examine_point(eq.a, eq.a, eq.e, z, arena).radius < excess();
}

// Whether rounding each entry of A and E could make z an eigenvalue.
RX_INLINE Mask loses_rank(const Equation& eq, Complex z, Arena arena) {
  return is_singular(examine_point(eq.a, eq.a, eq.e, z, arena).sensitivity, kDoubleEps);
}

// What is known about the stability of A. Neither may hold, if a mode is too slow for QR to tell.
struct Stability {
  Mask is_stable = nowhere();
  Mask is_not_stable = nowhere();
};

// The eigenvalue that is least stable.
struct Outermost {
  Complex value{0, 0};
  // Its stability margin, over the size of the balanced matrix. It is NaN if QR failed.
  Real margin = kLargest;
};

// Finds the least stable eigenvalue, and destroys `matrix`.
RX_FUNCTION Outermost find_outermost(In<Matrix> matrix, bool discrete, Mask wanted, Arena arena) {
  Spectrum spectrum(matrix.rows, arena);
  find_eigenvalues(spectrum, matrix, wanted, arena);
  Outermost found;
  for (int i = 0; i < matrix.rows; ++i) {
    const Real margin = stability_margin(spectrum.real[i], spectrum.imaginary[i], discrete);
    const Mask is_outer = margin < found.margin;
    found.value = select(is_outer, Complex{spectrum.real[i], spectrum.imaginary[i]}, found.value);
    found.margin = select(is_outer, margin, found.margin);
  }
  found.margin = select(spectrum.found, ratio(found.margin, spectrum.size), not_a_number());
  return found;
}

// The two eigenvalues that are most nearly mirror images. They may be the same one.
struct Pair {
  // The point where they meet, if they do cancel.
  Complex point{0, 0};
  Mask cancels = nowhere();
  Mask is_one = nowhere();
};

// Finds that pair on the diagonal of a Schur form. `size` is the matrix's norm.
RX_INLINE Pair nearest_cancellation(const ComplexMatrix& triangle, Real size, bool discrete) {
  Pair pair;
  Complex first{0, 0};
  Complex second{0, 0};
  Real least = kLargest;
  for (int i = 0; i < triangle.real.rows; ++i) {
    for (int j = i; j < triangle.real.rows; ++j) {
      const Complex a = triangle(i, i);
      const Complex b = triangle(j, j);
      const Real gap = discrete ? (a * b.conjugate() + Complex{-1, 0}).squared() /
                                      larger(a.squared(), b.squared())
                                : (a + b.conjugate()).squared();
      const Mask is_nearer = gap < least;
      least = select(is_nearer, gap, least);
      first = select(is_nearer, a, first);
      second = select(is_nearer, b, second);
      pair.is_one = (pair.is_one & !is_nearer) | (is_nearer & everywhere_if(i == j));
    }
  }
  const Complex middle = (first + mirror_image(second, discrete)) * 0.5;
  pair.point = select(pair.is_one, onto_boundary(first, discrete), middle);
  pair.cancels = root(least) <= kCancelling * kDoubleEps * size;
  return pair;
}

}  // namespace
}  // namespace riccatix
