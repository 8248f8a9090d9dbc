// The filter's log-likelihood: the sum over the steps of -(log det W + h'W⁻¹h + log 2π for each
// sensor) / 2.
#pragma once

#include "../numbers/real.hpp"

namespace riccatix {
namespace {

// A product of many numbers, as a mantissa and an exponent. One logarithm at the end replaces one
// for each factor.
struct ScaledProduct {
  Real mantissa = 1;
  Real exponent = 0;

  RX_INLINE void multiply(Real factor) {
    // Within this bound the next factor cannot overflow. When it is rescaled changes no digit.
    constexpr double kBound = 0x1p100;
    mantissa *= factor;
    if (any((mantissa > kBound) | (mantissa < 1 / kBound))) rescale();
  }

  RX_INLINE void multiply(const ScaledProduct& other) {
    multiply(other.mantissa);
    exponent += other.exponent;
  }

  RX_INLINE void rescale() {
    const Real power = nearest_power(mantissa);
    mantissa *= inverse_of_power(power);
    exponent += exponent_of(power);
  }
};

// `whitening` is the product of the 1 / √det W, `squares` the sum of the h'W⁻¹h, and `count` the
// number of measurements.
RX_INLINE Real log_likelihood(ScaledProduct whitening, Real squares, Real count) {
  constexpr double kLogTwo = 0.6931471805599453;
  constexpr double kLogTwoPi = 1.8378770664093453;
  whitening.rescale();
  const Real of_determinants = whitening.exponent * kLogTwo + logarithm(whitening.mantissa);
  return of_determinants - 0.5 * (squares + kLogTwoPi * count);
}

}  // namespace
}  // namespace riccatix
