// Bounds the solution of a continuous loop's Lyapunov equation more tightly than Smith's iteration
// does. This is bound 4 of docs/method.md. It only saves steps, so the array code does without it.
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

// Returns the bound, for a stable loop C whose W = -(C'XE + E'XC) is positive definite. The
// Lyapunov equation preserves the order of matrices and turns W into X, so the sensitivity is the
// norm of W⁻¹. For other members it is not finite.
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
