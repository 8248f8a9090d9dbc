// Computes the exponential of a plant whose input is held, and the integrals of its cost and its
// noise. _numerics/sampling.py is the same in array code, and explains the formulas.
#pragma once

#include "../linalg/balancing.hpp"
#include "../linalg/dual.hpp"

namespace riccatix {
namespace {

// The fields are the first operands, and also the first results.
namespace plant = sampling_operand;
constexpr int kFieldCount = sampling_derivative_result::kCount;

RX_INLINE bool is_weight(int field) {
  return field == plant::kQ || field == plant::kR || field == plant::kNoise;
}

// A, B, Q, R, the noise and S, continuous or sampled. An absent one has no entries.
template <class M>
struct Fields {
  M of[kFieldCount];

  RX_INLINE bool has(int field) const {
    return value_part(of[field]).rows > 0 && value_part(of[field]).columns > 0;
  }
};

#define RX_EACH_FIELD(field, fields)                \
  for (int field = 0; field < kFieldCount; ++field) \
    if ((fields).has(field))

template <class M>
RX_FUNCTION Fields<M> room_like(const Fields<M>& shape, Arena& arena) {
  Fields<M> room;
  for (int field = 0; field < kFieldCount; ++field) {
    room.of[field] = room_like(shape.of[field], arena);
  }
  return room;
}

template <class M>
RX_FUNCTION void copy_times(const Fields<M>& to, const Fields<M>& from, Real factor) {
  const auto copy_one = [=](const Matrix target, const Matrix source) RX_INLINED {
    for_each<kPackWidth>(
        target, [=](int i, int j) { target.pack(i, j) = source.pack(i, j) * spread(factor); });
  };
  RX_EACH_FIELD(field, to) on_parts(copy_one, to.of[field], from.of[field]);
}

// Calls change(), and then restores the fields of the members that are not `active`.
template <class M, class Change>
RX_INLINE void change_where(Mask active, const Fields<M>& fields, Arena arena, Change change) {
  const bool is_mixed = any(!active);
  const Fields<M> before = is_mixed ? room_like(fields, arena) : fields;
  if (is_mixed) copy_times(before, fields, 1);
  change(arena);
  if (!is_mixed) return;
  const auto restore = [&](Matrix to, Matrix from) { copy_where(!active, to, from); };
  RX_EACH_FIELD(field, fields) on_parts(restore, fields.of[field], before.of[field]);
}

// M ← M + H + H', which keeps M exactly symmetric.
RX_FUNCTION void add_with_transpose(Matrix matrix, Matrix half) {
  for_each(matrix, [=](int i, int j) { matrix(i, j) += half(i, j) + half(j, i); });
}

// M ← M + LR + (LR)'
template <class M>
RX_INLINE void add_both_ways(const M& matrix, const M& left, const M& right, Arena arena) {
  const M half = room_like(matrix, arena);
  product(half, left, right);
  on_parts([](Matrix to, Matrix term) { add_with_transpose(to, term); }, matrix, half);
}

// How many times each member's period is halved.
struct Halving {
  Real count = 0;
  // 2^-count
  Real fraction = 1;
  int most = 0;
  Real status = kOk;
};

RX_FUNCTION Halving choose_halving(const Fields<Matrix>& data, Real period, Arena arena) {
  Mask usable = is_finite(period) & (period >= 0);
  RX_EACH_FIELD(field, data) usable &= is_finite(data.of[field]);
  const int n = data.of[plant::kA].rows;
  const int chain = n < kLongestChain ? n : kLongestChain;
  Real size = norm(data.of[plant::kA]) * period;
  if (const Mask is_large = usable & (size > chain); any(is_large)) {
    const Matrix balanced = copy_of(data.of[plant::kA], arena);
    const Matrix scales = arena.vector(n);
    balance(balanced, scales, arena);
    size = select(is_large, smaller(norm(balanced) * period, size), size);
  }
  size = (size + chain) * (data.has(plant::kQ) || data.has(plant::kNoise) ? 2 : 1);

  Halving found;
  constexpr double kLargestSize = kSeriesStep * 2 * double(1ULL << (kMaxDoublings - 1));
  found.status = select(usable, select(size <= kLargestSize, kOk, kNotConverged), kNotFinite);
  for (; found.most < kMaxDoublings; ++found.most) {
    const Mask is_long = (found.status == kOk) & (size * found.fraction > kSeriesStep);
    if (!any(is_long)) break;
    found.count += select(is_long, 1, 0);
    found.fraction *= select(is_long, 0.5, 1);
  }
  return found;
}

// The weight of the series' kth term, 1 / k!.
RX_INLINE double series_weight(int k) {
  double factorial = 1;
  for (int factor = 2; factor <= k; ++factor) factorial *= factor;
  return 1 / factorial;
}

// One step of Horner's rule: computes the series from its kth term on, given the sum of the `later`
// terms.
template <class M>
RX_FUNCTION void sum_from_term(int k, const Fields<M>& sum, const Fields<M>& step,
                               const Fields<M>& later, Arena arena) {
  copy_times(sum, step, series_weight(k));
  if (k == kSeriesTerms) return;
  const M& a = step.of[plant::kA];
  const M& b = step.of[plant::kB];
  product(sum.of[plant::kA], a, later.of[plant::kA], kAdd);
  if (step.has(plant::kB)) product(sum.of[plant::kB], a, later.of[plant::kB], kAdd);
  if (step.has(plant::kQ)) add_both_ways(sum.of[plant::kQ], later.of[plant::kQ], a, arena);
  if (step.has(plant::kNoise))
    add_both_ways(sum.of[plant::kNoise], a, later.of[plant::kNoise], arena);
  if (!step.has(plant::kS)) return;
  product(sum.of[plant::kS], a.transposed(), later.of[plant::kS], kAdd);
  product(sum.of[plant::kS], later.of[plant::kQ], b, kAdd);
  add_both_ways(sum.of[plant::kR], later.of[plant::kS].transposed(), b, arena);
}

// The sampled fields for some part of the period. The exponential is their A plus the `offsets` on
// its diagonal.
template <class M>
struct Stretch {
  Fields<M> fields;
  Matrix offsets;
};

template <class M>
RX_FUNCTION Stretch<M> first_stretch(const Fields<M>& step, Arena& arena) {
  const Stretch<M> stretch{room_like(step, arena),
                           arena.vector(value_part(step.of[plant::kA]).rows)};
  fill(stretch.offsets, 1);
  Arena scratch = arena;
  const Fields<M> other = room_like(step, scratch);
  for (int k = kSeriesTerms; k > 0; --k) {
    sum_from_term(k, k % 2 ? stretch.fields : other, step, k % 2 ? other : stretch.fields, scratch);
  }
  return stretch;
}

RX_INLINE void add_offsets(const Matrix& a, const Matrix& offsets) {
  for (int i = 0; i < a.rows; ++i) a(i, i) += offsets[i];
}

// Turns the fields for the time t into those for 2t, in place.
template <class M>
RX_FUNCTION void double_fields(const Stretch<M>& stretch, Arena arena) {
  const auto& [a, b, q, r, noise, s] = stretch.fields.of;
  const auto copy_part = [](Matrix to, Matrix from) { copy(to, from); };
  const auto add_part = [](Matrix to, Matrix term) { add(to, term); };
  const M whole = room_like(a, arena);
  const M square = room_like(a, arena);
  const M tall = room_like(b, arena);
  on_parts(copy_part, whole, a);
  add_offsets(value_part(whole), stretch.offsets);
  if (stretch.fields.has(plant::kS)) {
    on_parts(copy_part, tall, s);
    product(tall, q, b, kAdd);
    on_parts(add_part, r, r);
    product(r, b.transposed(), tall, kAdd | kTriangle);
    product(r, s.transposed(), b, kAdd | kSymmetric);
    product(s, whole.transposed(), tall, kAdd);
  }
  if (stretch.fields.has(plant::kQ)) {
    product(square, q, whole);
    product(q, whole.transposed(), square, kAdd | kSymmetric);
  }
  if (stretch.fields.has(plant::kNoise)) {
    product(square, whole, noise);
    product(noise, square, whole.transposed(), kAdd | kSymmetric);
  }
  product(tall, whole, b);
  on_parts(add_part, b, tall);
  product(square, a, a);
  const Matrix offsets = stretch.offsets;
  const auto finish_square = [=](const Matrix to, const Matrix from) {
    for_each<kPackWidth>(to, [=](int i, int j) {
      to.pack(i, j) = from.pack(i, j) + to.pack(i, j) * (spread(offsets[i]) + offsets.pack(0, j));
    });
  };
  on_parts(finish_square, a, square);
}

template <class M>
RX_FUNCTION void double_stretch(const Stretch<M>& stretch, Mask active, Arena arena) {
  change_where(active, stretch.fields, arena, [&](Arena rest) { double_fields(stretch, rest); });
  const Matrix a = value_part(stretch.fields.of[plant::kA]);
  for (int i = 0; i < a.rows; ++i) {
    const Real whole = a(i, i) + stretch.offsets[i];
    const Mask has_left = active & (whole <= kNearOne);
    a(i, i) = select(has_left, whole, a(i, i));
    stretch.offsets[i] = select(has_left, 0, stretch.offsets[i]);
  }
}

// Returns the sampled fields. `step` holds the continuous ones, times the halved period.
template <class M>
RX_INLINE Fields<M> sample(const Fields<M>& step, const Halving& halving, Arena& arena) {
  const Stretch<M> stretch = first_stretch(step, arena);
  for (int k = 0; k < halving.most; ++k) double_stretch(stretch, halving.count > k, arena);
  add_offsets(value_part(stretch.fields.of[plant::kA]), stretch.offsets);
  return stretch.fields;
}

}  // namespace
}  // namespace riccatix
