// Finds the last digits of a huge X, as near the least γ of an H∞ design.
//
// The closed loop of such an X is far from normal, so Newton's method magnifies the residual's
// rounding errors by about the cube of X. Doubling for a bounded function of X uses no such loop,
// and keeps those digits. The array code has no extended precision, and gets them from
// _qz/subspace_refinement.py.
#pragma once

#include "newton.hpp"

namespace riccatix {
namespace {

// A GPU leaves the members that need a second doubling to the fallback.
constexpr bool kConfirmsDoubling = kIsExtended && RX_VECTOR_BYTES > 0;

// A copy whose entries are moved by a few roundings, each by another amount so that their effects
// do not cancel. A symmetric matrix stays symmetric.
RX_FUNCTION Matrix scattered_copy(In<Matrix> matrix, int seed, Arena& arena) {
  if (!matrix) return matrix;
  const Matrix moved = copy_of(matrix, arena);
  RX_EACH(i, j, moved) {
    const double amount = kTrialChange * (1 + 3.0 / (1 + i + j + seed));
    moved(i, j) += scattered_sign(i + j, i * j + seed) * amount * kEps * moved(i, j);
  }
  return moved;
}

// Turns the discrete-time equation for X into that for Z = X(I + tX)⁻¹, which stays of moderate
// size as X grows. With W = (I + tQ)⁻¹:  A ← AW,  G ← G - tI + tAWA',  Q ← QW.
RX_FUNCTION void bound_solution(const Hamiltonian& blocks, Real t, Arena arena) {
  const auto [a, g, q] = blocks;
  const Matrix w = copy_of(q, arena);
  multiply(w, t);
  add_to_diagonal(w, 1);
  invert(w, arena);
  const Matrix old = copy_of(q, arena);
  product(q, old, w, kSymmetric);
  copy(old, a);
  product(a, old, w);
  multiply(old, t);
  product(g, a, old.transposed(), kAdd | kSymmetric);
  add_to_diagonal(g, -t);
}

// Solves for Z by doubling, and recovers X. A trial does so with slightly changed data and another
// t. Returns a lower bound on the relative error of X, or NaN where doubling did not converge.
RX_FUNCTION Real double_bounded(Equation eq, bool is_trial, Iterate& result, Mask wanted,
                                Arena arena) {
  if (is_trial) {
    Matrix* const data[] = {&eq.a, &eq.b, &eq.q, &eq.r, &eq.e, &eq.s};
    int seed = 0;
    for (Matrix* matrix : data) *matrix = scattered_copy(*matrix, seed++, arena);
    reduce(eq, kDoubleEps, arena);
  }
  const Hamiltonian blocks = hamiltonian_blocks(eq, arena);
  if (!eq.discrete) apply_cayley(blocks, arena);
  // t has the units of 1 / X. It avoids round values, because -1/t must not be an eigenvalue of X.
  const Real g_size = norm(blocks.g);
  const Real t = (kShiftFactor + is_trial) * g_size / (1 + root(g_size * norm(blocks.q)));
  bound_solution(blocks, t, arena);
  // At a double root A only halves in each step, so it cannot vanish within this many.
  StepLimit limit{32};
  wanted &= doubling(blocks, kEps, wanted, limit, arena);

  // X = Z(I - tZ)⁻¹ = ((I - tZ)⁻¹ - I) / t
  copy(result.x, blocks.q);
  multiply(result.x, -t);
  add_to_diagonal(result.x, 1);
  invert(result.x, arena);
  const Real least_error = kEps * norm(result.x);
  add_to_diagonal(result.x, -1);
  multiply(result.x, 1 / t);
  symmetrize(result.x);
  complete_guess(eq, result, arena);
  return select(wanted, least_error, not_a_number());
}

// Replaces Newton's result by doubling's, where a second doubling shows that to be more accurate.
// If Newton's method converged, the results must agree within its error. If it failed, the two
// doublings must agree in every digit of a double. The gate must then prove that the gain
// stabilizes.
RX_FUNCTION void prefer_doubling(Refined& found, const Equation& eq, Mask wanted, Arena arena) {
  if (!any(wanted)) return;
  Iterate first(eq, arena);
  Iterate second(eq, arena);
  const Real least_error = double_bounded(eq, false, first, wanted, arena);
  wanted &= is_finite(least_error);
  if (!any(wanted)) return;
  wanted &= is_finite(double_bounded(eq, true, second, wanted, arena));

  const Matrix units = as_weights(eq.rows, arena);
  const auto error_beside = [&](const Matrix& other) {
    const auto change = [&](int i, int j) {
      return (first.x(i, j) - other(i, j)) * units[i] * units[j];
    };
    return larger(distance(first.x, other) / norm(first.x),
                  norm_of(other, change) / weighted_norm(first.x, units));
  };
  const Real error = kTrialSlack * (error_beside(second.x) + least_error);
  const Mask improves =
      (error < found.error) & (error_beside(found.x) <= kTrialSlack * found.error);
  const Mask has_converged = found.status == kOk;
  wanted &= (has_converged & improves) | ((!has_converged) & (error <= kDoubleEps));

  const GainUnits gain_units(eq, arena);
  RX_EACH(i, j, second.k) second.k(i, j) -= first.k(i, j);
  const Real gain_error = kTrialSlack * gain_units.size_of(second.k) / gain_units.size_of(first.k);
  copy_where(wanted, found.x, first.x);
  copy_where(wanted, found.k, first.k);
  found.error = select(wanted, error, found.error);
  found.gain_error = select(wanted, gain_error, found.gain_error);
  found.drift = select(wanted, kLargest, found.drift);
  found.status = select(wanted, kOk, found.status);
}

}  // namespace
}  // namespace riccatix
