// Reads the cotangents of a recursion, and stores and checks its gradients.
//
// A gradient that gradient_errors.hpp does not pass gets a trial: a second run with other
// roundings, whose difference from the first estimates the error. _numerics/recursion_trial.py is
// the same in array code.
#pragma once

#include "gradient_errors.hpp"

namespace riccatix {
namespace {

// The root of the sum of two squares, without overflow or underflow. It keeps a NaN.
RX_INLINE Real hypotenuse(Real a, Real b) {
  const Real most = larger(a, b);
  return select(is_finite(a), most * rough_root(1 + square(ratio(smaller(a, b), most))), a);
}

// The gradients in the present step's data. That of an operand which is constant in time is summed
// here.
class Gradients {
 public:
  Stage of_step;

  RX_FUNCTION Gradients(const Job& job, const Members& members, const Series& series, Arena& arena)
      : job_(job), members_(members), series_(series), tally_(arena.matrix(kTallies, kRoles)) {
    clear(tally_);
    Stage data = series.stage;
    for (int role = 0; role < kRoles; ++role) {
      if (Series::has_steps(role) && is_wanted(role))
        clear(Series::field(of_step, role) = arena.like(Series::field(data, role)));
    }
  }

  // Reads the cotangent of one step of a result that has this `scale`. Returns an absent matrix if
  // there is none.
  RX_FUNCTION Matrix read_cotangent(int result, Index step, Real scale, int rows, int columns,
                                    Arena& arena) {
    const int slot = series_.form.first_cotangent + result;
    if (!job_.given(slot)) return {};
    const Matrix matrix = arena.matrix(rows, columns);
    load(matrix, job_, slot, members_, step);
    was_finite_cotangent_ &= is_finite(matrix);
    if (any(!moves_)) moves_ |= largest(matrix) > 0;
    if (is_trial_) loss_scale_ += norm(matrix) * scale;
    return matrix;
  }

  // Adds the cotangents of two results, an X and its p, to `to`. Returns whether either was given.
  RX_FUNCTION bool add_cotangents(const CostGradient& to, int of_x, int of_linear, Index step,
                                  In<Matrix> scales, Arena arena) {
    const int n = job_.states();
    const Matrix in_x = read_cotangent(of_x, step, scales ? scales[of_x] : 0, n, n, arena);
    const Matrix in_linear =
        read_cotangent(of_linear, step, scales ? scales[of_linear] : 0, 1, n, arena);
    if (in_x) symmetrize(in_x);
    if (in_x) add(to.x, in_x);
    if (in_linear) add_if_wanted(to.linear, in_linear);
    return in_x || in_linear;
  }

  // Stores the gradients that belong to this step alone, and after the last step the others too.
  RX_FUNCTION void end_step(Index step, bool is_last, Arena arena) {
    for (int role = 0; role < kRoles; ++role) {
      if (!Series::has_steps(role) || !is_wanted(role)) continue;
      const Index length = series_.length_of(role);
      if (length == 1 && !is_last) continue;
      const Matrix matrix = Series::field(of_step, role);
      if (role == role::kR) symmetrize(matrix);
      store(role, series_.as_given(matrix, role), arena, length == 1 ? 0 : step, length);
      clear(matrix);
    }
  }

  // Stores one step of the gradient in an operand. A trial only compares it with what is stored.
  RX_FUNCTION void store(int role, Matrix value, Arena arena, Index step = 0, Index steps = 1) {
    if (!is_wanted(role)) return;
    value = as_operand(value, job_, series_.slot(role), arena);
#if RX_DUAL
    changes_[role].include(value);
#else
    if (is_trial_) return compare(role, value, step, steps, arena);
    tally_(kSquares, role) += squared_norm(value);
#endif
    store_parts(job_, series_.slot(role), members_, everywhere(), value, 1, series_.sign_of(role),
                step, steps);
  }

  // Ends a run, and notes which gradients it leaves in doubt.
  RX_FUNCTION void end_run(const GradientErrors& errors, Mask has_finished) {
    for (int role = 0; role < kRoles; ++role) {
      if (!is_wanted(role)) continue;
      const Mask passes = is_within_promise(role, errors);
      Real& is_right = tally_(kIsRight, role);
      is_right = select(passes & has_finished, 1, is_right);
    }
  }

  RX_INLINE void start_trial() { is_trial_ = true; }

  // The members whose cotangents ask for a gradient that no run has passed.
  RX_FUNCTION Mask in_doubt() const {
    Mask doubtful = nowhere();
    for (int role = 0; role < kRoles; ++role) {
      if (is_wanted(role)) doubtful |= tally_(kIsRight, role) == 0;
    }
    return doubtful & was_finite_cotangent_ & moves_;
  }

  // Overwrites the gradients that are in doubt, and those of members that have no derivative or
  // whose cotangents are all zero.
  RX_FUNCTION void finish(Mask has_derivative) const {
    const Mask is_usable = has_derivative & was_finite_cotangent_ & moves_;
    const Real otherwise = without_derivative(has_derivative, was_finite_cotangent_, moves_);
    for (int role = 0; role < kRoles; ++role) {
      if (!is_wanted(role)) continue;
      const int slot = series_.slot(role);
      const Index* sizes = job_.operands[slot].sizes;
      const Mask is_right = is_usable & (tally_(kIsRight, role) > 0);
      fill_result(job_, slot, members_, !is_right, sizes[0] * sizes[1] * sizes[2], otherwise);
    }
  }

 private:
  static constexpr int kRoles = role::kCount;

  RX_INLINE bool is_wanted(int role) const {
    return series_.has(role) && job_.results[series_.slot(role)];
  }

  // The rows of `tally_`, which has a column for each operand. The first run sums the squares of
  // the gradient. The trial finds the norms of the gradient, of its own difference from that, and
  // of the operand.
  enum Tally { kSquares, kSize, kMoved, kArgument, kIsRight, kTallies };

  // The norm below which the gradient in an operand of this norm counts as zero.
  RX_INLINE Real floor_for(Real argument) const {
    const Real floor = kTinyFloor * loss_scale_ / select(argument > 0, argument, 1);
    return select(is_finite(floor), floor, 0);
  }

#if RX_DUAL
  RX_INLINE Mask is_within_promise(int role, const GradientErrors& /*errors*/) const {
    if (any(changes_[role].passes())) return everywhere();
    const OperandSizes argument(job_, series_.slot(role), members_);
    return changes_[role].passes(members_.tangent_size * floor_for(argument.of_values));
  }

  ChangeSizes changes_[kRoles];
#else
  RX_INLINE Mask is_within_promise(int role, const GradientErrors& errors) const {
    const Real error = is_trial_ ? tally_(kMoved, role) : kEps * errors.of(role);
    const Real scale = is_trial_ ? larger(floor_for(tally_(kArgument, role)), tally_(kSize, role))
                                 : rough_root(tally_(kSquares, role));
    return is_finite(scale) & (kRecursionSlack * error <= kDerivativeLimit * scale);
  }

  RX_FUNCTION void compare(int role, In<Matrix> trial, Index step, Index steps, Arena arena) const {
    const auto include = [&](Tally row, Real size) {
      tally_(row, role) = hypotenuse(tally_(row, role), size);
    };
    const Matrix rounded = copy_of(trial, arena);
    multiply(rounded, series_.sign_of(role));
    round_as_stored(rounded, job_);
    const Matrix other = arena.like(trial);
    RX_EACH(i, j, other) {
      const Index entry = (step * other.rows + i) * other.columns + j;
      other(i, j) = stored_number(job_, series_.slot(role), members_, entry,
                                  steps * other.rows * other.columns);
    }
    include(kSize, norm(other));
    include(kMoved, distance(other, rounded));
    load(other, job_, series_.slot(role), members_, step);
    clear_unless_finite(other);
    include(kArgument, norm(other));
  }
#endif

  const Job& job_;
  const Members& members_;
  const Series& series_;
  const Matrix tally_;
  // A dual variant has its trial in the first run.
  bool is_trial_ = kIsDual;
  // The sum of each cotangent's norm times the scale of its result.
  Real loss_scale_ = 0;
  Mask was_finite_cotangent_ = everywhere();
  Mask moves_ = nowhere();
};

// Runs reverse mode, and a trial if that leaves a gradient in doubt. `run(checks)` runs the
// recursion and fills the tape, and `undo(errors, shake, arena)` goes back through it.
template <class Run, class Undo>
RX_INLINE Report differentiate(const Job& job, Gradients& gradients, Run run, Undo undo,
                               Arena arena) {
  Report report;
  Mask has_derivative = nowhere();
  for (int turn = 0; turn < (kIsDual ? 1 : 2); ++turn) {
    Checks checks(job, kDerivativeLimit, kNotConverged);
    checks.shake.is_on |= turn > 0;
    run(checks);
    if (turn == 0) {
      has_derivative = checks.running;
      report.send(checks.deferred(), kExtended);
      if (!any(!checks.deferred())) return report;
    }
    Arena scratch = arena;
    GradientErrors errors(job, scratch);
    undo(errors, checks.shake, scratch);
    gradients.end_run(errors, checks.running);
    if (!any(has_derivative & gradients.in_doubt())) break;
    gradients.start_trial();
  }
  if (!kIsExtended) report.send(has_derivative & gradients.in_doubt(), kExtended);
  gradients.finish(has_derivative);
  return report;
}

}  // namespace
}  // namespace riccatix
