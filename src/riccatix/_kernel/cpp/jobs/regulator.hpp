// The finite-horizon regulator's job: the recursion backwards in time, and then the trajectory.
// _numerics/regulator.py is the same in array code.
#pragma once

#include "series.hpp"

#if RX_HAS_REGULATOR_SWEEPS
#include "../sweeps/regulator.hpp"
#endif

namespace riccatix {
namespace {

namespace plan = regulator_result;

RX_INLINE Form regulator_form(const Job& job) {
  Form form{int(job.m), regulator_operand::kCount, {}};
  for (int role = 0; role < role::kCount; ++role) form.slots[role] = role;
  form.transposed = 1 << role::kS;
  return form;
}

constexpr int kDynamics = 1 << role::kA | 1 << role::kB | 1 << role::kDrift;

// The root mean square of each column.
RX_FUNCTION void typical_entries(In<Matrix> to, In<Matrix> rows) {
  for (int j = 0; j < rows.columns; ++j) to[j] = typical_norm(rows.block(0, j, rows.rows, 1));
}

// Returns the norm of X, and sets the recursion's `excess`.
RX_INLINE Real measure_cost(Recursion& recursion) {
  const Real size = norm(recursion.x);
  Real trace = 0;
  for (int i = 0; i < recursion.x.rows; ++i) trace += magnitude(recursion.x(i, i));
  recursion.excess = larger(size - trace, 0);
  return size;
}

// The floors of the regulator's results at the present step.
class RegulatorFloors {
 public:
  LeastWeight least;
  Real of_x = 0;
  Real of_linear = 0;
  Real of_gain = 0;
  Real of_offset = 0;

  RX_INLINE explicit RegulatorFloors(const Matrix& final) : least(final) {}

  // Takes in the data of a step.
  RX_INLINE void include_data(Series& series, Arena arena) {
    least.include_q(series.norm_of(role::kQ));
    if (!knows_all_inputs_) least.include_r(series.stage, arena);
    knows_all_inputs_ = !series.varies(role::kB, role::kR);
  }

  // Takes in the linear results of a step. `x_size` is the norm of X.
  RX_INLINE void include_linear(Series& series, const Matrix& offset, Real linear_size,
                                Real x_size) {
    const Real weight = least.value();
    Real squares = 0;
    for (int i = 0; i < series.stage.b.rows; ++i) squares += square(dot(series.stage.b, i, offset));
    const Real push = rough_root(squares);
    const Real share = select(x_size > weight, weight / x_size, 1);
    slope_ = larger(weight * larger(series.norm_of(role::kDrift), push), slope_);
    slope_ = larger(share * linear_size, slope_);
  }

  RX_INLINE void update(Series& series, const Matrix& w) {
    const Real weight = least.value();
    const Real per_w = 1 / norm(w);
    const Real b_size = series.norm_of(role::kB);
    of_x = kTinyFloor * weight;
    of_linear = kTinyFloor * slope_;
    of_gain = kTinyFloor * (series.norm_of(role::kS) + weight * series.norm_of(role::kA) * b_size) *
              per_w;
    of_offset = kSmallFloor * (series.norm_of(role::kRLinear) + slope_ * b_size) * per_w;
  }

 private:
  // The largest p so far, as it would be if X were no more than the least weight.
  Real slope_ = 0;
  bool knows_all_inputs_ = false;
};

// The sweep backwards in time, which finds the gains. For a derivative it fills the tape, and
// stores no results.
RX_FUNCTION void find_gains(Series& series, Checks& checks, const Tape& tape, const Job& job,
                            const Members& members, Arena arena) {
  const Index steps = job.steps;
  const bool has_linear = has_linear_terms(job);
  const bool is_adjoint = job.has(kAdjoint);
  Recursion recursion(job.states(), job.inputs(), has_linear, checks.shake, arena);
  const Lines offset{arena.like(recursion.of_inputs.all)};
  const Outputs outputs{job, members, checks};
  const auto store_cost = [&](Index step, Real of_x, Real of_linear) {
    outputs.store(plan::kX, recursion.x, of_x, step, steps + 1);
    if (has_linear)
      outputs.store(plan::kXLinear, recursion.lines.linear(), of_linear, step, steps + 1);
  };
  checks.fail(!series.read_boundary(recursion), kNotFinite, steps);
  measure_cost(recursion);
  store_cost(steps, 0, 0);
  RegulatorFloors floors(recursion.x);

  for (Index step = steps - 1; step >= 0 && any(checks.running) && goes_on(job, step); --step) {
    const Record record = tape[step];
    series.read(step, -1);
    if (is_adjoint) keep_cost(record, recursion);
    recursion.step(series.stage, arena);
    recursion.find_gain(record.gain, offset);

    const Real x_size = measure_cost(recursion);
    const Real linear_size = has_linear ? norm(recursion.lines.linear()) : 0;
    floors.include_data(series, arena);
    if (has_linear) floors.include_linear(series, offset.linear(), linear_size, x_size);
    floors.update(series, recursion.weight);

    const Matrix scales = record.scales;
    const Real gain_size = norm(record.gain);
    const Real gain_error = recursion.gain_error(offset, gain_size);
    checks.examine_weight(recursion, series.stage, floors.least, series.stage.q, arena);
    scales[plan::kX] = checks.compare(recursion.x_error(), x_size, floors.of_x);
    scales[plan::kGain] = checks.compare(gain_error, gain_size, floors.of_gain);
    scales[plan::kOffset] = scales[plan::kXLinear] = 0;
    if (has_linear) {
      const Real offset_size = norm(offset.linear());
      const Real offset_error = recursion.offset_error(offset, offset_size);
      scales[plan::kOffset] = checks.compare(offset_error, offset_size, floors.of_offset);
      scales[plan::kXLinear] =
          checks.compare(recursion.linear_error(), linear_size, floors.of_linear);
      copy(record.offset, offset.linear());
      if (is_adjoint) record.errors[Record::kOfOffset] = offset_error;
    }
    checks.end_step(step, [&] { return series.is_step_finite(); });

    store_cost(step, scales[plan::kX], scales[plan::kXLinear]);
    if (is_adjoint) {
      copy(record.whitening, recursion.whitening);
      record.errors[Record::kOfWeight] = recursion.weight_error();
      record.errors[Record::kOfGain] = gain_error;
    }
    outputs.store(plan::kGain, record.gain, scales[plan::kGain], step, steps);
    if (has_linear) outputs.store(plan::kOffset, record.offset, scales[plan::kOffset], step, steps);
    if (!record.state) continue;
    typical_entries(record.gain_error_by_input, offset.probes());
    typical_entries(record.gain_error_by_state, recursion.lines.probes());
    has_linear ? typical_entries(record.offset_error, offset.linear_probes())
               : clear(record.offset_error);
    if (!has_linear) clear(record.offset);
    scales[Record::kGainFloor] = floors.of_gain;
    scales[Record::kOffsetFloor] = floors.of_offset;
    scales[Record::kStateFloor] =
        larger(series.norm_of(role::kDrift), series.norm_of(role::kB) * floors.of_offset);
  }
}

// sizes += |M| |v|, for rows `sizes` and v.
RX_INLINE void add_terms(const Matrix& sizes, const Matrix& matrix, const Matrix& v) {
  RX_EACH(i, j, matrix) sizes[i] += magnitude(matrix(i, j) * v[j]);
}

// The sweep forwards in time, which finds the trajectory from `start`. The state and the input are
// the first rows of two matrices, whose other rows are the probes of their rounding errors.
RX_FUNCTION void roll_out(Series& series, Checks& checks, const Tape& tape, const Job& job,
                          const Members& members, Arena arena) {
  const Index steps = job.steps;
  const Stage& stage = series.stage;
  const Outputs outputs{job, members, checks};
  Noise noise(job.states() > job.inputs() ? job.states() : job.inputs(), arena);
  const Matrix states = arena.matrix(1 + kLinearProbes, job.states());
  const Matrix inputs = arena.matrix(1 + kLinearProbes, job.inputs());
  const Matrix state = rows_of(states, 0, 1);
  const Matrix input = rows_of(inputs, 0, 1);
  const auto error_of = [&](const Matrix& rows, const Matrix& sizes) {
    noise.add_to<kLinearProbes>(rows_of(rows, 1, kLinearProbes), sizes);
    return typical_norm(rows_of(rows, 1, kLinearProbes));
  };
  clear(states);
  load(state, job, role::kStart, members);
  checks.fail(!is_finite(state), kNotFinite, 0);
  // The scales never fall, because a plant that has settled keeps the errors of its way there.
  Real state_size = norm(state);
  Real state_scale = checks.compare(0, state_size, 0);
  Real input_scale = 0;
  Real state_error = 0;
  outputs.store(plan::kStates, state, state_scale, 0, steps + 1);

  for (Index step = 0; step < steps && any(checks.running) && goes_on(job, step); ++step) {
    Arena scratch = arena;
    const Record record = tape[step];
    series.read(step, 1, kDynamics);
    checks.shake(state, Shaker::kState);

    // u = -Kz - k
    clear(inputs);
    product(inputs, states, record.gain.transposed(), kSubtract);
    add_row(input, 0, -1, record.offset, 0, 0);
    const Matrix input_sizes = scratch.like(input);
    clear(input_sizes);
    add_terms(input_sizes, record.gain, state);
    input_scale = larger(kSmallFloor * norm(input_sizes), input_scale);
    input_scale = larger(record.scales[Record::kGainFloor] * state_size, input_scale);
    input_scale = larger(record.scales[Record::kOffsetFloor], input_scale);
    add(input_sizes, magnitudes(record.offset, scratch));
    const Real reach = dot(record.gain_error_by_state, 0, magnitudes(state, scratch));
    add_row(input_sizes, 0, reach, record.gain_error_by_input, 0, 0);
    add(input_sizes, record.offset_error);
    const Real input_error = error_of(inputs, input_sizes);
    record.scales[plan::kInputs] = input_scale =
        checks.compare(input_error, norm(input), input_scale);
    copy(record.state, state);
    copy(record.input, input);
    if (job.has(kAdjoint)) {
      record.errors[Record::kOfState] = state_error;
      record.errors[Record::kOfInput] = input_error;
    }

    // z ← Az + Bu + drift
    const Matrix sizes = scratch.like(state);
    stage.drift ? copy_magnitudes(sizes, stage.drift) : clear(sizes);
    add_terms(sizes, stage.a, state);
    add_terms(sizes, stage.b, input);
    copy(states, product_of(states, stage.a.transposed(), scratch));
    product(states, inputs, stage.b.transposed(), kAdd);
    if (stage.drift) add(state, stage.drift);
    state_size = norm(state);
    state_scale = larger(record.scales[Record::kStateFloor], state_scale);
    state_error = error_of(states, sizes);
    record.scales[plan::kStates] = state_scale =
        checks.compare(state_error, state_size, state_scale);
    checks.end_step(step, [] { return everywhere(); });
    outputs.store(plan::kInputs, input, input_scale, step, steps);
    outputs.store(plan::kStates, state, state_scale, step + 1, steps + 1);
  }
}

// How many entries a result has for each member.
RX_INLINE Index regulator_entries(const Job& job, int result) {
  const Index of_states = (job.steps + 1) * job.n;
  const Index of_inputs = job.steps * job.m;
  const Index entries[] = {of_states * job.n, of_states, of_inputs * job.n,
                           of_inputs,         of_states, of_inputs};
  return entries[result];
}

RX_FUNCTION Report regulator_job(const Job& job, const Members& members, [[maybe_unused]] Pass pass,
                                 Arena arena) {
#if RX_HAS_REGULATOR_SWEEPS
  if (pass == kUsual && takes_sweeps(job)) return regulator_by_sweeps(job, members, arena);
  forget_memo(arena);
#endif
  Series series(job, members, regulator_form(job), arena);
  Checks checks(job, root(job.eps()), kNoSolution);
  const Tape tape(job, series, arena);
  find_gains(series, checks, tape, job, members, arena);
  if (job.given(role::kStart)) roll_out(series, checks, tape, job, members, arena);

  for (int result = 0; result < plan::kStatus; ++result) {
    const bool is_zero =
        (result == plan::kXLinear || result == plan::kOffset) && !has_linear_terms(job);
    const Mask failed = checks.status > kOk;
    fill_result(job, result, members, failed | everywhere_if(is_zero),
                regulator_entries(job, result), select(failed, not_a_number(), 0));
  }
  Report report{kDone, series.summary};
  store_verdict(report, job, plan::kStatus, members, checks);
  return report;
}

}  // namespace
}  // namespace riccatix
