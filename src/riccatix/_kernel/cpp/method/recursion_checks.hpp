// Checks each step of a recursion, and so finds each member's status. _numerics/recursion_checks.py
// is the same in array code.
#pragma once

#include "recursion_floors.hpp"

namespace riccatix {
namespace {

// Whether a variance is negative enough for _result/variances.py to have a look.
RX_INLINE bool may_be_negative(const Matrix& cov, Real scale) {
  Real least = 0;
  for (int i = 0; i < cov.rows; ++i) least = smaller(cov(i, i), least);
  return any(least < -kNegativeVariance * scale);
}

class Checks {
 public:
  Shaker shake;
  Real status = kOk;
  Real failed_step = -1;
  // The members that have not failed, and that this precision can still serve.
  Mask running = everywhere();
  Mask is_inaccurate = nowhere();

  // `tolerance` is the relative error that a result may have, and `refusal` the status of a W that
  // is not positive definite. The results of a dual variant are derivatives.
  RX_INLINE Checks(const Job& job, double tolerance, int refusal)
      : tolerance_(kIsDual ? kDerivativeLimit : tolerance),
        largest_(job.has(kSingle) ? 0x1p127 : kLargest),
        refusal_(refusal) {}

  // The members that must start again in extended precision.
  RX_INLINE Mask deferred() const { return everywhere_if(!kIsExtended) & is_inaccurate; }

  // Checks a result of the norm `size`, whose `error` is in units of eps. Returns the result's
  // scale, which is the larger of its norm and its floor.
  RX_INLINE Real compare(Real error, Real size, Real floor) {
    const Real scale = select(is_finite(floor), larger(floor, size), size);
    lacks_digits_ |= !(kUnit * error <= tolerance_ * scale);
    overflows_ |= !(size <= largest_);
    return scale;
  }

  // The same for a state's mean and for its covariance.
  RX_INLINE Real compare_mean(Real error, const Matrix& mean, Real least_weight) {
    return compare(error, norm(mean), rough_root(least_weight));
  }
  RX_INLINE Real compare_cov(Real error, Real size, Real least_weight) {
    return compare(error, size, kSmallFloor * least_weight);
  }

  // The members that have passed all comparisons.
  RX_INLINE Mask has_passed() const { return !(lacks_digits_ | overflows_); }

  RX_INLINE void give_up(Mask members) { lacks_digits_ |= members; }

  // Checks the relative error of a W in double precision.
  RX_INLINE void compare_weight(Real error) {
    lacks_digits_ |= !(kUnit * error <= (kIsDual ? kDerivativeLimit : kMaxDoubleWeightError));
  }

  // Checks a number that is not returned, but that later results depend on.
  RX_INLINE void require_finite(Real number) { overflows_ |= !is_finite(number); }

  // Checks that the W of the last step, which had the data `stage`, is positive definite.
  RX_INLINE void examine_weight(const Recursion& recursion, const Stage& stage,
                                const LeastWeight& least, const Matrix& q, Arena arena) {
    const Real error = kUnit * recursion.weight_error();
    if (!kIsExtended) compare_weight(recursion.weight_error());
    const Mask is_doubtful = running & !(error < 1);
    if (!any(is_doubtful)) return;
    const Mask is_refused = is_doubtful & is_beyond_doubt(recursion, stage, least.finest(q), arena);
    is_refused_ |= is_refused;
    overflows_ |= kIsExtended ? is_doubtful : is_refused;
  }

  // Ends a step. `has_finite_data()` is called only if something has failed.
  template <class Test>
  RX_INLINE void end_step(Index step, Test has_finite_data) {
    const Mask stops = running & (overflows_ | lacks_digits_);
    if (any(stops)) {
      fail(stops & !has_finite_data(), kNotFinite, step);
      fail(is_refused_ & !is_inaccurate, refusal_, step);
      // In double precision, a result that overflows may also just be noise.
      if (kIsExtended) fail(overflows_, kNotConverged, step);
      is_inaccurate |= stops & running;
      running &= !deferred();
    }
  }

  RX_INLINE void fail(Mask members, int cause, Index step) {
    members &= running;
    status = select(members, cause, status);
    failed_step = select(members, double(step), failed_step);
    running &= !members;
  }

 private:
  static constexpr double kUnit = kRecursionSlack * kEps;

  // Returns the inverse Cholesky factor of M + factor diag(shifts). It is not finite unless that
  // matrix is positive definite.
  RX_FUNCTION static Matrix shifted_factor(In<Matrix> matrix, double factor, In<Matrix> shifts,
                                           Arena& arena) {
    const Matrix z = arena.like(matrix);
    Arena scratch = arena;
    const Matrix shifted = copy_of(matrix, scratch);
    for (int j = 0; j < matrix.rows; ++j) shifted(j, j) += factor * shifts[j];
    clear(z);
    invert_factor(z, shifted, scratch);
    return z;
  }

  // For a W that is not positive definite by more than its errors: whether the model is to blame,
  // and not lost digits. That is so if W stays indefinite when its errors are added to it, or if
  // those errors are negligible beside the model's own weights.
  RX_FUNCTION static Mask is_beyond_doubt(const Recursion& recursion, const Stage& stage,
                                          Real finest, Arena arena) {
    const int m = stage.r.rows;
    const double unit = kUnit * m;
    const Matrix of_r = arena.vector(m);
    const Matrix errors = squared_columns(recursion.of_inputs.probes(), arena);
    for (int j = 0; j < m; ++j) of_r[j] = magnitude(stage.r(j, j));
    add(errors, of_r);
    Arena scratch = arena;
    const Mask is_usable = is_finite(recursion.weight) & is_finite(errors);
    const Mask is_indefinite = !is_finite(shifted_factor(recursion.weight, unit, errors, scratch));
    if (!kIsExtended) return is_usable & is_indefinite;

    // A definite R is itself the weight to compare with, however small it is.
    const Matrix r_inverse = squared_columns(shifted_factor(stage.r, -unit, of_r, arena), arena);
    const Mask has_definite_r = is_finite(r_inverse);
    const Matrix b_squares = squared_columns(stage.b, arena);
    Mask is_singular = everywhere();
    for (int j = 0; j < m; ++j) {
      const Real weight = select(has_definite_r, 1 / r_inverse[j], of_r[j] + finest * b_squares[j]);
      is_singular &= unit * errors[j] <= kNegligibleWeightError * weight;
    }
    return is_usable & (is_indefinite | is_singular);
  }

  const double tolerance_;
  const double largest_;
  const int refusal_;
  Mask lacks_digits_ = nowhere();
  Mask overflows_ = nowhere();
  Mask is_refused_ = nowhere();
};

}  // namespace
}  // namespace riccatix
