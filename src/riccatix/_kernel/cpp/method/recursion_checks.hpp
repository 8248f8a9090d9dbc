// Checks each step of a recursion, and so finds each member's status. _numerics/recursion_checks.py
// is the same in array code.
#pragma once

#include "recursion.hpp"

namespace riccatix {
namespace {

class Checks {
 public:
  enum Kind { kOfCost, kOfLinearCost, kOfGain, kOfOffset, kOfState, kOfInput, kKinds };

  Real status = kOk;
  Real failed_step = -1;
  // The members that have not failed, and that this precision can still serve.
  Mask running = everywhere();
  Mask is_inaccurate = nowhere();

  // `tolerance` is the relative error that a result may have, and `refusal` the status of a W that
  // is not positive definite.
  RX_INLINE Checks(const Job& job, double tolerance, int refusal)
      : tolerance_(tolerance),
        largest_(job.has(kSingle) ? 0x1p127 : kLargest),
        refusal_(refusal),
        is_for_derivative_(job.has(kAdjoint)) {}

  // The members that must start again in extended precision.
  RX_INLINE Mask deferred() const { return everywhere_if(!kIsExtended) & is_inaccurate; }

  // Checks a result of the norm `size`, whose `error` is in units of eps.
  RX_INLINE void compare(Real error, Real size, Mask is_zero = nowhere()) {
    lacks_digits_ |= !((kUnit * error <= tolerance_ * size) | is_zero);
    overflows_ |= !(size <= largest_);
  }

  // The same for a result that may cancel exactly. If it starts as noise, its error tells the size
  // of its terms.
  RX_INLINE void compare(Kind kind, Real error, Real size) {
    if (!kIsExtended) return compare(error, size);
    Real& peak = peaks_[kind];
    const Mask is_noise = size <= kUnit * error;
    peak = larger(size, select(is_noise & (peak == 0), error, peak));
    compare(error, size, is_noise & (kUnit * error <= kNegligibleShare * peak));
  }

  // Checks that the last step's W is positive definite and accurate.
  RX_INLINE void examine_weight(const Recursion& recursion, const Matrix& r, Arena arena) {
    const Real error = recursion.weight_error();
    const Mask is_doubtful = running & !(kUnit * error < 1);
    compare(error, 1);
    double limit = kMaxWeightRatio;
    if (kIsExtended) limit = r.rows > 1 ? kMaxExtendedWeightRatio : kMaxExtendedScalarRatio;
    for (int j = 0; is_for_derivative_ && j < r.rows; ++j) {
      const Real most = limit * magnitude(r(j, j));
      // With R = 0, what cancels is exactly zero.
      lacks_digits_ |= (recursion.weight(j, j) > most) & (everywhere_if(!kIsExtended) | (most > 0));
    }
    if (!any(is_doubtful)) return;
    const Mask is_final = kIsExtended ? everywhere() : is_plainly_indefinite(recursion, r, arena);
    is_refused_ |= is_doubtful & is_final & is_finite(recursion.weight);
    overflows_ |= is_doubtful & is_final;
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

  // Whether W stays indefinite when its errors are added to its diagonal.
  RX_FUNCTION static Mask is_plainly_indefinite(const Recursion& recursion, In<Matrix> r,
                                                Arena arena) {
    const Matrix shifted = copy_of(recursion.weight, arena);
    const Matrix probes = recursion.of_inputs.probes();
    for (int j = 0; j < r.rows; ++j) {
      const Real error = squared_norm(probes.block(0, j, kProbes, 1)) + magnitude(r(j, j));
      shifted(j, j) += (kUnit * r.rows) * error;
    }
    const Matrix z = arena.like(shifted);
    clear(z);
    invert_factor(z, shifted, arena);
    return !is_finite(z);
  }

  const double tolerance_;
  const double largest_;
  const int refusal_;
  const bool is_for_derivative_;
  Real peaks_[kKinds] = {0, 0, 0, 0, 0, 0};
  Mask lacks_digits_ = nowhere();
  Mask overflows_ = nowhere();
  Mask is_refused_ = nowhere();
};

}  // namespace
}  // namespace riccatix
