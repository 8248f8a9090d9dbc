// What the filter's general path and its sweeps share of looking ahead: the forecasts of the
// measurements, and the state after the last step. A NaN that no measurement depends on counts as
// zero in both, and is then put into the entries that depend on it.
#pragma once

#include "outputs.hpp"

namespace riccatix {
namespace {

// Zero for a finite matrix, and else NaN.
RX_INLINE Real unknown_part(const Matrix& matrix) {
  return select(is_finite(matrix), 0, not_a_number());
}

// The forecasts of all sensors, missing or not. The caller fills `means` and `variances`.
class Forecasts {
 public:
  // The present step's C, and the diagonal of its R.
  const Matrix c, noise;
  const Matrix means, variances;
  Real c_size = 0;
  // The scales of the last results.
  Real of_means = 0, of_variances = 0;

  RX_INLINE Forecasts(const Job& job, const Members& members, Arena& arena)
      : c(arena.matrix(int(job.p), job.states())),
        noise(arena.vector(c.rows)),
        means(arena.vector(c.rows)),
        variances(arena.vector(c.rows)),
        job_(job),
        members_(members),
        unknown_means_(arena.vector(c.rows)),
        unknown_variances_(arena.vector(c.rows)) {}

  RX_INLINE void read(Index step, Arena arena) {
    const bool varies = job_.operands[filter_operand::kC].sizes[0] > 1 ||
                        job_.operands[filter_operand::kR].sizes[0] > 1;
    if (varies || !is_loaded_) load_sensors(step, arena);
  }

  // Checks the results, whose errors are in units of eps. Stores them except in reverse mode.
  RX_FUNCTION void finish(Checks& checks, Real means_error, Real variances_error, Real least_weight,
                          Mask chosen, Index step) {
    const Real seen = least_weight * square(c_size);
    of_means = checks.compare(means_error, norm(means), rough_root(noise_size_ + seen));
    of_variances = checks.compare(variances_error, norm(variances), kSmallFloor * seen);
    if (has_unknowns_) {
      add(means, unknown_means_);
      add(variances, unknown_variances_);
    }
    const Outputs outputs{job_, members_, checks};
    outputs.store(filter_result::kForecast, means, of_means, step, job_.steps, chosen);
    outputs.store(filter_result::kForecastVar, variances, of_variances, step, job_.steps, chosen);
  }

 private:
  RX_FUNCTION void load_sensors(Index step, Arena arena) {
    const Matrix r = arena.matrix(c.rows, c.rows);
    load(c, job_, filter_operand::kC, members_, step);
    load(r, job_, filter_operand::kR, members_, step);
    for (int j = 0; j < c.rows; ++j) {
      noise[j] = r(j, j);
      unknown_means_[j] = unknown_part(rows_of(c, j, 1));
      unknown_variances_[j] = select(is_finite(noise[j]), unknown_means_[j], not_a_number());
    }
    has_unknowns_ = any(!is_finite(unknown_variances_));
    if (has_unknowns_) {
      clear_unless_finite(c);
      clear_unless_finite(noise);
    }
    c_size = norm(c);
    noise_size_ = norm(noise);
    is_loaded_ = true;
  }

  const Job& job_;
  const Members& members_;
  const Matrix unknown_means_, unknown_variances_;
  Real noise_size_ = 0;
  bool is_loaded_ = false;
  bool has_unknowns_ = false;
};

// Lets a NaN in the last A, Q or drift reach the next state's mean and covariance.
RX_FUNCTION void mark_unknowns(In<Matrix> mean, In<Matrix> cov, const Job& job,
                               const Members& members, Arena arena) {
  const Matrix given = arena.like(cov);
  const Matrix rows = arena.like(mean);
  load(given, job, filter_operand::kA, members, job.steps - 1);
  for (int i = 0; i < cov.rows; ++i) rows[i] = unknown_part(rows_of(given, i, 1));
  load(given, job, filter_operand::kQ, members, job.steps - 1);
  RX_EACH(i, j, cov)
    cov(i, j) += select(is_finite(given(i, j) + given(j, i)), rows[i] + rows[j], not_a_number());
  add(mean, rows);
  if (!job.given(filter_operand::kDrift)) return;
  load(rows, job, filter_operand::kDrift, members, job.steps - 1);
  for (int i = 0; i < cov.rows; ++i) mean[i] += select(is_finite(rows[i]), 0, not_a_number());
}

}  // namespace
}  // namespace riccatix
