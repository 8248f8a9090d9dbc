// The Kalman filter's job. It runs the regulator's recursion on the transposed plant, forwards in
// time. X is the covariance, p the mean, W the innovation's covariance and h minus the innovation.
// _numerics/filter.py is the same in array code.
#pragma once

#include "../method/likelihood.hpp"
#include "series.hpp"

#if RX_HAS_SWEEPS
#include "../sweeps/filter.hpp"
#endif

namespace riccatix {
namespace {

namespace model = filter_operand;
namespace estimates = filter_result;

// The filter is the regulator's dual.
RX_INLINE Form filter_form(const Job& job) {
  Form form{int(job.p), model::kCount, {}};
  for (int& slot : form.slots) slot = Form::kNobody;
  form.slots[role::kA] = model::kA;
  form.slots[role::kB] = model::kC;
  form.slots[role::kQ] = model::kQ;
  form.slots[role::kR] = model::kR;
  form.slots[role::kRLinear] = model::kY;
  form.slots[role::kQLinear] = model::kDrift;
  form.slots[role::kFinal] = model::kCov;
  form.slots[role::kFinalLinear] = model::kMean;
  form.transposed = 1 << role::kA | 1 << role::kB;
  form.negated = 1 << role::kRLinear;
  form.predicting = 1 << role::kA | 1 << role::kQ | 1 << role::kQLinear;
  return form;
}

// The measurement of the present step, as a step with A = I. A sensor that is missing gets a zero
// row of C and a variance of 1, so it changes nothing.
struct Measurement : Stage {
  // 1 for each sensor that is present, and else 0.
  Matrix presence;
  // Whether any member misses a sensor.
  bool has_gap = false;

  RX_FUNCTION Measurement(const Stage& data, Arena& arena) : presence(arena.like(data.r_linear)) {
    b = data.b;
    b_sizes = data.b_sizes;
    r = data.r;
    r_linear = arena.like(data.r_linear);
    Mask is_complete = everywhere();
    for (int j = 0; j < presence.columns; ++j) {
      const Mask is_present = data.r_linear[j] == data.r_linear[j];
      presence[j] = select(is_present, 1, 0);
      r_linear[j] = select(is_present, -data.r_linear[j], 0);
      is_complete &= is_present;
    }
    has_gap = any(!is_complete);
    if (!has_gap) return;
    b = copy_of(b, arena);
    RX_EACH(i, j, b) b(i, j) = select(presence[j] > 0, b(i, j), 0);
    b_sizes = magnitudes(b, arena);
    r = copy_of(r, arena);
    RX_EACH(i, j, r) r(i, j) = select(presence[i] * presence[j] > 0, r(i, j), i == j);
  }

  RX_INLINE Mask is_usable() const { return is_finite(b) & is_finite(r) & is_finite(r_linear); }
};

// The step from one state to the next, which has no inputs.
RX_INLINE Stage prediction_of(const Stage& data) {
  Stage prediction;
  prediction.a = data.a;
  prediction.a_sizes = data.a_sizes;
  prediction.q = data.q;
  prediction.q_linear = data.q_linear;
  return prediction;
}

// Accumulates the log-likelihood.
class Likelihood {
 public:
  // The estimated rounding error of the sum, in units of eps.
  Real error = 0;

  RX_INLINE void include(const Recursion& recursion, const Matrix& presence) {
    const Lines& whitened = recursion.whitened_lines;
    const Real squares = squared_norm(whitened.linear());
    squares_ += squares;
    const Real sensors_before = sensors_;
    for (int j = 0; j < presence.columns; ++j) {
      sensors_ += presence[j];
      whitening_.multiply(recursion.whitening(j, j));
    }
    const Real of_step = recursion.weight_error() + square(recursion.coupling) +
                         recursion.of_rounding_r * squares +
                         rough_root(squares) * typical_norm(whitened.linear_probes());
    error += select(sensors_ > sensors_before, of_step, 0);
  }

  // The sum of h'W⁻¹h so far.
  RX_INLINE Real squares() const { return squares_; }
  // How many measurements there have been.
  RX_INLINE Real count() const { return sensors_; }

  RX_INLINE Real total() const { return log_likelihood(whitening_, squares_, sensors_); }

 private:
  Real squares_ = 0;
  Real sensors_ = 0;
  ScaledProduct whitening_;
};

// Runs the filter, and returns the log-likelihood. For a derivative it fills the tape, and stores
// no results.
RX_FUNCTION Real run_filter(Series& series, Checks& checks, const Tape& tape, const Job& job,
                            const Members& members, Arena arena) {
  const Index steps = job.steps;
  const Index kept = job.kept;
  const bool is_adjoint = job.has(kAdjoint);
  Recursion recursion(job.states(), int(job.p), true, checks.shake, arena);
  const Lines offset{arena.like(recursion.of_inputs.all)};
  const Stage prediction = prediction_of(series.stage);
  Likelihood likelihood;
  checks.fail(!series.read_boundary(recursion), kNotFinite, 0);
  LeastWeight least(recursion.x);
  bool knows_all_sensors = false;

  for (Index step = 0; step < steps && any(checks.running) && goes_on(job, step); ++step) {
    Arena scratch = arena;
    series.read(step, 1);
    const Measurement measurement(series.stage, scratch);
    checks.fail(!series.were_predictions_finite(), kNotFinite, step);
    least.include_q(series.norm_of(role::kQ));
    if (!knows_all_sensors) least.include_r(measurement, scratch);
    knows_all_sensors |= !measurement.has_gap && !series.varies(role::kB, role::kR);
    const Record record = tape[step];
    if (is_adjoint) keep_cost(record, recursion);
    recursion.step(measurement, scratch);
    likelihood.include(recursion, measurement.presence);

    checks.examine_weight(recursion, measurement, least, series.stage.q, scratch);
    checks.require_finite(likelihood.squares());
    const bool is_returned = step >= steps - kept;
    if (is_returned) {
      const Real cov_size = norm(recursion.x);
      if (may_be_negative(recursion.x, larger(series.norm_of(role::kQ), cov_size)))
        series.summary |= kSomeNegative;
      record.scales[estimates::kCov] =
          checks.compare(recursion.x_error(), cov_size, kSmallFloor * least.value());
      record.scales[estimates::kMean] = checks.compare(
          recursion.linear_error(), norm(recursion.lines.linear()), rough_root(least.value()));
    }
    if (step + 1 == steps) {
      record.scales[estimates::kLoglik] =
          checks.compare(likelihood.error, magnitude(likelihood.total()), likelihood.count());
    }
    checks.end_step(step, [&] { return measurement.is_usable(); });

    if (is_adjoint) {
      recursion.find_gain(record.gain, offset);
      // Reverse mode also uses the gain times A.
      const Real stretch = larger(series.norm_of(role::kA) * (1 / root(double(job.n))), 1);
      record.errors[Record::kOfWeight] = recursion.weight_error();
      record.errors[Record::kOfGain] = stretch * recursion.gain_error(offset, norm(record.gain));
      record.errors[Record::kOfOffset] = recursion.offset_error(offset, norm(offset.linear()));
      copy(record.offset, offset.linear());
      // With these zeros, no gradient reaches a missing sensor.
      RX_EACH(i, j, record.whitening)
        record.whitening(i, j) = recursion.whitening(i, j) * measurement.presence[j];
    } else if (is_returned) {
      store_step(job, estimates::kMean, members, recursion.lines.linear(), step - (steps - kept),
                 kept);
      store_step(job, estimates::kCov, members, recursion.x, step - (steps - kept), kept);
    }
    if (step + 1 < steps) recursion.step(prediction, scratch);
  }
  return likelihood.total();
}

RX_FUNCTION Report filter_job(const Job& job, const Members& members, [[maybe_unused]] Pass pass,
                              Arena arena) {
#if RX_HAS_SWEEPS
  if (pass == kUsual) return filter_by_sweeps(job, members, arena);
  forget_memo(arena);
#endif
  Series series(job, members, filter_form(job), arena);
  Checks checks(job, root(job.eps()), kSingular);
  const Tape tape(job, series, arena);
  const Real loglik = run_filter(series, checks, tape, job, members, arena);
  const Mask failed = checks.status > kOk;
  const Index of_means = job.kept * job.n;
  store_number(job, estimates::kLoglik, members, everywhere(),
               select(failed, not_a_number(), loglik));
  fill_result(job, estimates::kMean, members, failed, of_means, not_a_number());
  fill_result(job, estimates::kCov, members, failed, of_means * job.n, not_a_number());
  Report report{kDone, series.summary};
  store_verdict(report, job, estimates::kStatus, members, checks);
  return report;
}

}  // namespace
}  // namespace riccatix
