// Updates the gain after a change of X, and bounds its error. This is bound 7 of docs/method.md.
// _numerics/gain.py is the same in array code.
#pragma once

#include "rules.hpp"
#include "scaling.hpp"

namespace riccatix {
namespace {

// The sizes that bound the rounding errors of a closed loop and of a residual.
struct Magnitudes {
  Real a, b, q, r, s, e, e_inverse, reduced_a, reduced_b;

  RX_INLINE explicit Magnitudes(const Equation& eq)
      : a(norm(eq.a)),
        b(norm(eq.b)),
        q(norm(eq.q)),
        r(norm(eq.r)),
        s(norm(eq.s)),
        e(eq.e ? norm(eq.e) : 1),
        e_inverse(eq.e ? norm(eq.e_inverse) : 1),
        reduced_a(eq.e ? norm(eq.reduced_a) : a),
        reduced_b(eq.e ? norm(eq.reduced_b) * (eq.given_g ? e : 1) : b) {}

  // The size of A and BK, before they cancel.
  RX_INLINE Real loop_terms(Real gain_size) const { return a + b * gain_size; }
};

struct GainChange {
  // ΔK, the new W and its inverse.
  Matrix change, weight, inverse;
  Real size = 0;
  Real defect_size = 0;
  Real inverse_size = 0;
};

// ΔK = W⁻¹(defect + B' ΔX P), with P = C in discrete time and E in continuous time.
RX_INLINE GainChange follow(const Equation& eq, In<Matrix> x_change, In<Matrix> loop,
                            In<Matrix> old_weight, In<Matrix> defect, Arena& arena) {
  GainChange moved{arena.like(defect), copy_of(old_weight, arena), arena.like(old_weight)};
  Arena scratch = arena;
  const Matrix seen = eq.given_g ? x_change : product_of(eq.b.transposed(), x_change, scratch);
  if (eq.discrete) product(moved.weight, seen, eq.b, kAdd);
  copy(moved.inverse, moved.weight);
  invert(moved.inverse, scratch);
  if (eq.discrete || eq.e) {
    product(defect, seen, eq.discrete ? loop : eq.e, kAdd);
  } else {
    add(defect, seen);
  }
  product(moved.change, moved.inverse, defect);
  moved.size = norm(moved.change);
  moved.defect_size = norm(defect);
  moved.inverse_size = norm(moved.inverse);
  return moved;
}

// The scales on both sides of K, each over its largest.
struct GainUnits {
  Matrix rows, columns;

  RX_INLINE GainUnits(const Equation& eq, Arena& arena)
      : rows(as_weights(eq.inputs, arena)),
        columns(as_weights(inverses_of_powers(eq.states, arena), arena)) {}

  RX_INLINE Real size_of(Matrix k) const {
    return norm_of(k, [&](int i, int j) { return k(i, j) * rows[i] * columns[j]; });
  }
};

// The effect of rounding on a step of the gain: the share of the old error that remains, and the
// new error.
struct GainRounding {
  Real contraction, noise;
};

// Bounds that effect entry by entry, for members where the bounds by norms are too coarse.
RX_FUNCTION GainRounding gain_rounding(const Equation& eq, In<Matrix> x, In<Matrix> k,
                                       In<GainChange> moved, In<GainUnits> units, Real precision,
                                       Arena arena) {
  const Matrix b = magnitudes(eq.b, arena);
  const Matrix x_sizes = magnitudes(x, arena);
  const Matrix seen = eq.given_g ? x_sizes : product_of(b.transposed(), x_sizes, arena);
  const Matrix weight_terms = magnitudes(eq.r, arena);
  if (eq.discrete) product(weight_terms, seen, b, kAdd);
  const Matrix right = eq.discrete ? eq.a : eq.e;
  const Matrix terms = right ? product_of(seen, magnitudes(right, arena), arena) : seen;
  product(terms, weight_terms, magnitudes(k, arena), kAdd);

  const Matrix inverse = magnitudes(moved.inverse, arena);
  Real contraction = 0;
  RX_EACH(i, j, inverse) {
    const Real rounding = kEps * magnitude(moved.weight(i, j)) + precision * weight_terms(i, j);
    contraction += inverse(j, i) * rounding;
  }
  return {contraction, precision * units.size_of(product_of(inverse, terms, arena))};
}

// Bounds on the error of E'XE, and on the part of it that the next step would leave again.
struct XError {
  Real whole, truncated;
};

// Fills in the step's `gain_error` and `contraction`. `precision` is the relative rounding error of
// the terms of W and of the defect.
RX_INLINE void judge_gain(NewtonStep& step, const Equation& eq, const Magnitudes& sizes,
                          In<Matrix> x, In<Matrix> k, XError of_x, const GainChange& moved,
                          Real precision, double goal, Mask running, Arena arena) {
  const GainUnits units(eq, arena);
  const Real gain_size = norm(k);
  const Real p = eq.discrete ? sizes.reduced_a + sizes.reduced_b * gain_size : 1;
  const Real by_x = moved.inverse_size * (eq.given_g ? sizes.e_inverse : sizes.reduced_b) * p;
  const Real seen = (eq.given_g ? 1 : sizes.b) * norm(x);
  const Real weight_terms = sizes.r + (eq.discrete ? seen * sizes.b : 0);
  const Real target_terms = seen * (eq.discrete ? sizes.a : sizes.e) + sizes.s;
  // A gain that cancels to nearly nothing is measured against its terms.
  const Real natural = smaller(ratio(target_terms, weight_terms), sizes.a / sizes.b);
  const Real size = units.size_of(k) + larger(goal * natural, 0);
  const Real change = units.size_of(moved.change);
  const auto error_with = [&](const GainRounding& rounding) {
    const Real predicted = rounding.contraction * change + by_x * of_x.whole;
    return ratio(rounding.noise + smaller(predicted, change + by_x * of_x.truncated), size);
  };

  const Real rounding = moved.inverse_size * precision;
  const GainRounding by_norms{moved.inverse_size * (kEps + precision) * weight_terms,
                              rounding * (target_terms + weight_terms * gain_size)};
  step.contraction = by_norms.contraction;
  step.gain_error = error_with(by_norms);
  const Mask doubted =
      running & !((step.gain_error <= goal) & (step.contraction <= kMaxContraction));
  if (!any(doubted)) return;
  const GainRounding by_entries = gain_rounding(eq, x, k, moved, units, precision, arena);
  step.contraction = select(doubted, by_entries.contraction, step.contraction);
  step.gain_error = select(doubted, error_with(by_entries), step.gain_error);
}

}  // namespace
}  // namespace riccatix
