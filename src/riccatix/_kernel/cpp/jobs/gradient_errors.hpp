// Estimates the rounding errors of a recursion's gradients from the norms of their terms, at a cost
// of order n² a step. Norms overstate the errors of a model in mixed units, so this estimate can
// only pass a gradient. A gradient that it does not pass gets a trial, in gradients.hpp.
#pragma once

#include "series.hpp"

namespace riccatix {
namespace {

// The size of a matrix's terms before they cancel, and its error in units of eps.
struct Bound {
  Real size = 0;
  Real error = 0;
};

RX_INLINE Bound operator+(Bound a, Bound b) { return {a.size + b.size, a.error + b.error}; }
RX_INLINE Bound operator*(Bound a, Bound b) {
  return {a.size * b.size, a.size * b.error + a.error * b.size};
}

// The bound of a matrix of this norm that has one rounding more than the `inherited` error.
RX_INLINE Bound bound(Real size, Real inherited = 0, double factor = 1) {
  return {size * factor, (size + inherited) * factor};
}

// Each formula here is one of undo_step, with bounds for matrices and sums for differences.
class GradientErrors {
 public:
  // The probes of the errors in the gradients in X and in p, which undo_step moves on.
  const Matrix probes;

  RX_FUNCTION GradientErrors(const Job& job, Arena& arena)
      : probes(arena.matrix(2 * kEach, job.states())),
        terms_(arena.vector(role::kCount)),
        noise_(job.states(), arena) {
    clear(probes);
    clear(terms_);
  }

  // The estimated error of the gradient in an operand, summed over the steps, in units of eps.
  RX_INLINE Real of(int role) const {
    if (role == role::kFinal) return of_x();
    return role == role::kFinalLinear ? of_linear() : terms_[role];
  }

  // Takes in the gradients in one step of the trajectory.
  RX_INLINE void include_trajectory(const Record& record) {
    const Real error =
        norm(record.in_next_state) + record.errors[Record::kOfGain] * norm(record.in_input);
    of_states_ = larger(error, of_states_);
  }

  // Takes in a step that is about to be undone, whose B has the norm `b_size`. If `is_carried`, the
  // gradients in its X and p come from earlier steps, and have the probes' errors. If not, the step
  // has A = I.
  RX_FUNCTION void include_step(Series& series, Real b_size, const Record& record,
                                const StepGradient& outer, bool is_carried) {
    // The trial of a dual variant is free.
    if (kIsDual) return;
    const int n = record.gain.columns;
    const int m = record.gain.rows;
    const Matrix errors = record.errors;
    // A matrix stretches a typical vector by its norm over the root of that vector's length.
    const double per_state = 1 / root(double(n));
    const double per_input = 1 / root(double(m));
    const Real gain_size = norm(record.gain);
    const Real inverse_trace = squared_norm(record.whitening);
    const Real of_weight = errors[Record::kOfWeight];
    const Bound b = bound(b_size, 0, per_input);
    const Bound x = bound(norm(record.x), errors[Record::kOfX], per_state);
    const Bound gain = bound(gain_size, errors[Record::kOfGain], per_state);
    const Bound inverse = bound(inverse_trace, of_weight * inverse_trace, 1.0 / m);
    const Bound loop = bound(is_carried ? series.norm_of(role::kA) * per_state : 1) + b * gain;
    const Bound drift = bound(series.norm_of(role::kDrift));
    Bound shifted, offset;
    if (outer.cost.linear) {
      shifted = bound(norm(record.linear), errors[Record::kOfLinear]) + x * drift;
      offset = bound(norm(record.offset), errors[Record::kOfOffset]);
    }

    Bound in_gain = bound(norm(outer.gain));
    Bound in_offset = bound(norm(outer.offset));
    if (record.state) {
      const Bound state = bound(norm(record.state), errors[Record::kOfState]);
      const Bound in_next = bound(norm(record.in_next_state), loop.size * of_states_);
      const Bound in_input = bound(norm(record.in_input), (b * in_next).error);
      in_gain = in_gain + in_input * state;
      in_offset = in_offset + in_input;
      terms_[role::kA] += (in_next * state).error;
      terms_[role::kB] += (in_next * bound(norm(record.input), errors[Record::kOfInput])).error;
      terms_[role::kDrift] += in_next.error;
      terms_[role::kStart] = larger((loop * in_next + gain * in_input).error, terms_[role::kStart]);
    }

    const Bound own_x = bound(norm(outer.cost.x));
    const Bound own_p = bound(norm(outer.cost.linear));
    const Bound in_x = is_carried ? bound(own_x.size, of_x()) : own_x;
    const Bound in_p = is_carried ? bound(own_p.size, of_linear()) : own_p;
    const Bound in_loglik = bound(magnitude(outer.loglik));
    const Bound mixed = inverse * in_gain + offset * in_p;
    const Bound mu = inverse * in_offset + offset * in_loglik;
    const Bound omega = mu * offset + in_loglik * inverse * bound(1 / per_input);
    const Bound d = loop * in_x + b * mixed;
    const Bound v = loop * mixed + b * omega;
    const Bound in_s = mixed + gain * in_x;
    const Bound in_h = mu + gain * in_p;
    const Bound in_shifted = loop * in_p + b * mu;
    terms_[role::kA] += (x * d + shifted * in_p).error;
    terms_[role::kB] += (x * (v + d * gain) + shifted * in_h).error;
    terms_[role::kQ] += in_x.error;
    terms_[role::kR] += (omega + in_s * gain).error;
    terms_[role::kS] += in_s.error;
    terms_[role::kRLinear] += in_h.error;
    terms_[role::kQLinear] += in_p.error;
    terms_[role::kDrift] += (x * in_shifted).error;
    // The probes carry the old errors themselves, and without the overstatement of `loop`.
    new_in_x_ += (loop * (loop * own_x + b * mixed) + b * v + in_shifted * drift).error;
    new_in_linear_ += (loop * own_p + b * mu).error;
  }

  // Takes in the gradients in a filter's forecasts and in their variances, which have these norms.
  RX_FUNCTION void include_forecasts(const Record& record, Real c_size, Real of_means,
                                     Real of_variances) {
    const Bound c = bound(c_size);
    const Bound in_means = bound(of_means);
    const Bound in_variances = bound(of_variances);
    const Bound x = bound(norm(record.x), record.errors[Record::kOfX]);
    const Bound mean = bound(norm(record.linear), record.errors[Record::kOfLinear]);
    terms_[role::kB] += (x * c * in_variances + mean * in_means).error;
    terms_[role::kR] += in_variances.error;
    new_in_x_ += (c * c * in_variances).error;
    new_in_linear_ += (c * in_means).error;
  }

  // Adds the errors of the steps that were just undone to the probes.
  RX_FUNCTION void end_step(Arena arena) {
    if (kIsDual) return;
    const Matrix sizes = arena.vector(probes.columns);
    fill(sizes, rough_root(new_in_x_ * (1.0 / probes.columns)));
    noise_.add_to<kEach>(rows_of(probes, 0, kEach), sizes);
    fill(sizes, new_in_linear_ * (1 / root(double(probes.columns))));
    noise_.add_to<kEach>(rows_of(probes, kEach, kEach), sizes);
    new_in_x_ = new_in_linear_ = 0;
  }

 private:
  // How many probes X has, and how many p has.
  static constexpr int kEach = 2;

  RX_INLINE Real of_x() const { return squared_norm(rows_of(probes, 0, kEach)) * (1.0 / kEach); }
  RX_INLINE Real of_linear() const { return typical_norm(rows_of(probes, kEach, kEach)); }

  const Matrix terms_;
  Noise noise_;
  // The largest error of the gradient in a state of the trajectory.
  Real of_states_ = 0;
  Real new_in_x_ = 0;
  Real new_in_linear_ = 0;
};

}  // namespace
}  // namespace riccatix
