// The first pass of the filter's reverse mode on a CPU, for a loss that depends only on the
// log-likelihood. A member whose gradients do not pass their checks goes on to the general path in
// jobs/filter_derivative.hpp.
#pragma once

#include "score_checks.hpp"

namespace riccatix {
namespace {

// What the matrix sweep adds up over the steps. Later groups with the same model use it again.
struct ScoreMemo {
  ModelMatrices means;
  Matrix first_information;
  ScoreSizes* sizes;

  RX_INLINE ScoreMemo(int n, int p, Arena& arena)
      : means(n, p, false, arena),
        first_information(arena.matrix(n, n)),
        sizes(room_for<ScoreSizes>(1, arena)) {}
};

class ScoreRun {
 public:
  GradientSummary found;

  RX_FUNCTION ScoreRun(FilterRun& forward, const ScoreMemo& memo, Mask wanted, Arena& arena)
      : job_(forward.job),
        forward_(forward),
        memo_(memo),
        wanted_(wanted),
        replays_(forward.kind.replays && !forward.dynamics.varies() && !forward.sensors.varies()),
        back_(job_.states(), job_.states(), arena),
        information_(job_.states(), int(job_.p), is_wanted(filter_operand::kA),
                     is_wanted(filter_operand::kC), arena),
        score_(job_.states(), int(job_.p), arena),
        products_(job_.states(), int(job_.p), false, arena),
        in_drift_(arena.vector(job_.states())),
        in_loglik_(
            Reader(job_, kFilterCotangents + filter_result::kLoglik, forward.members).entry(0, 0)),
        scratch_(arena) {
    products_.clear_all();
    clear(in_drift_);
    if (replays_) return;
    memo.means.clear_all();
    *memo.sizes = {};
  }

  // Finds the gradients and, unless this is a trial, stores them.
  RX_FUNCTION void run() {
    const Index wide_steps = forward_.memo.facts->wide_steps;
    gains_at_ = forward_.next_gains;
    with_order(job_.states(), [&](auto n) { sweep<Real>(job_.steps, wide_steps, n); });
    sweep<WideReal>(wide_steps, 0, job_.states());

    const Matrix r = score_.r.high;
    if (!replays_) copy(memo_.first_information, information_.information.high);
    const Matrix in_cov = information_.means.q.high;
    RX_EACH(i, j, in_cov) in_cov(i, j) = r[i] * r[j];
    store(filter_operand::kCov, in_cov, memo_.first_information, 0);
    store(filter_operand::kMean, r, {}, 0);
    found.cotangent_size = magnitude(in_loglik_);
  }

 private:
  // Undoes the steps from `end` - 1 down to `first`.
  template <class Number, class Order>
  RX_FUSED void sweep(Index end, Index first, Order n) {
    Sensors& sensors = forward_.sensors;
    Dynamics& dynamics = forward_.dynamics;
    const int p = sensors.count;
    Arena room{forward_.memo.gains};
    Gains gains(n, p, kIsWide<Number>, true, false, room);
    const Index gains_size = room.next - forward_.memo.gains;
    ScoreSizes sizes = *memo_.sizes;
    const bool is_trial = forward_.kind.is_trial;
    Mask is_new = everywhere();
    for (Index step = end - 1; step >= first && goes_on(job_, step); --step) {
      if (any(is_new)) {
        room.next = gains_at_ -= gains_size;
        gains = Gains(n, p, kIsWide<Number>, true, false, room);
        sensors.restore(step, gains.presence, n);
      }
      // The last step has no prediction, and its A may hold anything.
      const bool is_last = step + 1 == job_.steps;
      const bool has_new_a = !is_last && (dynamics.read(step, n) || step + 2 >= end);
      if (is_last || has_new_a) turn_back(is_last, n);
      StepErrors& errors = forward_.errors_at(step);
      if (!replays_) {
        const Mask changes = is_new | everywhere_if(has_new_a) | !information_.is_steady;
        if (any(changes)) find_means<Number>(gains, changes, n);
        repeats_ += 1;
        if (!is_trial && !kIsDual)
          information_.undo_errors<Number>(sizes, gains, errors, sensors, back_, step, !is_last, n);
      }
      const int row = int(step % ScoreSweep::kRows);
      score_.undo<Number>(row, gains, forward_.means + step * forward_.tape.means_size, sensors,
                          back_, n);
      if (varying_ || row == 0) end_step(step);
      is_new = errors.is_new;
    }
    *memo_.sizes = sizes;
  }

  template <class Order>
  RX_INLINE void turn_back(bool is_last, Order n) {
    const Table<Real, Order> a(forward_.dynamics.a.entries, n), back(back_.entries, n);
    each(n, [&](int i) { each(n, [&](int j) { back.set(i, j, is_last ? 0 : a(j, i)); }); });
    if (!kIsFixed<Order>) back_.find_terms(back_.entries);
  }

  template <class Number, class Order>
  RX_INLINE void find_means(const Gains& gains, Mask changes, Order n) {
    add_means(changes, n);
    const Sensors& sensors = forward_.sensors;
    information_.undo<Number>(gains, sensors, back_, n);
    if (any(sensors.is_correlated)) correlate_means();
  }

  // Takes the means for C and R back to the sensors as they were given.
  RX_FUNCTION void correlate_means() const {
    const Sensors& sensors = forward_.sensors;
    if (is_wanted(filter_operand::kC)) sensors.correlate_rows(information_.means.c.high);
    const Matrix of_r = information_.means.r.high;
    for (int i = 1; i < of_r.rows; ++i) each(i, [&](int j) { of_r(i, j) = of_r(j, i); });
    sensors.correlate_rows(of_r);
    for (int i = 1; i < of_r.rows; ++i) each(i, [&](int j) { std::swap(of_r(i, j), of_r(j, i)); });
    sensors.correlate_rows(of_r);
  }

  // Adds the present means to their sums, once for each step that has had them.
  template <class Order>
  RX_INLINE void add_means(Mask chosen, Order n) {
    const Real count = select(chosen, repeats_, 0);
    repeats_ -= count;
    const int p = forward_.sensors.count;
    const auto add = [&](int slot, const Parts& to, const Parts& from, auto rows, auto columns,
                         bool is_upper) {
      const Table<Real, decltype(columns)> sum(to, columns), term(from, columns);
      if (is_constant(slot))
        each(rows, [&](int i) { add_multiple(sum, i, count, term, i, is_upper ? i : 0); });
    };
    const ModelMatrices& of_step = information_.means;
    add(filter_operand::kA, memo_.means.a, of_step.a, n, n, false);
    add(filter_operand::kQ, memo_.means.q, of_step.q, n, n, true);
    add(filter_operand::kC, memo_.means.c, of_step.c, p, n, false);
    add(filter_operand::kR, memo_.means.r, of_step.r, p, p, true);
  }

  // Stores the gradients that belong to this step alone. After a block of steps it adds up the
  // others, and after the first step it stores them too.
  RX_FUNCTION void end_step(Index step) {
    const int row = int(step % ScoreSweep::kRows);
    const int count =
        int(job_.steps - step < ScoreSweep::kRows ? job_.steps - step : ScoreSweep::kRows);
    if (step == 0 && !replays_) add_means(everywhere(), job_.states());
    const auto end = [&](int slot, Parts ModelMatrices::* which, const Matrix& left,
                         const Matrix& right) {
      const Matrix& sum = (products_.*which).high;
      if (varying_ >> slot & 1) {
        RX_EACH(i, j, sum) sum(i, j) = left(row, i) * right(row, j);
        return store(slot, sum, (information_.means.*which).high, step);
      }
      if (!is_wanted(slot) || row > 0) return;
      const int mode = left.data == right.data ? kAdd | kTriangle : kAdd;
      product(sum, left.block(0, 0, count, left.columns).transposed(),
              right.block(0, 0, count, right.columns), mode);
      if (step == 0) store(slot, sum, (memo_.means.*which).high, 0);
    };
    end(filter_operand::kA, &ModelMatrices::a, score_.next, score_.smoothed);
    end(filter_operand::kQ, &ModelMatrices::q, score_.next, score_.next);
    end(filter_operand::kC, &ModelMatrices::c, score_.u, score_.smoothed);
    end(filter_operand::kR, &ModelMatrices::r, score_.u, score_.u);

    // The blocks have been added up, so their rows may be overwritten.
    for (int i = 0; row == 0 && is_wanted(filter_operand::kY) && i < count; ++i) {
      const Matrix in_y = score_.u.block(i, 0, 1, score_.u.columns);
      multiply(in_y, -1);
      store(filter_operand::kY, in_y, {}, step + i);
    }
    for (int i = 0; row == 0 && is_wanted(filter_operand::kDrift) && i < count; ++i) {
      const Matrix next = score_.next.block(i, 0, 1, score_.next.columns);
      is_constant(filter_operand::kDrift) ? add(in_drift_, next)
                                          : store(filter_operand::kDrift, next, {}, step + i);
    }
    if (step == 0 && is_constant(filter_operand::kDrift))
      store(filter_operand::kDrift, in_drift_, {}, 0);
  }

  // Stores the cotangent times (products - means), and overwrites the products.
  RX_FUNCTION void store(int slot, In<Matrix> products, In<Matrix> means, Index step) {
    if (!is_wanted(slot)) return;
    const bool is_symmetric = is_covariance(slot);
    for (int i = 0; means && i < products.rows; ++i) {
      for (int j = is_symmetric ? i : 0; j < products.columns; ++j) {
        products(i, j) = (is_symmetric ? products(j, i) : products(i, j)) - means(i, j);
        if (is_symmetric) products(j, i) = products(i, j) = 0.5 * products(i, j);
      }
    }
    Arena scratch = scratch_;
    const Matrix value = as_operand(products, job_, slot, scratch);
    found.include(slot, value, step);
    if (forward_.kind.is_trial) return;
    RX_EACH(i, j, value) value(i, j) *= in_loglik_;
    store_parts(job_, slot, forward_.members, wanted_, value, 1, 1, step,
                is_constant(slot) ? 1 : job_.steps);
  }

  RX_INLINE bool is_wanted(int slot) const { return job_.results[slot] != nullptr; }
  RX_INLINE bool is_constant(int slot) const {
    return is_wanted(slot) && slot != filter_operand::kY && !(varying_ >> slot & 1);
  }

  RX_INLINE int find_varying() const {
    int slots = 0;
    for (const int slot : {filter_operand::kA, filter_operand::kC, filter_operand::kQ,
                           filter_operand::kR, filter_operand::kDrift}) {
      if (is_wanted(slot) && Reader(job_, slot, forward_.members).varies) slots |= 1 << slot;
    }
    return slots;
  }

  const Job& job_;
  FilterRun& forward_;
  const ScoreMemo& memo_;
  const Mask wanted_;
  // Whether the memo holds this group's matrix sweep already.
  const bool replays_;
  // A bit for each operand that changes in time, and whose gradient is wanted.
  const int varying_ = find_varying();
  LinearMap back_;
  InformationSweep information_;
  ScoreSweep score_;
  const ModelMatrices products_;
  const Matrix in_drift_;
  const Real in_loglik_;
  const Arena scratch_;
  Real* gains_at_ = nullptr;
  // How many steps have had the present means, and have not yet been added up.
  Real repeats_ = 0;
};

RX_FUNCTION Report filter_derivative_by_sweeps(const Job& job, const Members& members,
                                               Arena arena) {
  Memo* const head = room_for<Memo>(1, arena);
  const FilterTape tape(job);
  const ScoreMemo memo(job.states(), int(job.p), arena),
      trial_memo(job.states(), int(job.p), arena);
  // A sweep that nobody shares is no longer needed when its trial starts.
  Arena unshared = arena;
  const FilterMemo trial_sweep(job, tape, tape.is_shared ? arena : unshared);

  return run_filter_sweeps(
      job, members, tape, *head, arena, [&](FilterRun& run, Mask passed, Arena scratch) {
        Arena room = scratch;
        ScoreRun score(run, memo, passed, room);
        score.run();
#if RX_DUAL
        return passed & agree_with_trial(score.found, run.peaks);
#endif
        const ScoreVerdict verdict = judge(job, score.found, *memo.sizes, run.peaks);
        const Mask in_doubt = passed & verdict.may_pass_trial & !verdict.passes;
        if (!any(in_doubt)) return passed & verdict.passes;

        FilterMemo::Facts& facts = *run.memo.facts;
        trial_sweep.facts->wide_steps = facts.wide_steps;
        FilterRun again(job, members, tape, trial_sweep, in_doubt, {facts.has_trial, true},
                        scratch);
        const Mask has_run = again.run();
        if (!any(has_run)) return passed & verdict.passes;
        ScoreRun trial(again, trial_memo, has_run, scratch);
        trial.run();
        facts.has_trial = tape.is_shared;
        return passed & (verdict.passes | (has_run & agree(score.found, trial.found)));
      });
}

}  // namespace
}  // namespace riccatix
