// The structure-preserving doubling algorithm. _numerics/doubling.py is the same in array code.
// Discrete time: Chu, Fan, Lin and Wang (2004), doi:10.1080/00207170410001714988.
// Continuous time: Chu, Fan and Lin (2005), doi:10.1016/j.laa.2004.10.010.
// A member that is done has its A set to zero, which freezes it while the others go on.
#pragma once

#include "equation.hpp"
#include "low_rank.hpp"
#include "smith.hpp"

namespace riccatix {
namespace {

// Equations that need more steps are solved again in a separate SIMD group, so that they do not
// delay the fast ones. The default is no limit.
struct StepLimit {
  int steps = kMaxSquarings + 1;
  // A large equation is in no group. It goes on, and is only marked as slow.
  bool is_strict = true;
  Mask exceeded = nowhere();

  RX_INLINE bool stops(Mask running, int steps_taken) {
    if (steps_taken < steps) return false;
    exceeded |= running;
    return is_strict;
  }

  RX_INLINE Mask stopped() const { return exceeded & everywhere_if(is_strict); }
};

// Doubling takes longer than 19 steps only with a pole within about 1e-4 of the boundary, or with
// no solution. Such poles are common from about a dozen states on, as in beams.
RX_INLINE StepLimit usual_limit(int n) {
  return {n <= kMaxSmallOrder ? 19 : 24, n <= kMaxAcrossOrder};
}

// Turns A, G and Q into the discrete-time equation with the same solution. Returns the shift s.
RX_FUNCTION Real apply_cayley(const Hamiltonian& blocks, Arena arena) {
  const auto [a, g, q] = blocks;
  Arena scratch = arena;
  const Matrix whole = as_matrix(blocks, scratch);
  const Real shift = kShiftFactor * find_shift(whole, a.rows, scratch);

  // M = (A - sI)⁻¹ and W = 2s ((A - sI)' + QMG)⁻¹
  add_to_diagonal(a, -shift);
  const Matrix w = copy_of(a.transposed(), arena);
  invert(a, arena);
  const Matrix q_resolved = product_of(q, a, arena);
  product(w, q_resolved, g, kAdd);
  invert(w, arena);
  multiply(w, 2 * shift);

  // G ← MGW,  Q ← WQM,  A ← I + W'
  product(g, a, product_of(g, w, arena), kSymmetric);
  product(q, w, q_resolved, kSymmetric);
  copy(a, w.transposed());
  add_to_diagonal(a, 1);
  return shift;
}

// Doubles until H, which overwrites Q, has converged to X. The relative error of H is about |A|²,
// and A tends to zero. Returns the members for which that error fell below `tolerance`.
RX_FUNCTION Mask doubling(const Hamiltonian& blocks, double tolerance, Mask running,
                          StepLimit& limit, Arena arena) {
  Matrix a = blocks.a;
  const Matrix g = blocks.g;
  const Matrix h = blocks.q;
  Matrix w = arena.like(a);
  const Matrix resolved_a = arena.like(a);
  const Matrix resolved_g = arena.like(a);
  Mask settled = nowhere();
  fill_where(!running, a, 0);
  bool has_low_rank = a.rows >= kMinLowRankOrder;
  for (int step = 0; step < kMaxSquarings; ++step) {
    const Matrix next_a = w;
    has_low_rank = has_low_rank && double_by_factors(next_a, a, g, h, arena);
    if (!has_low_rank) {
      // W = I + GH. Inverting its transpose makes W⁻¹ accurate as a left factor.
      product(w, h, g);
      add_to_diagonal(w, 1);
      invert(w, arena);
      product(resolved_a, w.transposed(), a);
      product(resolved_g, w.transposed(), g, kSymmetric);

      // H ← H + A'H W⁻¹A
      product(w, h, resolved_a);
      product(h, a.transposed(), w, kAdd | kSymmetric);

      // A ← A W⁻¹A
      product(next_a, a, resolved_a);
    }
    const Real size = squared_norm(next_a);
    const Mask done = running & ((size <= tolerance) | !is_finite(size));
    settled |= running & (size <= tolerance);
    running &= !done;
    if (!any(running) || limit.stops(running, step + 1)) break;

    if (!has_low_rank) {
      // G ← G + A W⁻¹G A'
      product(resolved_a, resolved_g, a.transposed());
      product(g, a, resolved_a, kAdd | kSymmetric);
    }
    w = a;
    a = next_a;
    fill_where(done, a, 0);
    fill_where(done, g, 0);
  }
  return settled;
}

}  // namespace
}  // namespace riccatix
