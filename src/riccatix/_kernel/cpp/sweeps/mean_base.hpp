// Defines `MeanBase`, which keeps the digits of the innovations where the mean is huge.
#pragma once

#include "mean.hpp"

namespace riccatix {
namespace {

// The bulk of a mean that is far larger than the noise, as that of a tracker which has travelled
// far. Rounding such a mean would cost each e its last digits, which one step's log-likelihood
// cannot spare. So the sweep carries only the rest, and the base moves on in wide numbers.
class MeanBase {
 public:
  const Matrix values;
  // The members whose base is not zero.
  Mask is_used = nowhere();

  RX_INLINE MeanBase(int n, Arena& arena) : values(arena.vector(n)), next_(arena.vector(n)) {
    clear(values);
  }

  // Starts a base for the members that have come to need one.
  RX_INLINE void watch(const Gains& gains, const Sensors& sensors, int p) {
    // A measurement of this many deviations leaves four digits less in its e.
    constexpr double kFar = 1e4;
    for (int j = 0; j < p; ++j) is_used |= gains.z.high[j] * sensors.y_sizes[j] > kFar;
  }

  // Moves the bulk of the `rest` into the base, and takes the base's share out of the measurements.
  RX_FUNCTION void take_out(Tracked* rest, const Sensors& sensors) const {
    const int n = values.columns;
    each(n, [&](int i) {
      const Real moved = select(is_used, rest[i].value(), 0);
      const WideReal sum = as<WideReal>(values[i]) + as<WideReal>(moved);
      values[i] = Real::of(sum.high);
      rest[i] = rest[i].with_value(rest[i].value() - moved + Real::of(sum.low), is_used);
    });
    for (int j = 0; j < sensors.count; ++j) {
      const Real y = -narrow(times(nonzero_entries(sensors.c.entries, j, n), -sensors.y[j]));
      // Decorrelating has rounded C and y.
      Real size = sensors.y_sizes[j];
      each(n, [&](int k) { size += sensors.c_sizes(j, k) * magnitude(values[k]); });
      sensors.y[j] = y;
      sensors.y_sizes[j] = select(sensors.is_correlated, size, magnitude(y));
    }
  }

  // Takes the base to the next step. What does not fit in a double is added to the `rest`.
  RX_FUNCTION void predict(Tracked* rest, const Dynamics& dynamics) const {
    const int n = values.columns;
    each(n, [&](int i) {
      const WideReal sum = times(nonzero_entries(dynamics.a.entries, i, n), 0);
      next_[i] = Real::of(sum.high);
      rest[i] = rest[i].with_value(rest[i].value() + Real::of(sum.low), is_used);
    });
    copy(values, next_);
  }

  // start + a row times the base
  template <class Terms>
  RX_INLINE WideReal times(Terms row, Real start) const {
    WideReal sum = as<WideReal>(start);
    row([&](int k, Real factor) {
      sum = multiply_add(as<WideReal>(factor), as<WideReal>(values[k]), sum);
    });
    return sum;
  }

 private:
  const Matrix next_;
};

}  // namespace
}  // namespace riccatix
