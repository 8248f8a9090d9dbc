// The filter's vector sweep: the mean and the likelihood, from the gains of the matrix sweep. For
// each sensor, and then for the step to the next state:
//
//   e = z (y - c'm)      m ← m + ge            m ← Am + drift
#pragma once

#include "covariance.hpp"
#include "tracked.hpp"

namespace riccatix {
namespace {

// The sums from which the log-likelihood and its error are made.
struct LikelihoodSums {
  ScaledProduct whitening;
  Real squares = 0;
  Real count = 0;
  // The errors that the matrix sweep causes. Those that the mean causes are in a sum of squares.
  Real of_gains = 0;
  Real of_means_squared = 0;

  // `whitened` holds the sums of the squares of a step's e.
  RX_INLINE void add(const Gains::Totals& totals, Real of_weights, const Tracked& whitened) {
    whitening.multiply(totals.whitening);
    count += totals.sensors;
    squares += whitened.value();
    of_gains += multiply_add(of_weights, whitened.value(), of_weights);
    of_means_squared = multiply_add(whitened.value(), whitened.mean_of_probes(), of_means_squared);
  }

  RX_INLINE Real total() const { return log_likelihood(whitening, squares, count); }

  // The mean's errors are of one size in many steps, and then their sum needs less slack than one
  // step's estimate does.
  RX_INLINE Real error() const {
    constexpr double kShareOfSum = 0.125;
    return of_gains + root(of_means_squared) * (1 + kShareOfSum * root(count));
  }
};

class MeanSweep {
 public:
  RX_INLINE MeanSweep(int n, Arena& arena)
      : mean_(room_for<Tracked>(n, arena)), next_(room_for<Tracked>(n, arena)) {}

  RX_INLINE Tracked* mean() const { return mean_; }

  // Reads the first mean in this `unit`. It also leaves that mean in `values`.
  RX_FUNCTION void read(const Job& job, const Members& members, double unit,
                        In<Matrix> values) const {
    job.given(filter_operand::kMean) ? load(values, job, filter_operand::kMean, members)
                                     : clear(values);
    each(values.columns, [&](int i) { mean_[i] = exactly(unit * values[i]); });
  }

  // Takes in one sensor, and returns its e.
  template <class Order>
  RX_INLINE Tracked measure(const Gains& gains, const Sensors& sensors, int j, Index step,
                            Order n) const {
    Tracked* const mean = mean_;
    const Real* const g = Table<Real, Order>(gains.g.high, n).row(j);
    Real size = sensors.y_sizes[j];
    if (any(sensors.is_correlated)) {
      // Decorrelating has rounded C.
      const Real* const c_sizes = Table<Real, Order>(sensors.c_sizes, n).row(j);
      Real of_c = 0;
      each(n, [&](int k) { of_c = multiply_add(c_sizes[k], mean[k].size(), of_c); });
      size += select(sensors.is_correlated, of_c, 0);
    }
    Tracked excess(-sensors.y[j], size);
    sensors.c.terms(j, n)([&](int k, Real c) { excess = multiply_add(c, mean[k], excess); });
    const Tracked e = (-gains.z.high[j] * excess).rounded(noise_place(step, 2), j);
    each(n, [&](int i) { mean[i] = multiply_add(g[i], e, mean[i]); });
    return e;
  }

  // An error δP moves the mean by (A - KC) δP C'W⁻¹(y - Cm). That is about `coupling` times a probe
  // of the next covariance, of which `of_cov` holds some.
  template <class Order>
  RX_INLINE void predict(const Dynamics& dynamics, Real coupling, const VectorProbes* of_cov,
                         Index step, Order n) {
    const int place = noise_place(step, 3);
    Tracked* const mean = mean_;
    Tracked* const next = next_;
    const Tracked* const drift = dynamics.drift;
    dynamics.a.each_row(n, [&](int i, auto terms) {
      Tracked sum = applied(terms, mean, Tracked(0, 0));
      if (drift) sum = multiply_add(1, drift[i], sum);
      next[i] = sum.rounded(place, i).with_error(coupling, of_cov[i]);
    });
    mean_ = next;
    next_ = mean;
  }

 private:
  Tracked* mean_;
  Tracked* next_;
};

}  // namespace
}  // namespace riccatix
