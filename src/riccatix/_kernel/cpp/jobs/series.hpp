// Reads and writes the operands and the results of the two recursions, one time step at a time.
#pragma once

#include "../method/recursion_adjoint.hpp"
#include "../method/recursion_checks.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

// The regulator's operands, which begin with kA, kB, kQ and kR. The filter is its dual, and has the
// first eight: A', C', Q, R, -y, the prior's covariance, the drift and the prior's mean.
enum RecursionSlot {
  kInputLinear = kR + 1,
  kFinal,
  kStateLinear,
  kFinalLinear,
  kCross,
  kDrift,
  kStart,
  kRecursionSlots,
};

// Writes one step of a result that has `steps` steps, for every member.
RX_INLINE void store_step(const Job& job, int result, const Members& members, const Matrix& from,
                          Index step, Index steps, double sign = 1) {
  store_parts(job, result, members, everywhere(), from, 1, sign, step, steps);
}

RX_FUNCTION void clear_unless_finite(Matrix matrix) {
  RX_EACH(i, j, matrix) matrix(i, j) = select(is_finite(matrix(i, j)), matrix(i, j), 0);
}

// Stores the status and the failed step, which are the results from `first` on.
RX_FUNCTION void store_verdict(Report& report, const Job& job, int first, const Members& members,
                               const Checks& checks) {
  const Real status = select(checks.running & checks.is_inaccurate, kInaccurate, checks.status);
  for (int member = 0; member < members.count; ++member) {
    const Index index = members.index[member];
    reinterpret_cast<int*>(job.results[first])[index] = int(value_of(status, member));
    reinterpret_cast<int*>(job.results[first + 1])[index] =
        int(value_of(checks.failed_step, member));
  }
  if (any(status > kOk)) report.summary |= kSomeNotOk;
  report.send(checks.deferred(), kExtended);
}

// The data of the present step. What is constant in time is read once.
class Series {
 public:
  Stage stage;
  int summary = 0;

  RX_FUNCTION Series(const Job& job, const Members& members, bool is_filter, Arena& arena)
      : job_(job), members_(members), is_filter_(is_filter) {
    const int n = job.states();
    const int m = job.inputs();
    const int rows[] = {n, n, n, m, 1, n, 1, 1, m, 1};
    const int columns[] = {n, m, n, m, m, n, n, n, n, n};
    for (int slot = 0; slot < slot_count(); ++slot) {
      if (!has_steps(slot) || (!job.given(slot) && slot != kR)) continue;
      field(stage, slot) = arena.matrix(rows[slot], columns[slot]);
    }
    if (!job.given(kR)) load(stage.r, job, kR, members);
    stage.a_sizes = arena.like(stage.a);
    stage.b_sizes = arena.like(stage.b);
    norms_ = arena.vector(kRecursionSlots);
  }

  // Loads this step's data into `stage`. `slots` has a bit for each operand that is needed.
  // `direction` is 1 if time runs forwards, and else -1.
  RX_FUNCTION void read(Index step, int direction, int slots = ~0) {
    for (int slot = 0; slot < slot_count(); ++slot) {
      if (!(slots >> slot & 1) || !has_steps(slot) || !job_.given(slot)) continue;
      if ((is_loaded_ >> slot & 1) && length_of(slot) == 1) continue;
      is_loaded_ |= 1 << slot;
      is_measured_ &= ~(1 << slot);
      const Matrix matrix = field(stage, slot);
      load(as_given(matrix, slot), job_, slot, members_, step, direction);
      if (slot == kQ || slot == kR) summary |= take_symmetric_part(matrix, job_);
      if (is_filter_ && (kPrediction >> slot & 1)) check_prediction(matrix, step);
      if (slot == kA || slot == kB)
        copy_magnitudes(slot == kA ? stage.a_sizes : stage.b_sizes, matrix);
    }
  }

  // Whether one of these operands changes in time.
  RX_INLINE bool varies(int first, int second) const {
    return (job_.given(first) && length_of(first) > 1) ||
           (job_.given(second) && length_of(second) > 1);
  }

  // The norm of an operand at the present step.
  RX_INLINE Real norm_of(int slot) {
    if (!(is_measured_ >> slot & 1)) norms_[slot] = norm(field(stage, slot));
    is_measured_ |= 1 << slot;
    return norms_[slot];
  }

  // Whether the data are finite: all of the filter's predictions so far, or the regulator's present
  // step.
  RX_FUNCTION Mask is_usable() {
    Mask finite = was_finite_;
    for (int slot = 0; !is_filter_ && slot < slot_count(); ++slot) {
      if (has_steps(slot)) finite &= is_finite(field(stage, slot));
    }
    return finite;
  }

  // Starts the recursion from the final cost, or from the prior. Returns the members for which that
  // is finite.
  RX_FUNCTION Mask read_boundary(const Recursion& recursion) {
    if (job_.given(kFinal)) {
      load(recursion.x, job_, kFinal, members_);
      summary |= take_symmetric_part(recursion.x, job_);
    }
    if (job_.given(kFinalLinear)) load(recursion.lines.linear(), job_, kFinalLinear, members_);
    return is_finite(recursion.x) & is_finite(recursion.lines.all);
  }

  // How many operands the recursion has. A derivative's cotangents come after them.
  RX_INLINE int operand_count() const { return is_filter_ ? kCross : kRecursionSlots; }
  // The filter's y is minus the regulator's r.
  RX_INLINE double sign_of(int slot) const { return is_filter_ && slot == kInputLinear ? -1 : 1; }
  RX_INLINE int slot_count() const { return is_filter_ ? kCross : kStart; }
  RX_INLINE static bool has_steps(int slot) { return slot != kFinal && slot != kFinalLinear; }
  RX_INLINE Index length_of(int slot) const {
    return job_.operands[slot].sizes[3 - job_.core_count(slot)];
  }

  RX_INLINE Matrix as_given(const Matrix& matrix, int slot) const {
    return slot == kCross || (is_filter_ && slot <= kB) ? matrix.transposed() : matrix;
  }

  RX_INLINE static Matrix& field(Stage& of, int slot) {
    switch (slot) {
      case kA:
        return of.a;
      case kB:
        return of.b;
      case kQ:
        return of.q;
      case kR:
        return of.r;
      case kInputLinear:
        return of.r_linear;
      case kStateLinear:
        return of.q_linear;
      case kCross:
        return of.s;
      default:
        return of.drift;
    }
  }

 private:
  // The operands that take the filter from one step to the next.
  static constexpr int kPrediction = 1 << kA | 1 << kQ | 1 << kStateLinear;

  // A NaN in a prediction would show only a step later, so it is looked for at once. No result
  // depends on the last prediction, so there it is no failure.
  RX_INLINE void check_prediction(const Matrix& matrix, Index step) {
    if (step + 1 == job_.steps) return clear_unless_finite(matrix);
    was_finite_ &= is_finite(matrix);
  }

  const Job& job_;
  const Members& members_;
  const bool is_filter_;
  Matrix norms_;
  // A bit for each operand that `stage` holds, and for each whose norm is known.
  int is_loaded_ = 0;
  int is_measured_ = 0;
  Mask was_finite_ = everywhere();
};

// What the later sweeps need of one step. Each job has room only for the parts that it uses.
struct Record : Kept {
  // Rounding errors, in units of eps. The error of K is about the outer product of the first two.
  Matrix gain_error_by_input, gain_error_by_state, offset_error;
  // The trajectory, and the gradients in the next state and in the input.
  Matrix state, input, in_next_state, in_input;
  // The scale of each result at this step, and then what the trajectory's floors are made from.
  enum Number { kGainFloor = 6, kOffsetFloor, kStateFloor, kNumbers };
  Matrix scales;
  // For reverse mode, the errors of what this record holds, in units of eps. That of W is relative.
  enum Error { kOfWeight, kOfX, kOfLinear, kOfGain, kOfOffset, kOfState, kOfInput, kErrors };
  Matrix errors;

  RX_INLINE Record(const Job& job, bool has_trajectory, Arena& arena) {
    const int n = job.states();
    const int m = job.inputs();
    gain = arena.matrix(m, n);
    offset = arena.vector(m);
    scales = arena.vector(kNumbers);
    if (job.has(kAdjoint)) {
      x = arena.matrix(n, n);
      linear = arena.vector(n);
      whitening = arena.matrix(m, m);
      errors = arena.vector(kErrors);
    }
    if (!has_trajectory) return;
    gain_error_by_input = arena.vector(m);
    gain_error_by_state = arena.vector(n);
    offset_error = arena.vector(m);
    // These two reuse the errors' memory, which reverse mode no longer needs.
    in_input = gain_error_by_input;
    in_next_state = gain_error_by_state;
    state = arena.vector(n);
    input = arena.vector(m);
  }
};

// A record for each step. If no later sweep needs them, all steps share one.
class Tape {
 public:
  RX_FUNCTION Tape(const Job& job, bool has_trajectory, Arena& arena)
      : job_(job), has_trajectory_(has_trajectory), first_(&arena.next[0]) {
    [[maybe_unused]] const Record first(job, has_trajectory, arena);
    if (!has_trajectory && !job.has(kAdjoint)) return;
    stride_ = &arena.next[0] - first_;
    arena.next = Address(first_ + job.steps * stride_);
  }

  RX_INLINE Record operator[](Index step) const {
    Arena room{Address(first_ + step * stride_)};
    return {job_, has_trajectory_, room};
  }

 private:
  const Job& job_;
  const bool has_trajectory_;
  Real* const first_;
  Index stride_ = 0;
};

// Keeps the X and p that a step starts from.
RX_INLINE void keep_cost(const Record& record, const Recursion& recursion) {
  copy(record.x, recursion.x);
  record.errors[Record::kOfX] = recursion.x_error();
  if (!recursion.lines.has_linear()) return;
  copy(record.linear, recursion.lines.linear());
  record.errors[Record::kOfLinear] = recursion.linear_error();
}

RX_INLINE CostGradient zero_gradient(int n, bool has_linear, Arena& arena) {
  const CostGradient zero{arena.matrix(n, n), has_linear ? arena.vector(n) : Matrix{}};
  clear(zero.x);
  clear(zero.linear);
  return zero;
}

// `present` takes over the gradients in `next`, which starts again from zero.
RX_INLINE void move_on(CostGradient& present, CostGradient& next, Shaker shake) {
  shake(next.x, Shaker::kInX);
  shake(next.linear, Shaker::kInLinear);
  const CostGradient spare = present;
  present = next;
  next = spare;
  clear(next.x);
  clear(next.linear);
}

}  // namespace
}  // namespace riccatix
