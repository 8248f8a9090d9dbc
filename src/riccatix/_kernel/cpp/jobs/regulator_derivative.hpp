// The job for the regulator's derivatives. Reverse mode reads the regulator's operands and then the
// cotangents of its results, and returns the gradients in the operands. `undo_regulator` in
// _numerics/regulator.py is the same in array code. With tangents, a dual variant runs this or the
// regulator's own job.
#pragma once

#include "gradients.hpp"
#include "regulator.hpp"

namespace riccatix {
namespace {

// The reverse mode of roll_out. It goes backwards in time, and puts the gradients in each state and
// each input on the tape.
RX_FUNCTION void undo_roll_out(Series& series, Gradients& gradients, GradientErrors& errors,
                               Shaker shake, const Tape& tape, const Job& job, Arena arena) {
  const Matrix in_state = arena.vector(job.states());
  const auto read = [&](const Matrix& to, int result, Index step) {
    // A record has the scale of the state after its step. The first state is exact.
    const Index source = result == plan::kStates ? step - 1 : step;
    const Real scale = source < 0 ? 0 : tape[source].scales[result];
    Arena scratch = arena;
    const Matrix given = gradients.read_cotangent(result, step, scale, 1, to.columns, scratch);
    given ? copy(to, given) : clear(to);
  };
  read(in_state, plan::kStates, job.steps);
  for (Index step = job.steps - 1; step >= 0 && goes_on(job, step); --step) {
    const Record record = tape[step];
    series.read(step, -1, kDynamics);
    shake(in_state, Shaker::kInState);
    copy(record.in_next_state, in_state);
    read(record.in_input, plan::kInputs, step);
    product(record.in_input, record.in_next_state, series.stage.b, kAdd);
    errors.include_trajectory(record);
    read(in_state, plan::kStates, step);
    product(in_state, record.in_next_state, series.stage.a, kAdd);
    product(in_state, record.in_input, record.gain, kSubtract);
  }
  gradients.store(role::kStart, in_state, arena);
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

// The reverse mode of find_gains. It goes forwards in time.
RX_FUNCTION void undo_gains(Series& series, Gradients& gradients, GradientErrors& errors,
                            Shaker shake, const Tape& tape, const Job& job, Arena arena) {
  const int n = job.states();
  const int m = job.inputs();
  CostGradient in_cost = zero_gradient(n, has_linear_terms(job), arena);
  CostGradient in_next = zero_gradient(n, has_linear_terms(job), arena);
  for (Index step = 0; step < job.steps && goes_on(job, step); ++step) {
    Arena scratch = arena;
    const Record record = tape[step];
    const Matrix scales = record.scales;
    series.read(step, 1, kDynamics);
    gradients.add_cotangents(in_cost, plan::kX, plan::kXLinear, step, scales, scratch);
    StepGradient outer{
        in_cost, gradients.read_cotangent(plan::kGain, step, scales[plan::kGain], m, n, scratch),
        gradients.read_cotangent(plan::kOffset, step, scales[plan::kOffset], 1, m, scratch)};
    errors.include_step(series, series.norm_of(role::kB), record, outer, true);
    if (record.state) add_trajectory(outer, gradients.of_step, record, scratch);
    undo_step(gradients.of_step, in_next, series.stage, record, outer, errors.probes, scratch);
    errors.end_step(scratch);
    gradients.end_step(step, step + 1 == job.steps, scratch);
    move_on(in_cost, in_next, shake);
  }
  gradients.add_cotangents(in_cost, plan::kX, plan::kXLinear, job.steps, {}, arena);
  gradients.store(role::kFinal, in_cost.x, arena);
  gradients.store(role::kFinalLinear, in_cost.linear, arena);
}

#if RX_HAS_REGULATOR_SWEEPS
// The first pass without linear terms or a start: the fused matrix sweep fills the tape. A member
// that would need a trial goes on to the general path.
RX_FUNCTION Report differentiate_sweep(Series& series, Gradients& gradients, const Tape& tape,
                                       const Job& job, const Members& members, Arena arena) {
  const Record first = tape[0];
  const CostRecords records{first.gain,
                            first.x,
                            first.whitening,
                            &first.errors[Record::kOfX],
                            &first.errors[Record::kOfWeight],
                            &first.errors[Record::kOfGain],
                            &first.scales[plan::kX],
                            &first.scales[plan::kGain],
                            tape.stride()};
  Checks checks(job, kDerivativeLimit, kNotConverged);
  Arena scratch = arena;
  CostRun(job, members, scratch).run(records, checks, false);
  const Mask has_passed = checks.has_passed();
  if (any(has_passed)) {
    GradientErrors errors(job, arena);
    undo_gains(series, gradients, errors, {}, tape, job, arena);
    gradients.end_run(errors, has_passed);
    gradients.finish(has_passed);
  }
  Report report;
  leave_sweeps(report, (!has_passed) | gradients.in_doubt());
  return report;
}
#endif

RX_FUNCTION Report regulator_gradients(const Job& job, const Members& members,
                                       [[maybe_unused]] Pass pass, Arena arena) {
  const bool has_trajectory = job.given(role::kStart);
  Series series(job, members, regulator_form(job), arena);
  Gradients gradients(job, members, series, arena);
  const Tape tape(job, series, arena);
#if RX_HAS_REGULATOR_SWEEPS
  if (pass == kUsual && takes_sweeps(job))
    return differentiate_sweep(series, gradients, tape, job, members, arena);
#endif
  const auto run = [&](Checks& checks) {
    find_gains(series, checks, tape, job, members, arena);
    if (has_trajectory) roll_out(series, checks, tape, job, members, arena);
  };
  const auto undo = [&](GradientErrors& errors, Shaker shake, Arena scratch) {
    if (has_trajectory) undo_roll_out(series, gradients, errors, shake, tape, job, scratch);
    undo_gains(series, gradients, errors, shake, tape, job, scratch);
  };
  return differentiate(job, gradients, run, undo, arena);
}

RX_INLINE Report regulator_derivative_job(const Job& job, const Members& members, Pass pass,
                                          Arena arena) {
#if RX_DUAL
  const auto run = [&](const Members& measured) {
    return (job.has(kAdjoint) ? regulator_gradients : regulator_job)(job, measured, pass, arena);
  };
  return along_tangents(job, members, run,
                        [&](int result) { return regulator_entries(job, result); });
#else
  return regulator_gradients(job, members, pass, arena);
#endif
}

}  // namespace
}  // namespace riccatix
