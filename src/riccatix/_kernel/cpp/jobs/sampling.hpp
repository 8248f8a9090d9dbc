// The sampling job. Its results are the six fields, and then each member's status.
#pragma once

#include "../method/sampling.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

// Reads the plant, its weights and its noise. It sets the summary's bits for asymmetric weights.
RX_FUNCTION Fields<Matrix> read_fields(const Job& job, const Members& members, int& summary,
                                       Arena& arena) {
  const int n = job.states();
  const int m = job.inputs();
  const bool has_cost = job.given(plant::kQ);
  const int rows[] = {n, n, n * has_cost, m * has_cost, n * job.given(plant::kNoise), n * has_cost};
  Fields<Matrix> data;
  for (int field = 0; field < kFieldCount; ++field) {
    data.of[field] =
        arena.matrix(rows[field], field == plant::kB || field == plant::kS ? m : rows[field]);
  }
  RX_EACH_FIELD(field, data) {
    const Matrix& matrix = data.of[field];
    field == plant::kS && !job.given(plant::kS) ? clear(matrix) : load(matrix, job, field, members);
    if (is_weight(field)) summary |= take_symmetric_part(matrix, job);
  }
  return data;
}

// Which members' fields are too large for the job's arrays.
RX_FUNCTION Mask overflows(const Fields<Matrix>& sampled, const Job& job) {
  constexpr double kLargestSingle = 0x1.fffffep127;
  Mask fits = everywhere();
  RX_EACH_FIELD(field, sampled) {
    fits &= is_finite(sampled.of[field]);
    if (job.has(kSingle)) fits &= largest(sampled.of[field]) <= kLargestSingle;
  }
  return !fits;
}

// Prepares a field for storing. The members that are not `right` get `otherwise` in every entry.
RX_FUNCTION void finish_field(Matrix matrix, const Job& job, Mask right, Real otherwise) {
  fill_where(!right, matrix, otherwise);
  if (job.has(kComplex)) round_as_stored(matrix, job);
}

RX_FUNCTION Report sampling_job(const Job& job, const Members& members, Pass /*pass*/,
                                Arena arena) {
  Report report;
  const Fields<Matrix> step = read_fields(job, members, report.summary, arena);
  const Real period = loaded_number(job, plant::kDt, members, arena);
  const Halving halving = choose_halving(step, period, arena);
  copy_times(step, step, period * halving.fraction);
  const Fields<Matrix> sampled = sample(step, halving, arena);

  const Mask has_overflown = (halving.status == kOk) & overflows(sampled, job);
  const Real status = select(has_overflown, kNoSolution, halving.status);
  RX_EACH_FIELD(field, sampled) {
    finish_field(sampled.of[field], job, status == kOk, not_a_number());
    store(job, field, members, everywhere(), sampled.of[field]);
  }
  store_code<int>(job, sampling_result::kStatus, members, everywhere(), status);
  if (any(status > kOk)) report.summary |= kSomeNotOk;
  return report;
}

}  // namespace
}  // namespace riccatix
