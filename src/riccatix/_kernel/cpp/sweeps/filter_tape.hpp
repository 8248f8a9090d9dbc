// What the filter's sweeps keep in the workspace, and how much room they need.
#pragma once

#include "covariance.hpp"
#include "memo.hpp"

namespace riccatix {
namespace {

// The operands that the matrix sweep depends on.
constexpr int kFilterModel = 1 << filter_operand::kA | 1 << filter_operand::kC |
                             1 << filter_operand::kQ | 1 << filter_operand::kR |
                             1 << filter_operand::kCov;

// The cap on the steps in wide numbers. The data identify each state within n steps, unless there
// are gaps or they never do.
RX_INLINE Index most_wide_steps(const Job& job) {
  const Index most = 4 * job.n + 16;
  return job.steps < most ? job.steps : most;
}

// What is kept of each step. The `Gains` lie one after the other, and so do the others.
struct FilterTape {
  // Upper bounds on the numbers in one step's `Gains`, and in one step's share of the others.
  Index gains_size, errors_size, means_size;
  // Whether the steps' gains and errors are kept, and whether later groups may use them.
  bool keeps_gains, is_shared;

  RX_INLINE explicit FilterTape(const Job& job) {
    const int n = job.states();
    const int p = int(job.p);
    const bool has_covs = job.has(kAdjoint) || job.kept > 1;
    gains_size = Index(p + (has_covs ? n : 0)) * row_length(n) + 3 * row_length(p) + 3;
    errors_size = reals_for<StepErrors>(1) + reals_for<VectorProbes>(n);
    means_size = job.has(kAdjoint) ? n + p : 0;
    const Index bytes = job.steps * (gains_size + errors_size) * Index(sizeof(Real));
    is_shared = shares(job, kFilterModel) && (job.has(kAdjoint) || bytes <= kMaxMemoBytes);
    keeps_gains = is_shared || job.has(kAdjoint);
  }

  RX_INLINE Index room_for_gains(const Job& job) const {
    const Index last_cov = 2 * job.n * row_length(job.states());
    return gains_size * (keeps_gains ? job.steps + most_wide_steps(job) : 2) + last_cov;
  }
  RX_INLINE Index room_for_errors(const Job& job) const {
    return errors_size * (keeps_gains ? job.steps : 1);
  }
};

// What a group leaves in the workspace for the next.
struct FilterMemo {
  struct Facts {
    Index wide_steps;
    // Whether reverse mode has run a trial of this model too.
    bool has_trial;
    // The error of `next_cov`, and the model's least weight and noise level.
    Real of_next_cov, least_weight, noise_level;
  };
  Facts* facts;
  // The covariance after the last step.
  Matrix next_cov;
  Real* gains;
  Real* errors;

  RX_INLINE FilterMemo(const Job& job, const FilterTape& tape, Arena& arena)
      : facts(room_for<Facts>(1, arena)),
        next_cov(arena.matrix(job.states(), job.states())),
        gains(room_for<Real>(tape.room_for_gains(job), arena)),
        errors(room_for<Real>(tape.room_for_errors(job), arena)) {}
};

// The numbers that the sweeps of the filter or of its reverse mode need.
RX_INLINE Index room_for_filter_sweeps(const Job& job) {
  const FilterTape tape(job);
  const Index n = job.n + 2;
  const Index p = job.p + 2;
  // The counts of matrices are a third above those in use.
  const Index matrices =
      40 * n * row_length(int(n)) + 12 * (p * row_length(int(n)) + n * row_length(int(p))) +
      12 * p * row_length(int(p)) + 16 * (n + p) * Index(sizeof(MatrixProbes) / sizeof(Real));
  const Index of_memo = tape.room_for_gains(job) + tape.room_for_errors(job);
  // Reverse mode may run a trial, which has its own memo if that is shared. The smoother has a
  // second run too.
  const int runs = job.has(kAdjoint) || job.has(kSmooths) ? 2 : 1;
  const Index of_blocks = 64 * (2 * row_length(int(n)) + row_length(int(p)));
  return (tape.is_shared ? runs : 1) * of_memo +
         runs * (tape.means_size * job.steps + matrices + of_blocks);
}

}  // namespace
}  // namespace riccatix
