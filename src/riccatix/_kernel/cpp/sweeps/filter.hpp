// The filter as a matrix sweep with a vector sweep on top. This is the first pass on a CPU. It
// gives no status but OK: a member that fails any check goes on to the general path in
// jobs/filter.hpp.
#pragma once

#include "../method/recursion_checks.hpp"
#include "filter_tape.hpp"
#include "mean_base.hpp"
#include "smoother.hpp"

namespace riccatix {
namespace {

// A covariance is vague while a variance is this many times above the model's noise. Measuring it
// would cancel too many digits, so those steps are computed in wide numbers.
constexpr double kVagueVariance = 1e4;

// The largest squared norms over the steps, for the error estimate of reverse mode.
struct Peaks {
  Real of_whitened = 0, of_whitened_errors = 0, of_mean = 0, of_mean_errors = 0;
};

// A trial repeats a run in these units, in which every rounding comes out differently.
constexpr double kTrialUnit = 1.2345678901234567;

struct RunKind {
  // Whether it reads the matrix sweep from the memo.
  bool replays;
  bool is_trial = false;

  RX_INLINE double unit() const { return is_trial ? kTrialUnit : 1; }
};

// One run of the filter for a group.
class FilterRun {
 public:
  const Job& job;
  const Members& members;
  const FilterTape& tape;
  const FilterMemo& memo;
  Sensors sensors;
  Dynamics dynamics;
  Checks checks;
  LikelihoodSums sums;
  Peaks peaks;
  // The members that this run is for. Those that need other wide steps than the first are dropped.
  Mask served;
  // For reverse mode: each step's predicted mean and its e, and the end of the gains.
  Real* const means;
  Real* next_gains;
  int summary = 0;
  // Whether the memo's matrix sweep has turned out to be for other gaps.
  bool has_other_gaps = false;
  const RunKind kind;

  RX_FUNCTION FilterRun(const Job& job, const Members& members, const FilterTape& tape,
                        const FilterMemo& memo, Mask wanted, RunKind kind, Arena& arena)
      : job(job),
        members(members),
        tape(tape),
        memo(memo),
        sensors(job, members, kind.unit(), arena),
        dynamics(job, members, kind.unit(), arena),
        checks(job, root(job.eps()), kSingular),
        served(wanted),
        means(room_for<Real>(tape.means_size * job.steps, arena)),
        next_gains(memo.gains),
        kind(kind),
        covariance_(job.states(), sensors.count, sensors.roundings, arena),
        mean_(job.states(), arena),
        base_(job.states(), arena),
        values_(arena.vector(job.states())),
        forecasts_(job, members, arena),
        least_(read_prior()),
        scratch_(arena) {}

  // Returns the members whose results pass their checks.
  RX_FUNCTION Mask run() {
    sweep<WideReal>(job.states(), sensors.count);
    memo.facts->wide_steps = step_;
    // Forecasts would slow down the steps that are compiled for a tiny model, even where none are
    // made.
    if (makes_forecasts()) {
      sweep<Real>(job.states(), sensors.count);
    } else {
      with_orders(job.states(), sensors.count, [&](auto n, auto p) { sweep<Real>(n, p); });
    }
    summary |= sensors.summary | dynamics.summary;
    if (!kind.is_trial) checks.require_finite(sums.error());
    if (step_ < job.steps) return nowhere();
    if (!job.has(kAdjoint) || kIsDual) store_likelihood(filter_result::kLoglik, sums, 0, 1);
    if (!job.has(kAdjoint)) store_next();
    return served & checks.has_passed() & is_finite(sums.total());
  }

  RX_INLINE StepErrors& errors_at(Index step) const {
    return *reinterpret_cast<StepErrors*>(memo.errors + step * errors_stride_);
  }
  // Some probes of the covariance that a step predicts.
  RX_INLINE static VectorProbes* probes_after(StepErrors& errors) {
    return reinterpret_cast<VectorProbes*>(&errors + 1);
  }

 private:
  RX_INLINE bool makes_forecasts() const { return job.has(kForecasts) && !job.has(kAdjoint); }

  // Returns the first covariance. A replay does not need that.
  RX_FUNCTION Matrix read_prior() {
    mean_.read(job, members, kind.unit(), values_);
    checks.require_finite(norm(values_));
    if (kind.replays) return {};
    const Matrix& prior = covariance_.predicted.high;
    summary |= covariance_.read(job, members);
    if (kind.is_trial) multiply(prior, kTrialUnit * kTrialUnit);
    checks.require_finite(norm(prior));
    return prior;
  }

  // Whether the step that has just been read takes wide numbers.
  RX_FUNCTION bool is_vague() {
    if (kind.replays || kind.is_trial) return step_ < memo.facts->wide_steps;
    Real variance = 0;
    for (int i = 0; i < job.n; ++i) variance = larger(covariance_.predicted.high(i, i), variance);
    noise_ = larger(dynamics.q_size, noise_);
    for (int j = 0; j < sensors.count; ++j)
      noise_ = larger(sensors.presence[j] * sensors.weights[j], noise_);
    const Mask vague =
        everywhere_if(step_ < most_wide_steps(job)) & (variance > kVagueVariance * noise_);
    const bool has_vague = any(served & vague);
    if (has_vague) served &= vague;
    return has_vague;
  }

  // The general path is faster for many correlated sensors if R is factored in over a quarter of
  // the steps.
  static constexpr int kManySensors = 16;
  RX_INLINE void count_factoring(Mask factors, Index step) {
    factorings_ += select(factors, 1, 0);
    checks.give_up(factorings_ > 3 + 0.25 * double(step));
  }

  // Runs the steps that take this kind of number.
  template <class Number, class Order, class Count>
  RX_FUSED void sweep(Order n, Count p) {
    const Index steps = job.steps;
    const bool is_adjoint = job.has(kAdjoint);
    const Index first_kept = is_adjoint ? steps : steps - job.kept;
    const bool has_forecasts = !kIsFixed<Order> && makes_forecasts();
    const bool dynamics_vary = dynamics.varies();
    const bool keeps_gains = tape.keeps_gains;
    const bool replays = kind.replays;
    const bool has_probes = !replays && !kind.is_trial;
    Arena nowhere_yet{next_gains};
    Gains gains(n, p, kIsWide<Number>, false, false, nowhere_yet);
    LikelihoodSums own_sums = sums;
    const Index first = step_;
    Index step = first;
    for (;
         step < steps && any(served & checks.has_passed()) && !has_other_gaps && goes_on(job, step);
         ++step) {
      const Mask has_new_sensors = sensors.read(step, n, p) | everywhere_if(step == first);
      dynamics.read(step, n);
      step_ = step;
      if (kIsWide<Number> && !is_vague()) break;
      if (p >= kManySensors) count_factoring(has_new_sensors & sensors.is_correlated, step);
      const bool is_returned = step >= first_kept;
      const bool predicts = step + 1 < steps || !is_adjoint;
      StepErrors& errors = errors_at(step);
      if (!replays) {
        const bool starts_anew = step == first_kept || dynamics_vary;
        errors.is_new = everywhere_if(starts_anew) | has_new_sensors | !covariance_.is_steady;
      }
      const bool is_new = any(errors.is_new);
      if (is_new && (keeps_gains || step == first || step == first_kept)) {
        Arena room{next_gains};
        gains = Gains(n, p, kIsWide<Number>, is_returned || is_adjoint, has_forecasts, room);
        if (keeps_gains) next_gains = room.next;
      }

      if (has_forecasts) forecasts_.read(step, scratch_);
      if (replays) {
        Mask differs = nowhere();
        for (int j = 0; j < p; ++j) differs |= !(gains.presence[j] == sensors.presence[j]);
        has_other_gaps = any(differs);
      } else if (is_new) {
        if (is_adjoint) keep_cov<Number>(gains, covariance_.predicted, n);
        if (has_forecasts) covariance_.forecast<Number>(gains.variances, forecasts_, n);
        covariance_.measure<Number>(gains, sensors, n, p);
        if (is_returned) keep_cov<Number>(gains, covariance_.filtered(), n);
        if (predicts) covariance_.predict<Number>(dynamics, n);
        least_.include_q(dynamics.q_size);
        for (int j = 0; j < p && any(has_new_sensors); ++j)
          least_.include_input(sensors.presence[j] * sensors.weights[j]);
      }

      if (!replays && is_returned) errors.least_weight = least_.value();
      if (has_forecasts) {
        if (!replays) errors.of_variances = covariance_.error_of_forecasts<Number>(forecasts_, n);
        base_.watch(gains, sensors, p);
        if (any(base_.is_used)) base_.take_out(mean_.mean(), sensors);
        store_forecasts(gains.variances, errors, step, n);
      }

      Real* const kept = means + step * tape.means_size;
      if (is_adjoint) keep_mean(kept, n);
      // One loop for both sweeps lets the processor work on one while the other waits.
      MatrixProbes of_weights = MatrixProbes::zero();
      Tracked whitened(0, 0);
      for (int j = 0; j < p; ++j) {
        if (has_probes)
          covariance_.measure_errors(gains, sensors, j, step, n).add_squares_to(of_weights);
        const Tracked e = mean_.measure(gains, sensors, j, step, n);
        e.add_squares_to(whitened);
        if (is_adjoint) kept[n + j] = e.value();
      }
      if (!replays) errors.of_weights = of_weights.mean();
      if (!replays && is_returned) errors.of_cov = covariance_.error_of_filtered<Number>(n);
      checks.compare_weight(errors.of_weights);
      own_sums.add(*gains.totals, errors.of_weights, whitened);
      if (has_forecasts) {
        LikelihoodSums of_step;
        of_step.add(*gains.totals, errors.of_weights, whitened);
        store_likelihood(filter_result::kStepLoglik, of_step, step, steps);
      }
      if (is_adjoint) {
        peaks.of_whitened = larger(whitened.value(), peaks.of_whitened);
        peaks.of_whitened_errors = larger(whitened.mean_of_probes(), peaks.of_whitened_errors);
      }
      const Real coupling = root(errors.of_weights * whitened.value());
      if (is_returned) store_estimates(gains.cov.high, errors, coupling, step - first_kept);
      if (!predicts) continue;
      if (has_probes) covariance_.predict_errors<Number>(dynamics, probes_after(errors), step, n);
      mean_.predict(dynamics, coupling, probes_after(errors), step, n);
      if (has_forecasts && any(base_.is_used)) base_.predict(mean_.mean(), dynamics);
    }
    step_ = step;
    sums = own_sums;
  }

  template <class Number, class Order>
  RX_INLINE static void keep_cov(const Gains& gains, const Parts& cov, Order n) {
    copy_rows(Table<Number, Order>(gains.cov, n), Table<Number, Order>(cov, n), n);
  }

  template <class Order>
  RX_INLINE void keep_mean(Real* kept, Order n) {
    each(n, [&](int i) { kept[i] = mean_.mean()[i].value(); });
    const Tracked squares = squares_of(mean_.mean(), n);
    peaks.of_mean = larger(squares.value(), peaks.of_mean);
    peaks.of_mean_errors = larger(squares.mean_of_probes(), peaks.of_mean_errors);
  }

  template <class Order>
  RX_FUNCTION void store_forecasts(In<Matrix> variances, const StepErrors& errors, Index step,
                                   Order n) {
    Tracked squares(0, 0);
    for (int j = 0; j < sensors.count; ++j) {
      const auto row = nonzero_entries(forecasts_.c, j, n);
      const Tracked sum = applied(row, mean_.mean(), Tracked(0, 0));
      sum.add_squares_to(squares);
      forecasts_.means[j] =
          any(base_.is_used) ? narrow(base_.times(row, sum.value())) : sum.value();
      forecasts_.variances[j] = variances[j];
    }
    forecasts_.finish(checks, root(squares.mean_of_probes() + squares.size()), errors.of_variances,
                      errors.least_weight, served, step);
  }

  RX_FUNCTION void store_likelihood(int result, const LikelihoodSums& of_steps, Index step,
                                    Index steps) {
    // Of many steps' estimates the largest decides, so each needs less slack than a single one.
    constexpr double kShareOfStep = 0.125;
    const double share = steps > 1 ? kShareOfStep : 1;
    const Matrix total = values_.block(0, 0, 1, 1);
    total[0] = of_steps.total();
    const Real scale =
        checks.compare(share * of_steps.error(), magnitude(total[0]), of_steps.count);
    outputs_.store(result, total, scale, step, steps, served);
  }

  // Puts the mean into `values_`, and returns its squared error.
  RX_INLINE Real read_mean() const {
    each(job.states(), [&](int i) { values_[i] = base_.values[i] + mean_.mean()[i].value(); });
    const Tracked squares = squares_of(mean_.mean(), job.states());
    return squares.mean_of_probes() + squares.size();
  }

  RX_FUNCTION void store_estimates(In<Matrix> cov, const StepErrors& errors, Real coupling,
                                   Index place) {
    const Real error = root(read_mean() + square(coupling) * errors.of_cov);
    const Real cov_size = norm(cov);
    if (may_be_negative(cov, larger(dynamics.q_size, cov_size))) summary |= kSomeNegative;
    const Real of_cov = checks.compare_cov(errors.of_cov, cov_size, errors.least_weight);
    const Real of_mean = checks.compare_mean(error, values_, errors.least_weight);
    outputs_.store(filter_result::kMean, values_, of_mean, place, job.kept, served);
    outputs_.store(filter_result::kCov, cov, of_cov, place, job.kept, served);
  }

  RX_FUNCTION void store_next() {
    FilterMemo::Facts& facts = *memo.facts;
    const Matrix cov = covariance_.predicted.high;
    if (kind.replays) {
      copy(cov, memo.next_cov);
    } else {
      if (tape.is_shared) copy(memo.next_cov, cov);
      facts.of_next_cov = covariance_.error_of_predicted();
      facts.least_weight = least_.value();
      facts.noise_level = least_.noise_level();
    }
    const Real error = root(read_mean());
    const Real of_mean = checks.compare_mean(error, values_, facts.least_weight);
    const Real of_cov = checks.compare_cov(facts.of_next_cov, norm(cov), facts.least_weight);
    if (dynamics.has_unknowns) mark_unknowns(values_, cov, job, members, scratch_);
    outputs_.store(filter_result::kNextMean, values_, of_mean, 0, 1, served);
    outputs_.store(filter_result::kNextCov, cov, of_cov, 0, 1, served);
  }

  CovarianceSweep covariance_;
  MeanSweep mean_;
  MeanBase base_;
  const Matrix values_;
  Forecasts forecasts_;
  LeastWeight least_;
  const Arena scratch_;
  const Outputs outputs_{job, members, checks};
  // The largest noise level so far.
  Real noise_ = 0;
  Real factorings_ = 0;
  Index step_ = 0;
  const Index errors_stride_ = tape.keeps_gains ? tape.errors_size : 0;
};

// Runs the filter until each member has had its turn. finish(run, passed, arena) takes the members
// that have passed their checks, and returns those that it has stored.
template <class Finish>
RX_INLINE Report run_filter_sweeps(const Job& job, const Members& members, const FilterTape& tape,
                                   Memo& head, Arena arena, Finish finish) {
  const FilterMemo memo(job, tape, arena);
  Report report;
  bool replays = tape.is_shared && head.fits(job, members, kFilterModel);
  Mask left = everywhere();
  for (int turn = 0; turn <= kWidth && any(left); ++turn) {
    if (!replays) head.is_filled = memo.facts->has_trial = false;
    Arena scratch = arena;
    FilterRun run(job, members, tape, memo, left, {replays}, scratch);
    const Mask passed = run.run();
    replays = false;
    if (run.has_other_gaps) continue;
    const Mask stored = any(passed) ? finish(run, passed, scratch) : nowhere();
    report.summary |= run.summary;
    leave_sweeps(report, run.served & !stored);
    left &= !run.served;
    if (tape.is_shared && !any(!passed)) head.fill(members);
  }
  return report;
}

RX_FUNCTION Report filter_by_sweeps(const Job& job, const Members& members, Arena arena) {
  Memo* const head = room_for<Memo>(1, arena);
  return run_filter_sweeps(job, members, FilterTape(job), *head, arena,
                           [&](const FilterRun& run, Mask passed, Arena scratch) {
                             const FilterMemo::Facts& facts = *run.memo.facts;
                             if (job.has(kSmooths))
                               passed = smooth_by_sweeps(job, members, passed, facts.least_weight,
                                                         facts.noise_level, scratch);
                             store_code<int>(job, filter_result::kStatus, members, passed, kOk);
                             store_code<int>(job, filter_result::kFailedStep, members, passed, -1);
                             return passed;
                           });
}

}  // namespace
}  // namespace riccatix
