// The regulator without linear terms, as a matrix sweep with a vector sweep on top. This is the
// first pass on a CPU. It gives no status but OK, and uses no floor for X or K: a member that fails
// any check goes on to the general path in jobs/regulator.hpp.
#pragma once

#include "../method/recursion_checks.hpp"
#include "memo.hpp"
#include "trajectory.hpp"

namespace riccatix {
namespace {

// The operands that the matrix sweep depends on.
constexpr int kRegulatorModel = 1 << regulator_operand::kA | 1 << regulator_operand::kB |
                                1 << regulator_operand::kQ | 1 << regulator_operand::kR |
                                1 << regulator_operand::kS | 1 << regulator_operand::kFinal;

// Where the matrix sweep leaves what it finds. Each step's lie `stride` numbers after the last.
struct CostRecords {
  Matrix gain;
  // The X that a step starts from, and its Z. Either may be absent.
  Matrix x, whitening;
  // The errors of that X, of W and of K, and the norms of the new X and of K.
  Real *x_error, *weight_error, *gain_error, *x_size, *gain_size;
  Index stride;

  RX_INLINE Matrix at(Matrix first, Index step) const {
    first.data += step * stride;
    return first;
  }
};

class CostRun {
 public:
  Plant plant;
  CostSweep cost;

  RX_FUNCTION CostRun(const Job& job, const Members& members, Arena& arena)
      : plant(job, members, arena),
        cost(job.states(), job.inputs(), arena),
        job_(job),
        members_(members) {}

  // Sweeps backwards in time. If it `stores`, X and K go to the job's results at once.
  RX_FUNCTION void run(const CostRecords& records, Checks& checks, bool stores) {
    if (job_.given(regulator_operand::kFinal)) {
      load(cost.x(), job_, regulator_operand::kFinal, members_);
      plant.summary |= take_symmetric_part(cost.x(), job_);
      checks.require_finite(cost.x_size = norm(cost.x()));
    }
    if (stores) store_step(regulator_result::kX, cost.x(), job_.steps, job_.times);
    with_orders(job_.states(), job_.inputs(),
                [&](auto n, auto m) { sweep(records, checks, stores, n, m); });
  }

  RX_INLINE void store_step(int result, const Matrix& from, Index step, Index steps) const {
    double* const numbers = reinterpret_cast<double*>(job_.results[result]);
    if (!numbers) return;
    if (from.rows * from.columns > 1 || job_.has(kSingle))
      return store_parts(job_, result, members_, everywhere(), from, 1, 1, step, steps);
    // For one number, that call would take longer than a tiny step.
    each(members_.count,
         [&](int i) { numbers[members_.index[i] * steps + step] = value_of(from[0], i); });
  }

 private:
  template <class Order, class Inputs>
  RX_FUSED void sweep(const CostRecords& records, Checks& checks, bool stores, Order n, Inputs m) {
    for (Index step = job_.steps - 1; step >= 0 && any(checks.has_passed()) && goes_on(job_, step);
         --step) {
      const Index place = step * records.stride;
      plant.read_dynamics(step, n, m);
      plant.read_weights(step, n, m);
      if (records.x)
        copy_rows(Table<Real, Order>(records.at(records.x, step), n),
                  Table<Real, Order>(cost.x(), n), n);
      records.x_error[place] = cost.x_error;
      const Matrix gain = records.at(records.gain, step);
      cost.step(gain, plant, step, n, m);
      if (records.whitening)
        copy_rows(Table<Real, Inputs>(records.at(records.whitening, step), m),
                  Table<Real, Inputs>(cost.whitening, m), m);
      checks.compare_weight(records.weight_error[place] = cost.weight_error);
      records.gain_error[place] = cost.gain_error;
      records.x_size[place] = checks.compare(cost.x_error, cost.x_size, 0);
      records.gain_size[place] = checks.compare(cost.gain_error, cost.gain_size, 0);
      if (!stores) continue;
      store_step(regulator_result::kX, cost.x(), step, job_.times);
      store_step(regulator_result::kGain, gain, step, job_.steps);
    }
  }

  const Job& job_;
  const Members& members_;
};

// What a group leaves in the workspace: the records, the errors of the trajectory, the first X, and
// 1 for each member whose matrix sweep has passed.
class RegulatorMemo {
 public:
  const bool is_shared;
  CostRecords records;
  TrajectoryErrors* errors;
  Matrix first_x;
  Real* has_passed;

  RX_INLINE RegulatorMemo(const Job& job, Arena& arena)
      : is_shared(is_worth_sharing(job)),
        errors(room_for<TrajectoryErrors>(job.given(regulator_operand::kStart) ? job.steps : 0,
                                          arena)),
        first_x(arena.matrix(job.states(), job.states())),
        has_passed(room_for<Real>(1, arena)) {
    Real* const numbers = room_for<Real>(kNumbers, arena);
    const Matrix gain = arena.matrix(job.inputs(), job.states());
    const Matrix x = keeps_cost(job) ? arena.like(first_x) : Matrix{};
    const Index stride = keeps_steps(job) ? arena.next - numbers : 0;
    records = {gain, x, {}, numbers, numbers + 1, numbers + 2, numbers + 3, numbers + 4, stride};
    room_for<Real>((job.steps - 1) * stride, arena);
  }

  // The numbers that it takes.
  RX_INLINE static Index room(const Job& job) {
    const Index steps = keeps_steps(job) ? job.steps : 1;
    return steps * step_size(job, keeps_cost(job)) + job.n * row_length(job.states()) + 1;
  }

 private:
  static constexpr int kNumbers = 5;

  RX_INLINE static Index step_size(const Job& job, bool has_cost) {
    return kNumbers + 2 + (job.m + (has_cost ? job.n : 0)) * row_length(job.states());
  }
  RX_INLINE static bool is_worth_sharing(const Job& job) {
    const Index size = step_size(job, job.results[regulator_result::kX] != nullptr);
    return shares(job, kRegulatorModel) && job.steps * size * Index(sizeof(Real)) <= kMaxMemoBytes;
  }
  RX_INLINE static bool keeps_cost(const Job& job) {
    return job.results[regulator_result::kX] && is_worth_sharing(job);
  }
  RX_INLINE static bool keeps_steps(const Job& job) {
    return job.given(regulator_operand::kStart) || is_worth_sharing(job);
  }
};

// Finds and stores the trajectory. Unless it `replays`, it also finds the errors in the memo.
// Returns the members that pass.
template <class Order, class Inputs>
RX_FUSED Mask sweep_trajectory(CostRun& run, const RegulatorMemo& memo, bool replays,
                               const Job& job, const Members& members, Arena arena, Order n,
                               Inputs m) {
  const CostRecords& records = memo.records;
  TrajectoryProbes probes(n, m, arena);
  Trajectory path(n, m, arena);
  load(path.state, job, regulator_operand::kStart, members);
  Mask passes = path.start(records.gain);
  run.store_step(regulator_result::kStates, path.state, 0, job.times);
  const double allowed = root(job.eps()) / (kRecursionSlack * kEps);
  for (Index step = 0; step < job.steps && goes_on(job, step); ++step) {
    const Matrix gain = records.at(records.gain, step);
    run.plant.read_dynamics(step, n, m);
    run.plant.prefetch_dynamics(step + 1);
    TrajectoryErrors& errors = memo.errors[step];
    if (!replays)
      errors = probes.step(run.plant, gain, records.gain_error[step * records.stride], step, n, m);
    const Real state_scale = path.state_scale;
    path.step(run.plant, gain, n, m);
    passes &= (errors.of_state <= allowed) &
              (square(errors.of_input * (1 / allowed)) * state_scale <= path.input_scale);
    run.store_step(regulator_result::kInputs, path.input, step, job.steps);
    run.store_step(regulator_result::kStates, path.state, step + 1, job.times);
  }
  const double largest = job.has(kSingle) ? 0x1p254 : kLargest;
  return passes & (path.state_scale + path.input_scale <= largest) & is_finite(path.state);
}

RX_FUNCTION Report regulator_by_sweeps(const Job& job, const Members& members, Arena arena) {
  Memo& head = *room_for<Memo>(1, arena);
  const RegulatorMemo memo(job, arena);
  const CostRecords& records = memo.records;
  CostRun run(job, members, arena);
  const bool replays = memo.is_shared && head.fits(job, members, kRegulatorModel);
  if (!replays) {
    Checks checks(job, root(job.eps()), kNoSolution);
    run.run(records, checks, !memo.is_shared);
    *memo.has_passed = select(checks.has_passed(), 1, 0);
    copy(memo.first_x, run.cost.x());
  }
  Mask passes = *memo.has_passed > 0;
  if (memo.is_shared && any(passes)) {
    run.store_step(regulator_result::kX, memo.first_x, 0, job.times);
    for (Index step = 0; step < job.steps; ++step) {
      run.store_step(regulator_result::kGain, records.at(records.gain, step), step, job.steps);
      if (records.x)
        run.store_step(regulator_result::kX, records.at(records.x, step), step + 1, job.times);
    }
  }
  if (job.given(regulator_operand::kStart) && any(passes)) {
    with_orders(job.states(), job.inputs(), [&](auto n, auto m) {
      passes &= sweep_trajectory(run, memo, replays, job, members, arena, n, m);
    });
  }
  if (memo.is_shared) head.fill(members);

  fill_result(job, regulator_result::kXLinear, members, passes, job.times * job.n, 0);
  fill_result(job, regulator_result::kOffset, members, passes, job.steps * job.m, 0);
  store_code<int>(job, regulator_result::kStatus, members, passes, kOk);
  store_code<int>(job, regulator_result::kFailedStep, members, passes, -1);
  Report report{kDone, run.plant.summary};
  leave_sweeps(report, !passes);
  return report;
}

// The numbers that the regulator's sweeps need. The counts of matrices are a third above those in
// use.
RX_INLINE Index room_for_regulator_sweeps(const Job& job) {
  const Index order = job.n + job.m + CostSweep::kProbes;
  return (job.has(kAdjoint) ? 0 : RegulatorMemo::room(job)) +
         12 * order * (row_length(int(order)) + kPackWidth);
}

}  // namespace
}  // namespace riccatix
