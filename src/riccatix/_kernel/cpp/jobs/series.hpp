// Reads and writes the operands and the results of the two recursions, one time step at a time.
#pragma once

#include "../method/recursion_adjoint.hpp"
#include "outputs.hpp"

namespace riccatix {
namespace {

// The roles that an operand can play in the recursion. They are named after the regulator's
// operands.
namespace role = regulator_operand;

// How a job's operands enter the recursion.
struct Form {
  // The order of W, and the slot of a derivative's first cotangent.
  int inputs, first_cotangent;
  // For each role, the slot of the operand that plays it, or kNobody.
  static constexpr int kNobody = -1;
  int slots[role::kCount];
  // A bit for each role whose operand holds the transpose, or the negative, of the `Stage`'s
  // matrix.
  int transposed = 0, negated = 0;
  // A bit for each role that matters only to the next step.
  int predicting = 0;
};

// Stores the status and the failed step, which are the results from `first` on.
RX_FUNCTION void store_verdict(Report& report, const Job& job, int first, const Members& members,
                               Checks& checks) {
  // A tangent is checked as it is stored, which may be after the end of its step.
  if (kIsDual) checks.end_step(0, [] { return everywhere(); });
  const Real status = select(checks.running & checks.is_inaccurate, kInaccurate, checks.status);
  store_code<int>(job, first, members, everywhere(), status);
  store_code<int>(job, first + 1, members, everywhere(), checks.failed_step);
  if (any(status > kOk)) report.summary |= kSomeNotOk;
  report.send(checks.deferred(), kExtended);
}

// The data of the present step. What is constant in time is read once.
class Series {
 public:
  const Form form;
  Stage stage;
  int summary = 0;

  RX_FUNCTION Series(const Job& job, const Members& members, const Form& form, Arena& arena)
      : form(form), job_(job), members_(members) {
    const int n = job.states();
    const int m = form.inputs;
    for (int role = 0; role < role::kCount; ++role) {
      if (slot(role) != Form::kNobody && job.given(slot(role))) is_given_ |= 1 << role;
    }
    const auto room = [&](int role, int rows, int columns) {
      return has(role) ? arena.matrix(rows, columns) : Matrix{};
    };
    stage.a = arena.matrix(n, n);
    stage.b = arena.matrix(n, m);
    stage.q = arena.matrix(n, n);
    stage.r = arena.matrix(m, m);
    stage.r_linear = room(role::kRLinear, 1, m);
    stage.q_linear = room(role::kQLinear, 1, n);
    stage.s = room(role::kS, m, n);
    stage.drift = room(role::kDrift, 1, n);
    if (!has(role::kR)) load(stage.r, job, slot(role::kR), members);
    stage.a_sizes = arena.like(stage.a);
    stage.b_sizes = arena.like(stage.b);
    norms_ = arena.vector(role::kCount);
  }

  RX_INLINE int slot(int role) const { return form.slots[role]; }
  RX_INLINE bool has(int role) const { return is_given_ >> role & 1; }

  // Loads this step's data into `stage`. `roles` has a bit for each operand that is needed.
  // `direction` is 1 if time runs forwards, and else -1.
  RX_FUNCTION void read(Index step, int direction, int roles = ~0) {
    for (int role = 0; role < role::kCount; ++role) {
      if (!((roles & is_given_) >> role & 1) || !has_steps(role)) continue;
      if ((is_loaded_ >> role & 1) && length_of(role) == 1) continue;
      is_loaded_ |= 1 << role;
      is_measured_ &= ~(1 << role);
      const Matrix matrix = field(stage, role);
      load(as_given(matrix, role), job_, slot(role), members_, step, direction);
      if (role == role::kQ || role == role::kR) summary |= take_symmetric_part(matrix, job_);
      if (form.predicting >> role & 1) check_prediction(matrix, step);
      if (role == role::kA || role == role::kB)
        copy_magnitudes(role == role::kA ? stage.a_sizes : stage.b_sizes, matrix);
    }
  }

  // Whether one of these operands changes in time.
  RX_INLINE bool varies(int first, int second) const {
    return (has(first) && length_of(first) > 1) || (has(second) && length_of(second) > 1);
  }

  // The norm of an operand at the present step.
  RX_INLINE Real norm_of(int role) {
    if (!(is_measured_ >> role & 1)) norms_[role] = norm(field(stage, role));
    is_measured_ |= 1 << role;
    return norms_[role];
  }

  RX_INLINE Mask were_predictions_finite() const { return was_finite_; }

  RX_FUNCTION Mask is_step_finite() {
    Mask finite = everywhere();
    for (int role = 0; role < role::kCount; ++role) {
      if (has_steps(role)) finite &= is_finite(field(stage, role));
    }
    return finite;
  }

  // Starts the recursion from the final cost, or from the prior. Returns the members for which that
  // is finite.
  RX_FUNCTION Mask read_boundary(const Recursion& recursion) {
    if (has(role::kFinal)) {
      load(recursion.x, job_, slot(role::kFinal), members_);
      summary |= take_symmetric_part(recursion.x, job_);
    }
    if (has(role::kFinalLinear))
      load(recursion.lines.linear(), job_, slot(role::kFinalLinear), members_);
    return is_finite(recursion.x) & is_finite(recursion.lines.all);
  }

  RX_INLINE double sign_of(int role) const { return form.negated >> role & 1 ? -1 : 1; }
  RX_INLINE static bool has_steps(int role) {
    return role != role::kFinal && role != role::kFinalLinear && role != role::kStart;
  }
  RX_INLINE Index length_of(int role) const {
    return job_.operands[slot(role)].sizes[kMaxCore - job_.core_count(slot(role))];
  }

  RX_INLINE Matrix as_given(const Matrix& matrix, int role) const {
    return form.transposed >> role & 1 ? matrix.transposed() : matrix;
  }

  RX_INLINE static Matrix& field(Stage& of, int role) {
    if (role == role::kA) return of.a;
    if (role == role::kB) return of.b;
    if (role == role::kQ) return of.q;
    if (role == role::kR) return of.r;
    if (role == role::kS) return of.s;
    if (role == role::kRLinear) return of.r_linear;
    return role == role::kQLinear ? of.q_linear : of.drift;
  }

 private:
  // A NaN in a prediction would show only a step later, so it is looked for at once. No
  // measurement depends on the last prediction, so there it is no failure.
  RX_INLINE void check_prediction(const Matrix& matrix, Index step) {
    if (step + 1 == job_.steps) return clear_unless_finite(matrix);
    was_finite_ &= is_finite(matrix);
  }

  const Job& job_;
  const Members& members_;
  Matrix norms_;
  // A bit for each role that is given, that `stage` holds, and whose norm is known.
  int is_given_ = 0;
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
  enum Number {
    kGainFloor = regulator_derivative_result::kCount,
    kOffsetFloor,
    kStateFloor,
    kNumbers
  };
  Matrix scales;
  // For reverse mode, the errors of what this record holds, in units of eps. That of W is relative.
  enum Error { kOfWeight, kOfX, kOfLinear, kOfGain, kOfOffset, kOfState, kOfInput, kErrors };
  Matrix errors;

  RX_INLINE Record(const Job& job, int m, bool has_trajectory, Arena& arena) {
    const int n = job.states();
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
  RX_FUNCTION Tape(const Job& job, const Series& series, Arena& arena)
      : job_(job),
        inputs_(series.form.inputs),
        has_trajectory_(series.has(role::kStart)),
        first_(&arena.next[0]) {
    [[maybe_unused]] const Record first(job, inputs_, has_trajectory_, arena);
    if (!has_trajectory_ && !job.has(kAdjoint)) return;
    stride_ = &arena.next[0] - first_;
    arena.next = Address(first_ + job.steps * stride_);
  }

  RX_INLINE Index stride() const { return stride_; }

  RX_INLINE Record operator[](Index step) const {
    Arena room{Address(first_ + step * stride_)};
    return {job_, inputs_, has_trajectory_, room};
  }

 private:
  const Job& job_;
  const int inputs_;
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
