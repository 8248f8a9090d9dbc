// Differentiates a step of the Riccati recursion in reverse mode. `undo_step` in
// _numerics/recursion.py is the same in array code, and has the derivation.
#pragma once

#include "recursion.hpp"

namespace riccatix {
namespace {

// What reverse mode needs of a step: the X and p that went into it, and its K, k and Z.
struct Kept {
  Matrix x, linear, gain, offset, whitening;
};

// The gradients in X and p. Without linear terms, `linear` is absent.
struct CostGradient {
  Matrix x, linear;
};

// The gradients in a step's results. Those in `gain` and `offset` may be absent.
struct StepGradient {
  CostGradient cost;
  Matrix gain, offset;
  // The gradient in the step's log-likelihood, -(log det W + h'k) / 2.
  Real loglik = 0;
};

// to += left' right, for two rows.
RX_INLINE void add_outer(const Matrix& to, const Matrix& left, const Matrix& right,
                         int mode = kAdd) {
  if (to) product(to, left.transposed(), right, mode);
}

RX_INLINE void add_if_wanted(const Matrix& to, const Matrix& term) {
  if (to) add(to, term);
}

// Adds to the gradients in the step's data, as far as `in_data` has them, and to those in the X and
// p that went into it. The gradient in R still has to be symmetrized. The `probes`, if there are
// any, go through the closed loop as the gradient in p does.
RX_FUNCTION void undo_step(const Stage& in_data, const CostGradient& in_cost, const Stage& stage,
                           const Kept& kept, const StepGradient& outer, In<Matrix> probes,
                           Arena arena) {
  const Matrix k = kept.gain;
  const Matrix in_x = outer.cost.x;
  const Matrix in_p = outer.cost.linear;
  const int m = k.rows;
  const Matrix inverse = product_of(kept.whitening.transposed(), kept.whitening, arena);

  // M, μ and Ω
  const Matrix half = arena.like(k);
  const Matrix mu = arena.vector(m);
  const Matrix omega = arena.matrix(m, m);
  outer.gain ? product(half, inverse, outer.gain) : clear(half);
  outer.offset ? product(mu, outer.offset, inverse) : clear(mu);
  clear(omega);
  if (in_p) {
    const Matrix offset = kept.offset;
    add_outer(half, offset, in_p, kSubtract);
    RX_EACH(i, j, omega) {
      const Real of_loglik = outer.loglik * (offset[i] * offset[j] - inverse(i, j));
      omega(i, j) = 0.5 * (of_loglik - mu[i] * offset[j] - mu[j] * offset[i]);
    }
    add_row(mu, 0, -outer.loglik, offset, 0, 0);
  }
  multiply(half, 0.5);

  // C = A - BK,  D = C X̄ + BM / 2,  V = CM' / 2 + BΩ
  const Matrix loop = arena.like(in_x);
  stage.a ? copy(loop, stage.a) : clear(loop);
  if (!stage.a) add_to_diagonal(loop, 1);
  product(loop, stage.b, k, kSubtract);
  const Matrix loop_t = copy_of(loop.transposed(), arena);
  const Matrix b_t = copy_of(stage.b.transposed(), arena);
  const Matrix k_t = copy_of(k.transposed(), arena);
  if (probes) {
    Arena scratch = arena;
    copy(probes, product_of(probes, loop_t, scratch));
  }
  const Matrix d = product_of(loop, in_x, arena);
  product(d, stage.b, half, kAdd);
  const Matrix v_t = product_of(half, loop_t, arena);
  if (in_p) product(v_t, omega, b_t, kAdd);
  product(in_cost.x, d, loop_t, kAdd | kTriangle);
  product(in_cost.x, v_t.transposed(), b_t, kAdd | kSymmetric);

  const Matrix twice_x = copy_of(kept.x, arena);
  multiply(twice_x, 2);
  if (in_data.a) product(in_data.a, twice_x, d, kAdd);
  if (in_data.b) {
    const Matrix moved = copy_of(v_t.transposed(), arena);
    product(moved, d, k_t, kSubtract);
    product(in_data.b, twice_x, moved, kAdd);
  }
  add_if_wanted(in_data.q, in_x);
  if (in_data.r || in_data.s) {
    // M / 2 - K X̄ is half the gradient in S'.
    const Matrix in_s = copy_of(half, arena);
    product(in_s, k, in_x, kSubtract);
    add_if_wanted(in_data.s, in_s);
    add_if_wanted(in_data.s, in_s);
    add(in_s, half);
    product(omega, in_s, k_t, kSubtract);
    add_if_wanted(in_data.r, omega);
  }
  if (!in_p) return;

  const Matrix in_shifted = product_of(in_p, loop_t, arena);
  product(in_shifted, mu, b_t, kAdd);
  product(mu, in_p, k_t, kSubtract);
  add(in_cost.linear, in_shifted);
  add_if_wanted(in_data.q_linear, in_p);
  add_if_wanted(in_data.r_linear, mu);
  const Matrix shifted = copy_of(kept.linear, arena);
  if (stage.drift) {
    product(shifted, stage.drift, kept.x, kAdd);
    if (in_data.drift) product(in_data.drift, in_shifted, kept.x, kAdd);
    add_outer(in_cost.x, in_shifted, stage.drift);
    symmetrize(in_cost.x);
  }
  add_outer(in_data.a, shifted, in_p);
  add_outer(in_data.b, shifted, mu);
}

}  // namespace
}  // namespace riccatix
