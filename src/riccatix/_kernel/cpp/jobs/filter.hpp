// The Kalman filter's job. It runs the regulator's recursion on the transposed plant, forwards in
// time. X is the covariance, p the mean, W the innovation's covariance and h minus the innovation.
// _numerics/filter.py is the same in array code.
#pragma once

#include "../method/likelihood.hpp"
#include "forecasts.hpp"
#include "series.hpp"
#include "smoothing.hpp"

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

// The log-likelihood of some steps.
struct Likelihood {
  ScaledProduct whitening;
  // The sum of h'W⁻¹h, and the number of measurements.
  Real squares = 0;
  Real count = 0;
  // The estimated rounding error, in units of eps.
  Real error = 0;

  RX_INLINE static Likelihood of_step(const Recursion& recursion, const Matrix& presence) {
    const Lines& whitened = recursion.whitened_lines;
    Likelihood found;
    found.squares = squared_norm(whitened.linear());
    for (int j = 0; j < presence.columns; ++j) {
      found.count += presence[j];
      found.whitening.multiply(recursion.whitening(j, j));
    }
    const Real error = recursion.weight_error() + square(recursion.coupling) +
                       recursion.of_rounding_r * found.squares +
                       rough_root(found.squares) * typical_norm(whitened.linear_probes());
    found.error = select(found.count > 0, error, 0);
    return found;
  }

  RX_INLINE void include(const Likelihood& step) {
    whitening.multiply(step.whitening);
    squares += step.squares;
    count += step.count;
    error += step.error;
  }

  // Checks the result and stores it, except in reverse mode. Returns its scale.
  RX_FUNCTION Real finish(int result, const Outputs& outputs, Index step, Index steps,
                          Arena arena) const {
    const Matrix total = arena.vector(1);
    total[0] = log_likelihood(whitening, squares, count);
    const Real scale = outputs.checks.compare(error, magnitude(total[0]), count);
    outputs.store(result, total, scale, step, steps);
    return scale;
  }
};

// Whether a run needs either of two results. Reverse mode needs only those that have a cotangent.
RX_INLINE bool needs(const Job& job, int first, int second) {
  return !job.has(kAdjoint) || job.given(kFilterCotangents + first) ||
         job.given(kFilterCotangents + second);
}

RX_INLINE bool needs_forecasts(const Job& job) {
  return job.has(kForecasts) && needs(job, estimates::kForecast, estimates::kForecastVar);
}

// The forecasts from the recursion's predicted state.
RX_FUNCTION void forecast(Forecasts& forecasts, const Recursion& recursion, Checks& checks,
                          Real least_weight, Index step, Arena arena) {
  forecasts.read(step, arena);
  const Matrix c = forecasts.c;
  const Lines seen{product_of(recursion.lines.all, c.transposed(), arena)};
  const Matrix half = product_of(c, recursion.x, arena);
  copy(forecasts.means, seen.linear());
  const Matrix roots = arena.vector(c.columns);
  for (int k = 0; k < c.columns; ++k) roots[k] = rough_root(magnitude(recursion.x(k, k)));
  Real of_means = 0;
  Real of_variances = 0;
  for (int j = 0; j < c.rows; ++j) {
    forecasts.variances[j] = dot(half, j, rows_of(c, j, 1)) + forecasts.noise[j];
    Real size = 0;
    for (int k = 0; k < c.columns; ++k) {
      size += magnitude(c(j, k)) * roots[k];
      of_means += magnitude(c(j, k) * recursion.lines.all[k]);
    }
    of_variances += square(size);
  }
  forecasts.finish(checks, typical_norm(seen.linear_probes()) + of_means,
                   square(typical_norm(seen.probes())) + of_variances, least_weight, everywhere(),
                   step);
}

// Runs the filter, and returns the model's least weight. For reverse mode it fills the tape, and
// stores no results.
RX_FUNCTION LeastWeight run_filter(Series& series, Checks& checks, const Tape& tape, const Job& job,
                                   const Members& members, Arena arena) {
  const Index steps = job.steps;
  const Index kept = job.kept;
  const bool is_adjoint = job.has(kAdjoint);
  Recursion recursion(job.states(), int(job.p), true, checks.shake, arena);
  Forecasts forecasts(job, members, arena);
  const Outputs outputs{job, members, checks};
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
    const Matrix scales = record.scales;
    if (is_adjoint) keep_cost(record, recursion);
    if (needs_forecasts(job)) {
      forecast(forecasts, recursion, checks, least.value(), step, scratch);
      scales[estimates::kForecast] = forecasts.of_means;
      scales[estimates::kForecastVar] = forecasts.of_variances;
    }
    recursion.step(measurement, scratch);
    const Likelihood of_step = Likelihood::of_step(recursion, measurement.presence);
    likelihood.include(of_step);

    checks.examine_weight(recursion, measurement, least, series.stage.q, scratch);
    checks.require_finite(likelihood.squares);
    if (job.has(kForecasts)) {
      scales[estimates::kStepLoglik] =
          of_step.finish(estimates::kStepLoglik, outputs, step, steps, scratch);
    }
    if (const Index place = step - (steps - kept); place >= 0) {
      const Matrix mean = recursion.lines.linear();
      const Real cov_size = norm(recursion.x);
      if (may_be_negative(recursion.x, larger(series.norm_of(role::kQ), cov_size)))
        series.summary |= kSomeNegative;
      scales[estimates::kCov] = checks.compare_cov(recursion.x_error(), cov_size, least.value());
      scales[estimates::kMean] = checks.compare_mean(recursion.linear_error(), mean, least.value());
      outputs.store(estimates::kMean, mean, scales[estimates::kMean], place, kept);
      outputs.store(estimates::kCov, recursion.x, scales[estimates::kCov], place, kept);
    }
    if (step + 1 == steps) {
      scales[estimates::kLoglik] = likelihood.finish(estimates::kLoglik, outputs, 0, 1, scratch);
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
    }
    recursion.step(prediction, scratch);
  }
  if (!any(checks.running) || !needs(job, estimates::kNextMean, estimates::kNextCov)) return least;

  const Matrix scales = tape[steps - 1].scales;
  const Matrix mean = recursion.lines.linear();
  scales[estimates::kNextMean] = checks.compare_mean(recursion.linear_error(), mean, least.value());
  scales[estimates::kNextCov] =
      checks.compare_cov(recursion.x_error(), norm(recursion.x), least.value());
  checks.end_step(steps - 1, [] { return everywhere(); });
  mark_unknowns(mean, recursion.x, job, members, arena);
  outputs.store(estimates::kNextMean, mean, scales[estimates::kNextMean]);
  outputs.store(estimates::kNextCov, recursion.x, scales[estimates::kNextCov]);
  return least;
}

// Runs the filter again from a capped prior, and smooths.
RX_FUNCTION void smooth(Series& series, Checks& checks, const LeastWeight& least, const Job& job,
                        const Members& members, Arena arena) {
  Recursion recursion(job.states(), int(job.p), true, checks.shake, arena);
  series.read_boundary(recursion);
  Smoother smoother(recursion.x, least.noise_level(), job.steps, arena);
  const Stage prediction = prediction_of(series.stage);
  for (Index step = 0; step < job.steps && goes_on(job, step); ++step) {
    Arena scratch = arena;
    const SmootherRecord record = smoother[step];
    series.read(step, 1);
    const Measurement measurement(series.stage, scratch);
    copy(record.state.x(), recursion.x);
    copy(record.state.lines().all, recursion.lines.all);
    recursion.step(measurement, scratch);
    if (!kIsExtended) checks.compare_weight(recursion.weight_error());
    const Matrix rows = product_of(recursion.whitening, measurement.b.transposed(), scratch);
    record.keep_model(prediction.a.transposed(), rows, recursion.whitened, scratch);
    // h is minus the innovation.
    clear(record.information.lines().all);
    product(record.information.lines().all, recursion.whitened_lines.all, rows, kSubtract);
    recursion.step(prediction, scratch);
  }
  finish_smoothing(smoother, checks, least.value(), job, members, everywhere(), arena);
  checks.end_step(job.steps - 1, [] { return everywhere(); });
}

// How many entries a result has for each member.
RX_INLINE Index filter_entries(const Job& job, int result) {
  const Index of_means = job.kept * job.n;
  const Index of_forecasts = job.steps * job.p;
  const Index entries[] = {1,         of_means,     of_means * job.n, job.n,    job.n * job.n,
                           job.steps, of_forecasts, of_forecasts,     of_means, of_means * job.n};
  return entries[result];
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
  const LeastWeight least = run_filter(series, checks, tape, job, members, arena);
  if (job.has(kSmooths) && any(checks.running)) smooth(series, checks, least, job, members, arena);
  for (int result = 0; result < estimates::kStatus; ++result) {
    fill_result(job, result, members, checks.status > kOk, filter_entries(job, result),
                not_a_number());
  }
  Report report{kDone, series.summary};
  store_verdict(report, job, estimates::kStatus, members, checks);
  return report;
}

}  // namespace
}  // namespace riccatix
