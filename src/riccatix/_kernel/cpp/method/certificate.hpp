// A tighter bound than Smith's on a continuous loop's Lyapunov equation: bound 4 of docs/method.md.
// It only saves steps, and has no twin in the array code.
#pragma once

#include "../linalg/cholesky.hpp"
#include "equation.hpp"
#include "rules.hpp"

namespace riccatix {
namespace {

// A right side of norm 1 moves X by at most `sensitivity` times X, and E'XE has the norm `size`.
struct Certificate {
  Real sensitivity;
  Real size;
};

// For a stable loop C whose W = -(C'XE + E'XC) is positive definite. The Lyapunov equation keeps
// the order of matrices and turns W into X, so the norm of W⁻¹ is such a bound.
// Elsewhere the sensitivity is not finite.
RX_FUNCTION Certificate certify(const Equation& eq, Matrix x, Matrix loop, Arena arena) {
  const Matrix y = eq.e ? product_of(x, eq.e, arena) : x;
  const Matrix w = arena.like(x);
  if (eq.e) product(w, eq.e.transposed(), y, kSymmetric);
  const Real size = norm(eq.e ? w : x);

  const Matrix z = product_of(loop.transposed(), y, arena);
  RX_EACH(i, j, w) w(i, j) = -(z(i, j) + z(j, i));
  clear(z);
  invert_factor(z, w, arena);
  inverse_from_factor(w, z);
  const Real sensitivity = norm(w);
  const Real rounding = kEps * norm(loop) * (eq.e ? norm(x) * norm(eq.e) : size);
  return {select(sensitivity * rounding <= kSafeDrift, sensitivity, not_a_number()), size};
}

}  // namespace
}  // namespace riccatix
