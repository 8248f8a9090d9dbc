// A proof that a Riccati equation with indefinite weights has no symmetric solution at all, as for
// an H∞ design whose γ is too small. docs/method.md derives it. _qz/popov.py is the same in NumPy.
//
// At a point z of the stability boundary, with Z = A - zE, this matrix is Hermitian:
//
//          | Q   Z*  S |                     | Q   Z* |
//   M(z) = | Z   0   B |    or with G given  | Z  -G  |
//          | S'  B'  R |
//
// If there is a solution, no eigenvalue of M changes its sign as z moves along the boundary.
// The Hamiltonian's eigenvalues only suggest where to look, so their errors do no harm.
#pragma once

#include "../linalg/cholesky.hpp"
#include "../linalg/inertia.hpp"
#include "boundary.hpp"

namespace riccatix {
namespace {

RX_FUNCTION Mask is_semidefinite(In<Matrix> matrix, double eps, Arena arena) {
  const Matrix shifted = copy_of(matrix, arena);
  add_to_diagonal(shifted, (kSingularityMargin * eps * matrix.rows) * largest(matrix) + kSmallest);
  const Matrix z = arena.like(matrix);
  clear(z);
  invert_factor(z, shifted, arena);
  return is_finite(z);
}

RX_INLINE int popov_order(const Equation& eq) { return 2 * eq.n + (eq.given_g ? 0 : eq.m); }

// Writes the real part of M. Each entry of its block Z is of_z(entry of A, entry of E).
template <class Entry>
RX_INLINE void place_blocks(const Matrix& whole, const Equation& eq, Entry of_z) {
  const int n = eq.n;
  const auto place = [&](int i, int j, Real value) { whole(i, j) = whole(j, i) = value; };
  clear(whole);
  RX_EACH(i, j, eq.a) {
    whole(i, j) = eq.q(i, j);
    place(n + i, j, of_z(eq.a(i, j), eq.e ? eq.e(i, j) : Real(i == j)));
    if (eq.given_g) whole(n + i, n + j) = -eq.b(i, j);
  }
  if (eq.given_g) return;
  RX_EACH(i, j, eq.b) place(n + i, 2 * n + j, eq.b(i, j));
  RX_EACH(i, j, eq.s) place(i, 2 * n + j, eq.s(i, j));
  RX_EACH(i, j, eq.r) whole(2 * n + i, 2 * n + j) = eq.r(i, j);
}

// Finds scales that bring each row of M's terms near a sum of 1, so that fast modes do not hide
// slow ones. Returns the largest sum that is left.
RX_FUNCTION Real choose_popov_scales(In<Matrix> scales, const Equation& eq, Real modulus,
                                     Arena arena) {
  const int order = scales.columns;
  const Matrix terms = arena.matrix(order, order);
  const Matrix sums = arena.vector(order);
  place_blocks(terms, eq, [&](Real a, Real e) { return magnitude(a) + modulus * magnitude(e); });
  RX_EACH(i, j, terms) terms(i, j) = magnitude(terms(i, j));
  fill(scales, 1);
  for (int sweep = 0; sweep <= kPopovSweeps; ++sweep) {
    product(sums, scales, terms);
    for (int i = 0; i < order; ++i) {
      sums[i] *= scales[i];
      if (sweep < kPopovSweeps) scales[i] *= nearest_power(1 / root(sums[i]));
    }
  }
  return largest(sums);
}

// How many eigenvalues of M(z) have this sign, by more than rounding could change.
RX_FUNCTION Real count_with_sign(const Equation& eq, Complex z, double sign, Arena arena) {
  const int order = popov_order(eq);
  const Matrix scales = arena.vector(order);
  const Real size = choose_popov_scales(scales, eq, root(z.squared()), arena);
  const ComplexMatrix whole{arena.matrix(order, order), arena.matrix(order, order)};
  place_blocks(whole.real, eq, [&](Real a, Real e) { return a - z.real * e; });
  clear(whole.imaginary);
  RX_EACH(i, j, eq.a) {
    whole.imaginary(j, eq.n + i) = z.imaginary * (eq.e ? eq.e(i, j) : Real(i == j));
  }
  const Matrix signed_scales = copy_of(scales, arena);
  multiply(signed_scales, sign);
  scale_between(signed_scales, whole.real, scales);
  scale_between(signed_scales, whole.imaginary, scales);
  add_to_diagonal(whole.real, -((kSingularityMargin + kInertiaRounding * order) * kEps) * size);
  return count_positive_eigenvalues(whole, arena);
}

// (L + N)⁻¹(L - N) for the pencil L = [A 0; -Q I], N = [I G; 0 A']. It maps the unit circle
// onto the imaginary axis.
RX_INLINE Matrix cayley_of_pencil(const Hamiltonian& blocks, Arena& arena) {
  const int n = blocks.a.rows;
  const Matrix sum = arena.matrix(2 * n, 2 * n);
  const Matrix difference = arena.like(sum);
  RX_EACH(i, j, blocks.a) {
    const Real identity = i == j;
    sum(i, j) = sum(n + j, n + i) = blocks.a(i, j) + identity;
    difference(i, j) = blocks.a(i, j) - identity;
    difference(n + j, n + i) = identity - blocks.a(i, j);
    sum(i, n + j) = blocks.g(i, j);
    difference(i, n + j) = -blocks.g(i, j);
    sum(n + i, j) = difference(n + i, j) = -blocks.q(i, j);
  }
  invert(sum, arena);
  return product_of(sum, difference, arena);
}

// Fills `frequencies` with the imaginary parts of the Hamiltonian's eigenvalues that may lie on the
// imaginary axis, and with zeros for the others. Returns a frequency above them all.
RX_FUNCTION Real find_crossings(In<Matrix> frequencies, const Equation& eq, double eps, Mask wanted,
                                Arena arena) {
  // An eigenvalue off the axis has a partner at its mirror image, to within this share of its real
  // part. One on the axis has none, or a real part that is only rounding.
  constexpr double kPartnerShare = 0.0625;
  clear(frequencies);
  const Hamiltonian blocks = hamiltonian_blocks(eq, arena);
  // Semidefinite weights give M the same signs everywhere.
  wanted &= !(is_semidefinite(blocks.g, eps, arena) & is_semidefinite(blocks.q, eps, arena));
  if (!any(wanted)) return 0;
  Spectrum spectrum(2 * eq.n, arena);
  const Matrix whole = eq.discrete ? cayley_of_pencil(blocks, arena) : as_matrix(blocks, arena);
  find_eigenvalues(spectrum, whole, wanted, arena);
  for (int i = 0; i < whole.rows; ++i) {
    Real gap = kLargest;
    for (int j = 0; j < whole.rows; ++j) {
      gap = smaller(spectrum.squared_gap(j, -spectrum.real[i], spectrum.imaginary[i]), gap);
    }
    const Real doubt = root(gap) + kPlainMargin * kEps * spectrum.size;
    const Mask may_cross = spectrum.found & (doubt >= kPartnerShare * magnitude(spectrum.real[i]));
    frequencies[i] = select(may_cross, spectrum.imaginary[i], 0);
  }
  return 2 * spectrum.size;
}

// Whether M's signs change along the boundary: that is so if its positive eigenvalues at one point
// and its negative ones at another are more than its order. It tests above all crossings first, and
// then between them from the top down.
RX_FUNCTION Mask changes_inertia(const Equation& eq, double eps, Mask running, Arena arena) {
  const Matrix frequencies = arena.vector(2 * eq.n);
  Real upper = find_crossings(frequencies, eq, eps, running, arena);
  // Rounding splits a repeated crossing by about this much.
  const Real resolution = kPlainMargin * kEps * upper;
  Real positive = 0;
  Real negative = 0;
  Mask found = nowhere();
  for (int count = 0; count < kMaxPopovPoints; ++count) {
    Real lower = 0;
    for (int i = 0; i < frequencies.columns; ++i) {
      lower = select(frequencies[i] < upper - resolution, larger(frequencies[i], lower), lower);
    }
    running &= (count == 0 ? lower : upper) > 0;
    if (!any(running)) break;
    const Real middle = 0.5 * (lower + upper);
    const Complex z =
        eq.discrete ? Complex{1, middle} * Complex{1, -middle}.reciprocal() : Complex{0, middle};
    for (int side = 0; side < 2 && any(running); ++side) {
      Real& most = side == 0 ? positive : negative;
      most = larger(count_with_sign(eq, z, side == 0 ? 1 : -1, arena), most);
      found |= running & (positive + negative > popov_order(eq));
      running &= !found;
    }
    upper = lower;
  }
  return found;
}

}  // namespace
}  // namespace riccatix
