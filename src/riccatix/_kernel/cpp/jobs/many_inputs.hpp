// The pass for equations with far more inputs than states, such as a Kalman filter with many
// sensors. It forms G = BR⁻¹B' in twice the precision and solves with that, so R is the only matrix
// of order m that is inverted.
#pragma once

#include "../method/gate.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

// R and its inverse. A thread keeps them from one SIMD group to the next, so that an R which all
// members share is inverted once.
class InputWeight {
 public:
  InputWeight() = default;
  RX_INLINE InputWeight(int m, Arena& arena) : r(arena.matrix(m, m)), inverse(arena.matrix(m, m)) {}

  RX_FUNCTION void update(const Job& job, const Members& members, int& summary, Arena arena) {
    // If R's condition is below this, one correction leaves an error far below eps in R⁻¹B'.
    constexpr double kMaxSensitivity = 1e4;
    if (is_current_) return;
    load(r, job, kR, members);
    summary |= take_symmetric_part(r, job);
    usable = equilibrated_inverse(inverse, r, arena) <= kMaxSensitivity * r.rows;
    is_current_ = true;
    for (int axis = 0; axis < job.rank; ++axis) {
      if (job.operands[kR].batch_strides[axis] != 0) is_current_ = false;
    }
  }

  Matrix r, inverse;
  Mask usable = nowhere();

 private:
  bool is_current_ = false;
};

struct ManyInputs {
  Matrix b;
  // F = R⁻¹B'
  Twofold f;
};

// Reads Q into `eq`, and gives it G in place of B and R. Returns B and F.
RX_FUNCTION ManyInputs read_as_g(Equation& eq, const InputWeight& weight, const Job& job,
                                 const Members& members, int& summary, Arena& arena) {
  const int n = eq.n;
  const int m = job.inputs();
  eq.m = n;
  eq.given_g = true;
  eq.q = loaded_weight(n, job, kQ, members, summary, arena);
  eq.r = arena.matrix(n, n);
  clear(eq.r);
  add_to_diagonal(eq.r, 1);
  eq.b = arena.matrix(n, n);
  eq.b_low = arena.matrix(n, n);

  // F = R⁻¹B' + R⁻¹(B' - RF)
  const ManyInputs inputs{loaded(n, m, job, kB, members, arena), twofold(m, n, true, arena)};
  Arena scratch = arena;
  const Twofold defect = twofold(m, n, true, scratch);
  assign(defect, inputs.b.transposed());
  product(inputs.f.high, weight.inverse, defect.high);
  product(defect, weight.r, inputs.f.high, kSubtract);
  product(inputs.f.low, weight.inverse, defect.high);
  product(Twofold{eq.b, eq.b_low}, inputs.b, inputs.f, kSymmetric);
  return inputs;
}

// Computes K = F K_G in the user's units, where K_G is the gain of the equation in G. Returns the
// members for which few digits cancel in K, and rounding K cannot move a pole across the boundary.
RX_FUNCTION Mask gain_of_inputs(In<Matrix> k, const ManyInputs& inputs, const Equation& eq,
                                const Refined& found, In<Matrix> gain_of_g, double eps,
                                Arena arena) {
  constexpr double kMaxCancellation = 64;
  product(twofold(k, true, arena), inputs.f, gain_of_g);
  const Real cancellation = ratio(norm(inputs.f.high) * norm(gain_of_g), norm(k));
  const Mask accurate = (cancellation <= kMaxCancellation) &
                        (cancellation * found.gain_error <= kGainShare * root(eps));

  const Matrix b_sizes = magnitudes(inputs.b, arena);
  const Matrix terms = product_of(b_sizes, magnitudes(k, arena), arena);
  scale_as(eq, kA, terms);
  const Real loop_change = kMaxCancellation * eps * norm(terms) * (eq.e ? norm(eq.e_inverse) : 1);
  return accurate & (found.drift + found.drift_rate * loop_change <= kProvedDrift);
}

}  // namespace
}  // namespace riccatix
