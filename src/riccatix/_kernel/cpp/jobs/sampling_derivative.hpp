// The job for the first derivatives of sampling. In forward mode it reads the data and their
// changes, and returns the changes of the sampled fields. In reverse mode it reads the data and the
// cotangents of the sampled fields, and returns the gradients in the data.
#pragma once

#include "../method/sampling_adjoint.hpp"
#include "sampling.hpp"

namespace riccatix {
namespace {

constexpr int kFirstSeed = plant::kCount;

// Forward mode: replaces the data's `change` by that of the sampled fields. Returns which members
// overflow.
RX_FUNCTION Mask sample_forward(Fields<Matrix>& change, Real of_period, const Fields<Matrix>& data,
                                Real period, const Halving& halving, const Job& job, Arena& arena) {
  Fields<Dual> step;
  Fields<Matrix> values = room_like(data, arena);
  copy_times(values, data, of_period * halving.fraction);
  copy_times(change, change, period * halving.fraction);
  RX_EACH_FIELD(field, data) add(change.of[field], values.of[field]);
  copy_times(values, data, period * halving.fraction);
  for (int field = 0; field < kFieldCount; ++field) {
    step.of[field] = {values.of[field], change.of[field]};
  }
  const Fields<Dual> sampled = sample(step, halving, arena);
  for (int field = 0; field < kFieldCount; ++field) {
    values.of[field] = sampled.of[field].value;
    change.of[field] = sampled.of[field].change;
  }
  return overflows(values, job);
}

// Reverse mode: replaces the `gradient` in the sampled fields by that in the data. Returns which
// members overflow.
RX_FUNCTION Mask sample_backward(const Fields<Matrix>& gradient, Real& in_period,
                                 const Fields<Matrix>& data, Real period, const Halving& halving,
                                 const Job& job, Arena arena) {
  const Fields<Matrix> step = room_like(data, arena);
  copy_times(step, data, period * halving.fraction);
  RX_EACH_FIELD(field, data) if (is_weight(field)) multiply(gradient.of[field], 2);
  Mask has_overflown = nowhere();
  undo_doublings(gradient, step, halving, arena,
                 [&](const Fields<Matrix>& sampled) { has_overflown = overflows(sampled, job); });
  undo_series(gradient, step, arena);
  RX_EACH_FIELD(field, data) {
    const Matrix& matrix = gradient.of[field];
    if (is_weight(field)) multiply(matrix, 0.5);
    RX_EACH(i, j, matrix) in_period += matrix(i, j) * data.of[field](i, j);
    multiply(matrix, period * halving.fraction);
  }
  // The real form of a complex matrix holds each entry twice.
  in_period *= halving.fraction / job.parts();
  return has_overflown;
}

RX_FUNCTION Report sampling_derivative_job(const Job& job, const Members& members, Pass /*pass*/,
                                           Arena arena) {
  int unreported = 0;
  const Fields<Matrix> data = read_fields(job, members, unreported, arena);
  const Real period = loaded_number(job, plant::kDt, members, arena);
  const Halving halving = choose_halving(data, period, arena);

  Fields<Matrix> moved = room_like(data, arena);
  Real of_period = 0;
  if (job.given(kFirstSeed + plant::kDt)) {
    of_period = loaded_number(job, kFirstSeed + plant::kDt, members, arena);
  }
  Mask is_usable = is_finite(of_period);
  Mask moves = magnitude(of_period) > 0;
  RX_EACH_FIELD(field, data) {
    const Matrix& matrix = moved.of[field];
    const int slot = kFirstSeed + field;
    job.given(slot) ? load(matrix, job, slot, members) : clear(matrix);
    is_usable &= is_finite(matrix);
    moves |= largest(matrix) > 0;
    if (is_weight(field)) symmetrize(matrix);
  }

  const bool is_adjoint = job.has(kAdjoint);
  const Mask has_overflown =
      is_adjoint ? sample_backward(moved, of_period, data, period, halving, job, arena)
                 : sample_forward(moved, of_period, data, period, halving, job, arena);
  const Mask has_derivative = (halving.status == kOk) & !has_overflown;
  const Mask right = has_derivative & is_usable & moves;
  const Real otherwise = without_derivative(has_derivative, is_usable, moves);
  RX_EACH_FIELD(field, data) {
    finish_field(moved.of[field], job, right, otherwise);
    Arena scratch = arena;
    const Matrix& found = moved.of[field];
    store(job, field, members, everywhere(),
          is_adjoint ? as_operand(found, job, field, scratch) : found);
  }
  const Matrix number = arena.matrix(job.parts(), job.parts());
  clear(number);
  number(0, 0) = select(right, of_period, otherwise);
  store(job, plant::kDt, members, everywhere(), number);
  return {};
}

}  // namespace
}  // namespace riccatix
