// The job for the Kalman filter's reverse mode. It reads the filter's operands and then the
// cotangents of its results, and returns the gradients in the operands. `undo_filter` in
// _numerics/filter.py is the same in array code.
#pragma once

#include "filter.hpp"

namespace riccatix {
namespace {

// A measurement and the prediction after it are undone as one step of the regulator, with the gain
// KA'. A filtered state that is among the results is one more such step, with A = I.
RX_FUNCTION Report filter_derivative_job(const Job& job, const Members& members, Pass /*pass*/,
                                         Arena arena) {
  const int n = job.states();
  Series series(job, members, true, arena);
  Checks checks(job, kRecursionDerivativeGoal, kSingular);
  const Tape tape(job, false, arena);
  run_filter(series, checks, tape, job, members, arena);
  Report report;
  report.send(checks.deferred(), kExtended);
  if (!any(!checks.deferred())) return report;

  const Matrix in_loglik = series.read_cotangent(kLoglik, 0, 1, 1, arena);
  CostGradient in_predicted = zero_gradient(n, true, arena);
  CostGradient in_earlier = zero_gradient(n, true, arena);
  Stage in_measurement;
  in_measurement.b = series.gradient.b;
  in_measurement.r = series.gradient.r;
  in_measurement.r_linear = series.gradient.r_linear;
  for (Index step = job.steps - 1; step >= 0 && goes_on(job, step); --step) {
    Arena scratch = arena;
    Record record = tape[step];
    series.read(step, -1, 1 << kA | 1 << kB | 1 << kInputLinear);
    Measurement measurement(series.stage, scratch);
    if (job.has(kHistory) || step + 1 == job.steps) {
      Arena room = scratch;
      const StepGradient outer{zero_gradient(n, true, room), {}, {}};
      if (series.add_cotangents(outer.cost, kCovariances, kMeans, step, room))
        undo_step(in_measurement, in_earlier, measurement, record, outer, room);
    }
    measurement.a = series.stage.a;
    record.gain = product_of(record.gain, series.stage.a, scratch);
    const StepGradient outer{in_predicted, {}, {}, in_loglik ? in_loglik[0] : 0};
    undo_step(series.gradient, in_earlier, measurement, record, outer, scratch);
    series.store_gradients(step, step == 0, scratch);
    move_on(in_predicted, in_earlier);
  }
  series.store_boundary_gradient(in_predicted, arena);
  series.finish_gradients(checks.running & !checks.is_inaccurate);
  return report;
}

}  // namespace
}  // namespace riccatix
