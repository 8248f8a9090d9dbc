// The last digits of a huge X, as near the least γ of an H∞ design.
// Its closed loop is far from normal, so Newton's method magnifies the residual's rounding errors
// by about the cube of X. Doubling does not use that loop, and keeps more digits.
// The array code has no extended precision, and gets these digits from _qz/subspace_refinement.py.
#pragma once

#include "newton.hpp"

namespace riccatix {
namespace {

// A GPU has no stack to spare for this, and leaves such members to the host.
constexpr bool kConfirmsDoubling = kIsExtended && RX_VECTOR_BYTES > 0;

// A copy whose entries are moved by a few roundings. A symmetric matrix stays symmetric.
RX_FUNCTION Matrix scattered_copy(In<Matrix> matrix, Arena& arena) {
  if (!matrix) return matrix;
  const Matrix moved = copy_of(matrix, arena);
  RX_EACH(i, j, moved) {
    moved(i, j) += scattered_sign(i + j, i * j) * kTrialChange * kEps * moved(i, j);
  }
  return moved;
}

// Doubling to the end, on data with rounding errors of their own. Returns where it settled.
RX_FUNCTION Mask double_scattered(Equation eq, Iterate& result, Mask wanted, Arena arena) {
  Matrix* const data[] = {&eq.a, &eq.b, &eq.q, &eq.r, &eq.e, &eq.s};
  for (Matrix* matrix : data) *matrix = scattered_copy(*matrix, arena);
  reduce(eq, kDoubleEps, arena);
  StepLimit limit{kMaxSquarings + 1};
  return first_guess(eq, result, kEps, wanted, limit, arena);
}

// For members on which Newton's method has converged as far as its rounding errors allow. They get
// doubling's result instead if that lies within those errors, and a second doubling shows it to be
// more accurate. The gate then has to prove anew that the gain stabilizes.
RX_FUNCTION void prefer_doubling(Refined& found, const Equation& eq, Mask wanted, Arena arena) {
  if (!any(wanted)) return;
  Iterate first(eq, arena);
  Iterate second(eq, arena);
  StepLimit limit{kMaxSquarings + 1};
  wanted &= first_guess(eq, first, kEps, wanted, limit, arena);
  wanted &= double_scattered(eq, second, wanted, arena);

  const Matrix units = as_weights(eq.rows, arena);
  const auto error_beside = [&](const Matrix& other) {
    const auto change = [&](int i, int j) {
      return (first.x(i, j) - other(i, j)) * units[i] * units[j];
    };
    return larger(distance(first.x, other) / norm(first.x),
                  norm_of(other, change) / weighted_norm(first.x, units));
  };
  const Lane error = kTrialSlack * error_beside(second.x);
  wanted &= (error < found.error) & (error_beside(found.x) <= kTrialSlack * found.error);

  const GainUnits gain_units(eq, arena);
  RX_EACH(i, j, second.k) second.k(i, j) -= first.k(i, j);
  const Lane gain_error = kTrialSlack * gain_units.size_of(second.k) / gain_units.size_of(first.k);
  copy_where(wanted, found.x, first.x);
  copy_where(wanted, found.k, first.k);
  found.error = select(wanted, error, found.error);
  found.gain_error = select(wanted, gain_error, found.gain_error);
  found.drift = select(wanted, kLargest, found.drift);
}

}  // namespace
}  // namespace riccatix
