// The job for the Kalman filter's derivatives. Reverse mode reads the filter's operands and then
// the cotangents of its results, and returns the gradients in the operands.
// _numerics/filter_adjoint.py is the same in array code. With tangents, a dual variant runs this or
// the filter's own job.
#pragma once

#include "filter.hpp"
#include "gradients.hpp"

#if RX_HAS_SWEEPS
#include "../sweeps/filter_derivative.hpp"
#endif

namespace riccatix {
namespace {

// The forecasts are Cm, and their variances are the diagonal of CPC' + R.
RX_FUNCTION void undo_forecasts(const CostGradient& in_state, Gradients& gradients,
                                GradientErrors& errors, const Forecasts& forecasts,
                                const Record& record, Index step, Arena arena) {
  const Matrix c = forecasts.c;
  const Stage& in_data = gradients.of_step;
  const auto read = [&](int result) {
    return gradients.read_cotangent(result, step, record.scales[result], 1, c.rows, arena);
  };
  const Matrix in_means = read(estimates::kForecast);
  const Matrix in_variances = read(estimates::kForecastVar);
  errors.include_forecasts(record, forecasts.c_size, norm(in_means), norm(in_variances));
  if (in_means) {
    product(in_state.linear, in_means, c, kAdd);
    add_outer(in_data.b, record.linear, in_means);
  }
  if (!in_variances) return;
  const Matrix weighted = arena.like(c);
  RX_EACH(j, k, c) weighted(j, k) = in_variances[j] * c(j, k);
  product(in_state.x, c.transposed(), weighted, kAdd | kSymmetric);
  for (int j = 0; in_data.r && j < c.rows; ++j) in_data.r(j, j) += in_variances[j];
  multiply(weighted, 2);
  if (in_data.b) product(in_data.b, record.x, weighted.transposed(), kAdd);
}

// A measurement and the prediction after it are undone as one step of the regulator, with the gain
// KA'. A filtered state that is among the results is one more such step, with A = I.
RX_FUNCTION void undo_filter(Series& series, Gradients& gradients, GradientErrors& errors,
                             Shaker shake, const Tape& tape, const Job& job, const Members& members,
                             Arena arena) {
  const int n = job.states();
  const auto read_number = [&](int result, Index step, Real scale) {
    Arena scratch = arena;
    const Matrix given = gradients.read_cotangent(result, step, scale, 1, 1, scratch);
    return given ? given[0] : Real(0);
  };
  const Matrix last_scales = tape[job.steps - 1].scales;
  const Real in_loglik = read_number(estimates::kLoglik, 0, last_scales[estimates::kLoglik]);
  Forecasts forecasts(job, members, arena);
  CostGradient in_predicted = zero_gradient(n, true, arena);
  CostGradient in_earlier = zero_gradient(n, true, arena);
  gradients.add_cotangents(in_predicted, estimates::kNextCov, estimates::kNextMean, 0, last_scales,
                           arena);
  Stage in_measurement;
  in_measurement.b = gradients.of_step.b;
  in_measurement.r = gradients.of_step.r;
  in_measurement.r_linear = gradients.of_step.r_linear;
  for (Index step = job.steps - 1; step >= 0 && goes_on(job, step); --step) {
    Arena scratch = arena;
    Record record = tape[step];
    const Real in_share =
        read_number(estimates::kStepLoglik, step, record.scales[estimates::kStepLoglik]);
    if (needs_forecasts(job)) {
      forecasts.read(step, scratch);
      undo_forecasts(in_earlier, gradients, errors, forecasts, record, step, scratch);
    }
    series.read(step, -1, 1 << role::kA | 1 << role::kB | 1 << role::kRLinear);
    Measurement measurement(series.stage, scratch);
    const Real c_size = measurement.has_gap ? norm(measurement.b) : series.norm_of(role::kB);
    if (step >= job.steps - job.kept) {
      Arena room = scratch;
      const StepGradient outer{zero_gradient(n, true, room), {}, {}};
      if (gradients.add_cotangents(outer.cost, estimates::kCov, estimates::kMean, step,
                                   record.scales, room)) {
        errors.include_step(series, c_size, record, outer, false);
        undo_step(in_measurement, in_earlier, measurement, record, outer, {}, room);
      }
    }
    measurement.a = series.stage.a;
    record.gain = product_of(record.gain, series.stage.a, scratch);
    const StepGradient outer{in_predicted, {}, {}, in_loglik + in_share};
    errors.include_step(series, c_size, record, outer, true);
    undo_step(gradients.of_step, in_earlier, measurement, record, outer, errors.probes, scratch);
    errors.end_step(scratch);
    gradients.end_step(step, step == 0, scratch);
    move_on(in_predicted, in_earlier, shake);
  }
  gradients.store(role::kFinal, in_predicted.x, arena);
  gradients.store(role::kFinalLinear, in_predicted.linear, arena);
}

RX_FUNCTION Report filter_gradients(const Job& job, const Members& members,
                                    [[maybe_unused]] Pass pass, Arena arena) {
#if RX_HAS_SWEEPS
  if (pass == kUsual && takes_sweeps(job)) return filter_derivative_by_sweeps(job, members, arena);
  forget_memo(arena);
#endif
  Series series(job, members, filter_form(job), arena);
  Gradients gradients(job, members, series, arena);
  const Tape tape(job, series, arena);
  const auto run = [&](Checks& checks) { run_filter(series, checks, tape, job, members, arena); };
  const auto undo = [&](GradientErrors& errors, Shaker shake, Arena scratch) {
    undo_filter(series, gradients, errors, shake, tape, job, members, scratch);
  };
  return differentiate(job, gradients, run, undo, arena);
}

RX_INLINE Report filter_derivative_job(const Job& job, const Members& members, Pass pass,
                                       Arena arena) {
#if RX_DUAL
  const auto run = [&](const Members& measured) {
    return (job.has(kAdjoint) ? filter_gradients : filter_job)(job, measured, pass, arena);
  };
  return along_tangents(job, members, run, [&](int result) { return filter_entries(job, result); });
#else
  return filter_gradients(job, members, pass, arena);
#endif
}

}  // namespace
}  // namespace riccatix
