// Cyclic reduction: a form of doubling for a positive definite Q, at half the cost. In place of A,
// G and H it carries K = H⁻¹, F = AK and N = G + AKA'. The array code does without it.
#pragma once

#include "../linalg/cholesky.hpp"
#include "doubling.hpp"

namespace riccatix {
namespace {

// K is found by subtraction. If it shrinks by more than this factor, plain doubling takes over.
constexpr double kMaxCancellation = 1e6;

struct CyclicTerms {
  Matrix k, f, n;
};

// Turns the terms into those of the discrete-time equation with the same solution. Only their lower
// triangles are used.
RX_INLINE void apply_cayley(const CyclicTerms& terms, Real shift) {
  const auto [k, f, n] = terms;
  const Real outer = 0.5 / shift;
  const Real inner = 0.5 * shift;
  for (int i = 0; i < k.rows; ++i) {
    for (int j = 0; j <= i; ++j) {
      // K, N ← (N/s + sK ∓ (F + F')) / 2  and  F ← (N/s - sK + F' - F) / 2
      const Real sum = outer * n(i, j) + inner * k(i, j);
      const Real difference = outer * n(i, j) - inner * k(i, j);
      const Real even = 0.5 * (f(i, j) + f(j, i));
      const Real odd = 0.5 * (f(j, i) - f(i, j));
      k(i, j) = sum - even;
      n(i, j) = sum + even;
      f(i, j) = difference + odd;
      f(j, i) = difference - odd;
    }
  }
}

// Improves the shift for a wide spectrum. The Hamiltonian's squared eigenvalues have about the
// moduli of those of QN, and N⁻¹ is Z'Z.
RX_FUNCTION Real shift_between_ends(Real mean, const CyclicTerms& terms, In<Matrix> q, In<Matrix> z,
                                    Arena arena) {
  mirror_lower(terms.n);
  const auto apply = [&](const Matrix& v, Arena scratch) {
    apply_to_row(v, q, scratch);
    apply_to_row(v, terms.n, scratch);
  };
  const auto apply_inverse = [&](const Matrix& v, Arena scratch) {
    apply_to_row(v, z.transposed(), scratch);
    apply_to_row(v, z, scratch);
    apply_to_row(v, terms.k, scratch);
  };
  return between_ends(mean, spectral_radius(q.rows, apply, arena),
                      spectral_radius(q.rows, apply_inverse, arena));
}

// Finds X, and in continuous time the Cayley shift. Returns the members whose X converged to
// `tolerance`.
RX_FUNCTION Mask cyclic_reduction(Matrix x, const Hamiltonian& blocks, bool discrete, Real& shift,
                                  double tolerance, Mask running, StepLimit& limit, Arena arena) {
  const int order = x.rows;
  const Matrix k = x;
  const Matrix f = arena.like(x);
  const Matrix z = arena.like(x);
  const Matrix zf_transposed = arena.like(x);
  const Matrix first_diagonal = arena.vector(order);
  const Matrix diagonal = arena.vector(order);
  const auto few_digits_lost = [&](Matrix inverse) {
    Real loss = 0;
    for (int i = 0; i < order; ++i) loss += first_diagonal[i] * inverse(i, i);
    return loss <= kMaxCancellation * order;
  };

  // K = Q⁻¹ = Z'Z
  const Matrix d = copy_of(blocks.q, arena);
  clear(z);
  const Real q_mean = invert_factor(z, d, arena);
  inverse_from_factor(k, z);
  for (int i = 0; i < order; ++i) first_diagonal[i] = k(i, i);
  running &= few_digits_lost(blocks.q);
  if (!any(running)) return running;

  // F = (ZA')'Z and N = G + (ZA')'(ZA')
  const Matrix n = copy_of(blocks.g, arena);
  product(zf_transposed, z, blocks.a.transposed(), kLowerLeft);
  product(f, zf_transposed.transposed(), z, kLowerRight);
  product(n, zf_transposed.transposed(), zf_transposed, kAdd | kTriangle);
  if (!discrete) {
    // The Hamiltonian's determinant is that of Q times that of N.
    copy(d, n.transposed());
    shift = kShiftFactor * root(q_mean) * root(invert_factor(z, d, arena));
    if (looks_for_ends(order)) shift = shift_between_ends(shift, {k, f, n}, blocks.q, z, arena);
    apply_cayley(CyclicTerms{k, f, n}, shift);
    for (int i = 0; i < order; ++i) first_diagonal[i] = k(i, i);
  }

  Mask settled = nowhere();
  fill_where(!running, f, 0);
  for (int step = 0; step < kMaxSquarings; ++step) {
    // (K + N)⁻¹ = Z'Z
    for (int i = 0; i < order; ++i) {
      for (int j = 0; j <= i; ++j) d(j, i) = k(i, j) + n(i, j);
      diagonal[i] = k(i, i);
    }
    invert_factor(z, d, arena);

    // K ← K - (ZF)'(ZF)
    const Matrix zf = d;
    product(zf, z, f, kLowerLeft);
    product(k, zf.transposed(), zf, kSubtract | kTriangle);

    // What remains of the error is about the square of this change.
    Real change = 0;
    Mask sound = running;
    for (int i = 0; i < order; ++i) {
      change += (diagonal[i] - k(i, i)) / k(i, i);
      sound &= k(i, i) * (kMaxCancellation * order) > first_diagonal[i];
    }
    const Mask small = change * change <= tolerance;
    const Mask done = running & (small | !sound);
    settled |= small & sound;
    running &= !done;
    if (!any(running) || limit.stops(running, step + 1)) break;

    // N ← N - (ZF')'(ZF')  and  F ← (ZF')'(ZF)
    product(zf_transposed, z, f.transposed(), kLowerLeft);
    product(n, zf_transposed.transposed(), zf_transposed, kSubtract | kTriangle);
    product(f, zf_transposed.transposed(), zf);
    fill_where(done, f, 0);
  }

  // X = K⁻¹
  copy(d, k.transposed());
  invert_factor(z, d, arena);
  inverse_from_factor(x, z);
  return settled & few_digits_lost(x);
}

}  // namespace
}  // namespace riccatix
