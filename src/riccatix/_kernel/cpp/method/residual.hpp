// Computes the gain and the residual of an X. _numerics/residual.py is the same in array code.
// With Y = XE in continuous time and Y = XA in discrete time, the gain solves W K = H:
//
//   given B   H = B'Y + S'   W = R (+ B'XB in discrete time)   closed loop A - BK
//   given G   H = Y          W = I (+ XG in discrete time)     closed loop A - GK
#pragma once

#include "equation.hpp"

namespace riccatix {
namespace {

// The matrices Y, W and H, which depend on X but not on the gain.
struct GainSystem {
  // Y is absent where H is cheaper without it.
  Twofold y, weight, target;
};

RX_INLINE Twofold carried(const Equation& eq, const Matrix& x, bool precise, Arena& arena) {
  if (!eq.discrete && !eq.e) return x;
  const Twofold y = twofold(eq.n, eq.n, precise, arena);
  product(y, x, eq.discrete ? eq.a : eq.e);
  return y;
}

RX_FUNCTION GainSystem gain_system(const Equation& eq, In<Matrix> x, bool precise, Arena& arena) {
  GainSystem system{{}, eq.r, twofold(eq.m, eq.n, precise, arena)};
  if (eq.m == 0) return system;
  if (eq.given_g || !eq.discrete) system.y = carried(eq, x, precise, arena);
  if (eq.discrete) {
    system.weight = twofold(eq.m, eq.m, precise, arena);
    assign(system.weight, eq.r);
  }
  if (eq.given_g) {
    assign(system.target, system.y);
    if (eq.discrete) product(system.weight, x, {eq.b, eq.b_low}, kAdd);
    return system;
  }

  if (eq.s) assign(system.target, eq.s.transposed());
  if (eq.discrete) {
    Arena scratch = arena;
    const Twofold seen = twofold(eq.m, eq.n, precise, scratch);
    product(seen, eq.b.transposed(), x);
    product(system.target, seen, eq.a, eq.s ? kAdd : kAssign);
    product(system.weight, seen, eq.b, kAdd);
  } else {
    product(system.target, eq.b.transposed(), system.y, eq.s ? kAdd : kAssign);
  }
  return system;
}

// K = W⁻¹H. One correction makes the product with an inverse as good as a solve.
RX_FUNCTION void find_gain(In<Matrix> k, const GainSystem& system, Arena arena) {
  const Matrix inverse = copy_of(system.weight.high, arena);
  invert(inverse, arena);
  product(k, inverse, system.target.high);
  const Matrix defect = copy_of(system.target.high, arena);
  product(defect, system.weight.high, k, kSubtract);
  product(k, inverse, defect, kAdd);
}

struct Evaluation {
  Matrix residual;
  // H - WK, by which the gain misses its own equation.
  Matrix defect;
  // A'Y, E'XE in discrete time, and the quadratic term.
  Matrix first, second, quadratic;

  // The sum of the norms of the equation's terms.
  template <class Norm>
  RX_INLINE Real terms(const Matrix& q, Norm size) const {
    const Real first_size = size(first);
    const Real second_size = second ? size(second) : first_size;
    return size(q) + first_size + second_size + size(quadratic);
  }
};

// The residual of the closed loop's Lyapunov equation, as precise as `system`. It equals the
// Riccati residual when K is the gain of X, and an error in K counts only to second order.
RX_FUNCTION Evaluation evaluate(const Equation& eq, In<Matrix> x, In<Twofold> k,
                                const GainSystem& system, Arena& arena) {
  const int n = eq.n;
  const bool precise = bool(system.target.low);
  const Twofold first = twofold(n, n, precise, arena);
  {
    Arena scratch = arena;
    const Twofold y = system.y.high ? system.y : carried(eq, x, precise, scratch);
    product(first, eq.a.transposed(), y, eq.discrete ? eq.symmetry() : kAssign);
  }
  Twofold second = x;
  if (eq.discrete ? bool(eq.e) : eq.is_general) {
    // E'XE, or E'XA where that is not the transpose of A'XE.
    second = twofold(n, n, precise, arena);
    Arena scratch = arena;
    const Twofold half = twofold(n, n, precise, scratch);
    product(eq.e ? half : second, x, eq.discrete ? eq.e : eq.a);
    if (eq.e) product(second, eq.e.transposed(), half, eq.symmetry());
  }

  // With U = K, or U = GK, the quadratic term is U'(H + defect).
  const Twofold defect = twofold(eq.m, n, precise, arena);
  Twofold quadratic;
  if (eq.m > 0) {
    assign(defect, system.target);
    product(defect, system.weight, k, kSubtract);
    quadratic = twofold(n, n, precise, arena);
    Arena scratch = arena;
    const Twofold control = eq.given_g ? twofold(n, n, precise, scratch) : k;
    if (eq.given_g) product(control, {eq.b, eq.b_low}, k);
    product(quadratic, control.transposed(), system.target, kTriangle);
    const Matrix& small_part = precise ? quadratic.low : quadratic.high;
    product(small_part, defect.high.transposed(), control.high, kAdd | kTriangle);
    mirror_lower(quadratic.high);
  }

  const Matrix residual = arena.matrix(n, n);
  const Twofold other = eq.discrete || eq.is_general ? second : first.transposed();
  const Real other_sign = eq.discrete ? -1 : 1;
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < (eq.is_general ? n : i + 1); ++j) {
      Real high = first.high(i, j);
      Real low = precise ? first.low(i, j) : 0;
      accumulate(high, low, other_sign * other.high(i, j));
      accumulate(high, low, eq.q(i, j));
      if (quadratic.high) accumulate(high, low, -quadratic.high(i, j));
      if (quadratic.low) low -= quadratic.low(i, j);
      if (other.low) low += other_sign * other.low(i, j);
      residual(i, j) = high + low;
      if (!eq.is_general) residual(j, i) = residual(i, j);
    }
  }
  return {residual, defect.high, first.high, eq.discrete ? second.high : Matrix{}, quadratic.high};
}

// A diagonal matrix of the sizes of the residual's terms, before they cancel.
// An entry of X or R counts as the geometric mean of the diagonal entries in its row and column.
RX_FUNCTION Matrix residual_terms(const Equation& eq, In<Matrix> x, In<Matrix> k, Arena& arena) {
  const Matrix terms = arena.like(x);
  Arena scratch = arena;
  const auto roots_of = [&](const Matrix& matrix) {
    const Matrix roots = scratch.vector(matrix.rows);
    for (int i = 0; i < matrix.rows; ++i) {
      // A general X can be skew, with a zero diagonal, so the largest entry of its row is used.
      roots[i] =
          root(eq.is_general ? largest(matrix.block(i, 0, 1, eq.n)) : magnitude(matrix(i, i)));
    }
    return roots;
  };
  const auto through = [&](const Matrix& row, const Matrix& matrix) {
    const Matrix found = scratch.vector(matrix.columns);
    clear(found);
    RX_EACH(i, j, matrix) found[j] += row[i] * magnitude(matrix(i, j));
    return found;
  };
  const Matrix roots = roots_of(x);
  const Matrix by_a = through(roots, eq.a);
  const Matrix by_gain = through(through(roots, eq.b), k);
  const Matrix by_e = eq.e ? through(roots, eq.e) : roots;
  const Matrix by_weight = through(roots_of(eq.given_g ? eq.b : eq.r), k);
  clear(terms);
  for (int j = 0; j < eq.n; ++j) {
    const Real by_loop = by_a[j] + by_gain[j];
    const Real linear = eq.discrete ? square(by_loop) + square(by_e[j]) : 2 * by_loop * by_e[j];
    terms(j, j) = magnitude(eq.q(j, j)) + linear + square(by_weight[j]);
  }
  return terms;
}

}  // namespace
}  // namespace riccatix
