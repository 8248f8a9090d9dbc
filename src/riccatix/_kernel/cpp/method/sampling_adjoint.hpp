// Differentiates sampling in reverse mode. _numerics/sampling_derivative.py is the same in array
// code, and explains the formulas. Throughout, the gradient G in a weight is held as G + G'.
#pragma once

#include "sampling.hpp"

namespace riccatix {
namespace {

// This many of the doublings' intermediate fields are kept for the way back. Earlier ones are
// computed again when they are needed.
constexpr int kKeptStates = 8;

// Turns the gradients in the fields for 2t into those for t, in place. `at` holds the fields for t,
// with the offsets added to the exponential.
RX_FUNCTION void undo_doubling(const Fields<Matrix>& gradient, const Fields<Matrix>& at,
                               Arena arena) {
  const auto& [a, b, q, r, noise, s] = at.of;
  const auto& [in_a, in_b, in_q, in_r, in_noise, in_s] = gradient.of;
  const Matrix square = copy_of(in_a, arena);
  const Matrix tall = copy_of(in_b, arena);
  product(in_a, square, a.transposed());
  product(in_a, a.transposed(), square, kAdd);
  if (at.has(plant::kB)) product(in_a, tall, b.transposed(), kAdd);
  product(in_b, a.transposed(), tall, kAdd);
  if (at.has(plant::kNoise)) {
    product(square, in_noise, a);
    product(in_a, square, noise, kAdd);
    product(in_noise, a.transposed(), square, kAdd | kSymmetric);
  }
  if (!at.has(plant::kQ)) return;
  product(square, a, in_q);
  if (at.has(plant::kS)) {
    product(square, b, in_s.transposed(), kAdd);
    product(tall, a, in_s);
    product(tall, b, in_r, kAdd);
    product(in_a, s, in_s.transposed(), kAdd);
    product(in_b, q, tall, kAdd);
    product(in_b, s, in_r, kAdd);
    product(in_q, tall, b.transposed(), kAdd | kTriangle);
    add(in_s, tall);
    add(in_r, in_r);
  }
  product(in_a, q, square, kAdd);
  product(in_q, square, a.transposed(), kAdd | kSymmetric);
}

// Takes `gradient` back through all doublings. Before that, it calls inspect(sampled fields) once.
template <class Inspect>
RX_INLINE void undo_doublings(const Fields<Matrix>& gradient, const Fields<Matrix>& step,
                              const Halving& halving, Arena arena, Inspect inspect) {
  for (int end = halving.most; end > 0; end -= kKeptStates) {
    const int first = end > kKeptStates ? end - kKeptStates : 0;
    Arena scratch = arena;
    const Stretch<Matrix> stretch = first_stretch(step, scratch);
    Fields<Matrix> kept[kKeptStates];
    for (int k = 0; k < end; ++k) {
      if (k >= first) {
        kept[k - first] = room_like(step, scratch);
        copy_times(kept[k - first], stretch.fields, 1);
        add_offsets(kept[k - first].of[plant::kA], stretch.offsets);
      }
      double_stretch(stretch, halving.count > k, scratch);
    }
    if (end == halving.most) inspect(stretch.fields);
    for (int k = end - 1; k >= first; --k) {
      change_where(halving.count > k, gradient, scratch,
                   [&](Arena rest) { undo_doubling(gradient, kept[k - first], rest); });
    }
  }
}

// The reverse of the products in `sum_from_term`. It adds to the gradients in the step's A and B,
// and fills those in the later terms.
RX_FUNCTION void undo_term(const Fields<Matrix>& in_step, const Fields<Matrix>& in_later,
                           const Fields<Matrix>& in_sum, const Fields<Matrix>& step,
                           const Fields<Matrix>& later, Arena arena) {
  const auto& [in_a, in_b, in_q, in_r, in_noise, in_s] = in_sum.of;
  const Matrix& a = step.of[plant::kA];
  const Matrix& b = step.of[plant::kB];
  const Matrix& of_a = in_step.of[plant::kA];
  RX_EACH_FIELD(field, step) if (is_weight(field)) clear(in_later.of[field]);
  product(of_a, in_a, later.of[plant::kA].transposed(), kAdd);
  product(in_later.of[plant::kA], a.transposed(), in_a);
  if (step.has(plant::kB)) product(of_a, in_b, later.of[plant::kB].transposed(), kAdd);
  product(in_later.of[plant::kB], a.transposed(), in_b);
  if (step.has(plant::kNoise)) {
    product(of_a, in_noise, later.of[plant::kNoise], kAdd);
    add_both_ways(in_later.of[plant::kNoise], in_noise, a, arena);
  }
  if (!step.has(plant::kQ)) return;
  product(of_a, later.of[plant::kQ], in_q, kAdd);
  add_both_ways(in_later.of[plant::kQ], a, in_q, arena);
  if (!step.has(plant::kS)) return;
  product(of_a, later.of[plant::kS], in_s.transposed(), kAdd);
  product(in_step.of[plant::kB], later.of[plant::kQ], in_s, kAdd);
  product(in_step.of[plant::kB], later.of[plant::kS], in_r, kAdd);
  add_both_ways(in_later.of[plant::kQ], in_s, b.transposed(), arena);
  product(in_later.of[plant::kS], a, in_s);
  product(in_later.of[plant::kS], b, in_r, kAdd);
}

// Turns the gradients in the first stretch into those in the step, in place.
RX_FUNCTION void undo_series(const Fields<Matrix>& gradient, const Fields<Matrix>& step,
                             Arena arena) {
  // The sums from the second term on, then from the third, and so on.
  Fields<Matrix> sums[kSeriesTerms - 1];
  for (int k = kSeriesTerms; k > 1; --k) {
    sums[k - 2] = room_like(step, arena);
    sum_from_term(k, sums[k - 2], step, k < kSeriesTerms ? sums[k - 1] : step, arena);
  }
  const Fields<Matrix> in_sums[2] = {room_like(step, arena), room_like(step, arena)};
  copy_times(in_sums[1], gradient, 1);
  for (int k = 1; k < kSeriesTerms; ++k) {
    const Fields<Matrix>& in_later = in_sums[1 - k % 2];
    undo_term(gradient, in_later, in_sums[k % 2], step, sums[k - 1], arena);
    // That sum is not needed again.
    copy_times(sums[k - 1], in_later, series_weight(k + 1));
    RX_EACH_FIELD(field, step) add(gradient.of[field], sums[k - 1].of[field]);
  }
}

}  // namespace
}  // namespace riccatix
