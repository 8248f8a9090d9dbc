// The job for the regulator's reverse mode. It reads the regulator's operands and then the
// cotangents of its results, and returns the gradients in the operands. `undo_regulator` in
// _numerics/regulator.py is the same in array code.
#pragma once

#include "regulator.hpp"

namespace riccatix {
namespace {

// The reverse mode of roll_out. It goes backwards in time, and puts the gradients in each state and
// each input on the tape.
RX_FUNCTION void undo_roll_out(Series& series, const Tape& tape, const Job& job,
                               const Members& members, Arena arena) {
  const Matrix in_state = arena.vector(job.states());
  const auto read = [&](const Matrix& to, int result, Index step) {
    Arena scratch = arena;
    const Matrix given = series.read_cotangent(result, step, 1, to.columns, scratch);
    given ? copy(to, given) : clear(to);
  };
  read(in_state, kStates, job.steps);
  for (Index step = job.steps - 1; step >= 0 && goes_on(job, step); --step) {
    const Record record = tape[step];
    series.read(step, -1, kDynamics);
    copy(record.in_next_state, in_state);
    read(record.in_input, kInputs, step);
    product(record.in_input, record.in_next_state, series.stage.b, kAdd);
    read(in_state, kStates, step);
    product(in_state, record.in_next_state, series.stage.a, kAdd);
    product(in_state, record.in_input, record.gain, kSubtract);
  }
  store_step(job, kStart, members, in_state, 0, 1);
}

// Adds what flows through this step of the trajectory to the gradients in K, k and the dynamics.
RX_FUNCTION void add_trajectory(StepGradient& outer, const Stage& in_data, const Record& record,
                                Arena& arena) {
  if (!outer.gain) clear(outer.gain = arena.like(record.gain));
  if (!outer.offset) clear(outer.offset = arena.like(record.offset));
  add_outer(outer.gain, record.in_input, record.state, kSubtract);
  add_row(outer.offset, 0, -1, record.in_input, 0, 0);
  add_outer(in_data.a, record.in_next_state, record.state);
  add_outer(in_data.b, record.in_next_state, record.input);
  add_if_wanted(in_data.drift, record.in_next_state);
}

RX_FUNCTION Report regulator_derivative_job(const Job& job, const Members& members, Pass /*pass*/,
                                            Arena arena) {
  const int n = job.states();
  const int m = job.inputs();
  const bool has_trajectory = job.given(kStart);
  Series series(job, members, false, arena);
  Checks checks(job, kRecursionDerivativeGoal, kNoSolution);
  const Tape tape(job, has_trajectory, arena);
  find_gains(series, checks, tape, job, members, arena);
  if (has_trajectory) roll_out(series, checks, tape, job, members, arena);
  Report report;
  report.send(checks.deferred(), kExtended);
  if (!any(!checks.deferred())) return report;
  if (has_trajectory) undo_roll_out(series, tape, job, members, arena);

  CostGradient in_cost = zero_gradient(n, has_linear_terms(job), arena);
  CostGradient in_next = zero_gradient(n, has_linear_terms(job), arena);
  for (Index step = 0; step < job.steps && goes_on(job, step); ++step) {
    Arena scratch = arena;
    const Record record = tape[step];
    series.read(step, 1, kDynamics);
    series.add_cotangents(in_cost, kCostToGo, kLinearCost, step, scratch);
    StepGradient outer{in_cost, series.read_cotangent(kGains, step, m, n, scratch),
                       series.read_cotangent(kOffsets, step, 1, m, scratch)};
    if (has_trajectory) add_trajectory(outer, series.gradient, record, scratch);
    undo_step(series.gradient, in_next, series.stage, record, outer, scratch);
    series.store_gradients(step, step + 1 == job.steps, scratch);
    move_on(in_cost, in_next);
  }
  series.add_cotangents(in_cost, kCostToGo, kLinearCost, job.steps, arena);
  series.store_boundary_gradient(in_cost, arena);
  series.finish_gradients(checks.running & !checks.is_inaccurate);
  return report;
}

}  // namespace
}  // namespace riccatix
