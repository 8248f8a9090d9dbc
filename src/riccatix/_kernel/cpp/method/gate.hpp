// The gate: the last check of a result, exactly as it is returned. Only the gate gives the status
// OK. _numerics/gate.py is the same in array code, and docs/method.md derives the numbered bounds.
#pragma once

#include "../linalg/balancing.hpp"
#include "newton.hpp"

namespace riccatix {
namespace {

struct Verdict {
  Real status;
  Real residual;
  Real error;
};

// Whether the powers of A - BK decay, by more than the rounding errors of this test could fake.
RX_FUNCTION Mask is_stabilizing(const Equation& eq, In<Matrix> k, Mask wanted, Arena arena) {
  const Matrix loop = reduced_copy(eq, closed_loop(eq, k, arena), arena);
  const Matrix terms = loop_entry_terms(eq, k, loop, arena);
  const Matrix scales = arena.vector(eq.n);
  balance(terms, scales, arena);
  scale_between(inverses_of_powers(scales, arena), loop, scales);

  const Real shift = eq.discrete ? 0 : cayley_shift(loop, arena);
  Powers powers(loop, eq.discrete, shift, 1, wanted, arena);
  const Smith smith = solve_by_smith({}, kSymmetric, powers, 0, wanted, arena);
  // Bound 6: the sum of the powers' norms bounds the resolvent on the boundary.
  const Real resolvent = root(smith.length * smith.amplification() * (eq.discrete ? 1 : 2 / shift));
  return smith.stable & (kEps * larger(resolvent * norm(terms), smith.growth) <= kProvedDrift);
}

// Whether R + B'XB is singular to within rounding, so that the gain is 0 / 0. Its terms can cancel
// if either is indefinite, and if R is singular, so can B'XB be.
RX_FUNCTION Mask has_singular_weight(const Equation& eq, In<Matrix> x, In<Matrix> weight,
                                     Arena arena) {
  if (!eq.discrete || eq.m == 0) return nowhere();
  const Matrix given = eq.given_g ? eq.b : eq.r;
  const Matrix inverse = arena.like(weight);
  Mask has_free_input = nowhere();
  if (!eq.given_g)
    has_free_input = is_singular(equilibrated_inverse(inverse, eq.r, arena), kDoubleEps);
  Mask can_cancel = has_free_input;
  for (int i = 0; i < eq.m; ++i) can_cancel |= given(i, i) < 0;
  for (int i = 0; i < eq.n; ++i) can_cancel |= x(i, i) < 0;
  if (!any(can_cancel)) return can_cancel;

  equilibrated_inverse(inverse, weight, arena);
  const Matrix b = magnitudes(eq.b, arena);
  const Matrix terms =
      product_of(b.transposed(), product_of(magnitudes(x, arena), b, arena), arena);
  Real sensitivity = 0;
  RX_EACH(i, j, weight) {
    const Real size = magnitude(eq.r(i, j)) + select(has_free_input, terms(i, j), 0);
    sensitivity += size * magnitude(inverse(j, i));
  }
  return can_cancel & is_singular(sensitivity, kDoubleEps);
}

// Returns the result's status, residual and error. `x` and `k` are the result after it was rounded,
// in the scaled units of `found`.
RX_FUNCTION Verdict judge(const Equation& eq, const Refined& found, In<Matrix> x, In<Matrix> k,
                          double eps, Arena arena) {
  // Rounding costs more than eps where X underflows in the user's units.
  const Matrix units = as_weights(eq.rows, arena);
  const auto loss = [&](int i, int j) { return (x(i, j) - found.x(i, j)) * units[i] * units[j]; };
  const Real lost = ratio(norm_of(x, loss), weighted_norm(found.x, units));
  const Real error = found.error + larger(lost, eps / 2);

  // Bound 3, for the gain as it is rounded.
  const Magnitudes sizes(eq);
  const Real gain_size = norm(k);
  const Real loop_terms = sizes.loop_terms(gain_size);
  const Real loop_rounding = kEps * sizes.e_inverse * loop_terms;
  const Real loop_change = loop_rounding + sizes.reduced_b * distance(k, found.k);
  Mask stabilizes = found.drift + found.drift_rate * loop_change <= kProvedDrift;
  const Mask doubted = (found.status == kOk) & !stabilizes;
  if (any(doubted)) stabilizes |= is_stabilizing(eq, k, doubted, arena);

  const GainSystem system = gain_system(eq, x, false, arena);
  const Evaluation at = evaluate(eq, x, k, system, arena);
  const Matrix weights = as_weights(inverses_of_powers(eq.states, arena), arena);
  const auto size = [&](const Matrix& term) { return weighted_norm(term, weights); };
  const Real residual = ratio(size(at.residual), at.terms(eq.q, size));

  // Bound 5 holds for any X that is near a solution, however ill-conditioned the equation.
  const Real linear = eq.discrete ? square(loop_terms) + square(sizes.e) : loop_terms * sizes.e;
  const Real weight_size = eq.given_g ? sizes.b : sizes.r;
  const Real terms = sizes.q + norm(x) * linear + gain_size * (gain_size * weight_size + sizes.s);
  const Real left_side = norm(at.residual);
  const Real share = ratio(left_side, kResidualSlack * terms);
  Mask solves = share <= larger(error, eps);
  const Mask is_excused = (found.status == kOk) & ((error <= root(eps)) | (share <= eps));
  if (any(solves & !is_excused)) {
    const Real scaled = ratio(left_side, at.terms(eq.q, [](const Matrix& m) { return norm(m); }));
    // If S cancels all the other terms, the residual is small only compared with the term in S.
    const Real relative = smaller(ratio(left_side, gain_size * sizes.s), larger(residual, scaled));
    solves &= is_excused | (relative <= kLargeResidual * root(eps));
  }
  Mask usable = (solves | (lost > eps)) & is_finite(terms + error);
  usable &= !has_singular_weight(eq, x, system.weight.high, arena);
  usable &= (found.status == kMarginal) |
            ((found.error <= kMaxUsefulError) & (found.gain_error <= kMaxUsefulError));
  // A Lyapunov equation needs the proof of stability, or its solution may not be unique.
  if (eq.m == 0) usable &= stabilizes;

  const Mask has_gain = everywhere_if(eq.given_g) | (found.gain_error <= kGainShare * root(eps));
  const Mask is_ok = stabilizes & has_gain & (error <= root(eps));
  const Real status = select((found.status == kOk) & !is_ok, kInaccurate, found.status);
  return {select(usable, status, kNotConverged), residual, error};
}

}  // namespace
}  // namespace riccatix
