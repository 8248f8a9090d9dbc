// The filter's matrix sweep: the covariances, the gains and their rounding errors. It depends only
// on the model and on which measurements are missing. For each sensor with the row c and the
// variance r, and then for the step to the next state:
//
//   z = 1 / √(c'Pc + r)      g = zPc      P ← P - gg'            P ← APA' + Q
#pragma once

#include "../jobs/forecasts.hpp"
#include "../method/likelihood.hpp"
#include "filter_model.hpp"
#include "probes.hpp"

namespace riccatix {
namespace {

// What the matrix sweep finds in a step. Steps in the steady state share one.
struct Gains {
  // The product of the z, and the number of sensors that are present.
  struct Totals {
    ScaledProduct whitening;
    Real sensors;
  };

  // Each sensor's g and z, which are zero if it is missing.
  Parts g, z;
  Matrix presence;
  Totals* totals;
  // The filtered covariance if it is returned, or for reverse mode the predicted one.
  Parts cov;
  // The variances of the forecasts, if there are any.
  Matrix variances;

  template <class Order>
  RX_INLINE Gains(Order n, int p, bool is_wide, bool has_cov, bool has_forecasts, Arena& arena)
      : g(p, n, is_wide, arena),
        z(1, p, is_wide, arena),
        presence(arena.vector(p)),
        totals(room_for<Totals>(1, arena)),
        cov(has_cov ? int(n) : 0, n, is_wide, arena),
        variances(arena.matrix(has_forecasts ? 1 : 0, p)) {}
};

// The errors of the matrix sweep at a step, in units of eps.
struct StepErrors {
  // The sum of the relative errors of the sensors' variances c'Pc + r.
  Real of_weights;
  // The errors of the filtered covariance and of the forecasts' variances, and the model's least
  // weight, if the step is returned.
  Real of_cov, of_variances, least_weight;
  // The members whose gains may differ from those of the step before. If there are none, the two
  // steps share their `Gains`.
  Mask is_new;
};

class CovarianceSweep {
 public:
  Parts predicted;
  // The members for which the last step has left `predicted` as it was.
  Mask is_steady = nowhere();

  RX_FUNCTION CovarianceSweep(int n, int p, double roundings, Arena& arena)
      : predicted(n, n, true, arena),
        filtered_(n, n, true, arena),
        half_(n, n, true, arena),
        next_(n, n, true, arena),
        weights_(arena.matrix(kBlock, kBlock)),
        roundings_(roundings),
        roots_(arena.vector(n)),
        sizes_(arena.vector(n)),
        sensor_sizes_(arena.vector(p)),
        probes_(zero_probes<MatrixProbes>(n, arena)),
        moved_probes_(room_for<MatrixProbes>(n, arena)) {
    clear(predicted.high);
    clear(predicted.low);
  }

  RX_INLINE const Parts& filtered() const { return filtered_; }
  RX_INLINE const MatrixProbes* probes() const { return probes_; }

  // Reads the prior. Returns the summary's bit if it was asymmetric.
  RX_INLINE int read(const Job& job, const Members& members) const {
    load(predicted.high, job, filter_operand::kCov, members);
    return take_symmetric_part(predicted.high, job);
  }

  template <class Number, class Order, class Count>
  RX_INLINE void measure(const Gains& gains, const Sensors& sensors, Order n, Count p) {
    if (!kIsWide<Number> && n >= kBlock && p > 1) {
      copy(filtered_.high, predicted.high);
      for (int j = 0; j < p; j += kBlock)
        measure_block(gains, sensors, j, p - j < kBlock ? p - j : kBlock);
    } else {
      for (int j = 0; j < p; ++j) measure_one<Number>(gains, sensors, j, n);
    }
    find_roots(roots_, Table<Number, Order>(predicted, n), n);
    // Decorrelating has rounded C to double precision.
    const Real scale = select(sensors.is_correlated, 1, kProbeScale<Number>);
    const Table<Real, Order> c_sizes(sensors.c_sizes, n);
    Gains::Totals totals{{}, 0};
    for (int j = 0; j < p; ++j) {
      Real size = 0;
      sensors.c.terms(
          j, n)([&](int k, Real /*c*/) { size = multiply_add(c_sizes(j, k), roots_[k], size); });
      sensor_sizes_[j] = multiply_add(scale, size, sensors.deviation_sizes[j]);
      gains.presence[j] = sensors.presence[j];
      totals.whitening.multiply(select(sensors.presence[j] > 0, gains.z.high[j], 1));
      totals.sensors += sensors.presence[j];
    }
    *gains.totals = totals;
  }

  // The variances c'Pc + r of the forecasts. A vague P can cancel in them.
  template <class Number, class Order>
  RX_FUNCTION void forecast(In<Matrix> variances, const Forecasts& forecasts, Order n) const {
    const Table<Number, Order> half(half_, n);
    for (int j = 0; j < variances.columns; ++j) {
      const auto row = nonzero_entries(forecasts.c, j, n);
      combine(half, 0, Table<Number, Order>(predicted, n), row);
      variances[j] = narrow(sum_of(row, half, 0, forecasts.noise[j]));
    }
  }

  // It must be called before the probes have gone through the step's sensors.
  template <class Number, class Order>
  RX_FUNCTION Real error_of_forecasts(const Forecasts& forecasts, Order n) const {
    MatrixProbes squares = MatrixProbes::zero();
    Real rounding = 0;
    for (int j = 0; j < forecasts.c.rows; ++j) {
      const auto row = nonzero_entries(forecasts.c, j, n);
      applied(row, probes_, MatrixProbes::zero()).add_squares_to(squares);
      Real size = 0;
      row([&](int k, Real c) { size = multiply_add(magnitude(c), roots_[k], size); });
      rounding += square(size);
    }
    return squares.mean() + square(kProbeScale<Number>) * rounding;
  }

  RX_INLINE Real error_of_predicted() const { return mean_square(probes_, roots_.columns); }

  // A covariance that changes by no more than the step's own rounding errors is left as it is.
  // With the same data the next step then repeats this one, and need not be computed.
  template <class Number, class Order>
  RX_INLINE void predict(const Dynamics& dynamics, Order n) {
    using Square = Table<Number, Order>;
    dynamics.a.congruence(Square(next_, n), Square(half_, n), Square(filtered_, n), dynamics.q, n);
    const Real* const roots = roots_.data;
    Real* const sizes = sizes_.data;
    dynamics.a.each_row(n, [&](int i, auto terms) {
      Real size = 0;
      terms([&](int k, Real a) { size = multiply_add(magnitude(a), roots[k], size); });
      sizes[i] = larger(size, roots[i]);
    });
    is_steady = settle<Number>(predicted, next_, sizes_, roundings_, n);
  }

  // Takes the probes through one sensor, and returns those of its relative error. They go on in
  // the steady state too, so that they cover the error of stopping there.
  template <class Order>
  RX_INLINE MatrixProbes measure_errors(const Gains& gains, const Sensors& sensors, int j,
                                        Index step, Order n) {
    const Real* const g = Table<Real, Order>(gains.g.high, n).row(j);
    MatrixProbes* const probes = probes_;
    MatrixProbes seen = sensor_sizes_[j] * MatrixProbes::noise(noise_place(step, 0), j);
    sensors.c.terms(j, n)([&](int k, Real c) { seen = multiply_add(c, probes[k], seen); });
    seen = -gains.z.high[j] * seen;
    each(n, [&](int i) { probes[i] = multiply_add(g[i], seen, probes[i]); });
    return seen;
  }

  template <class Number, class Order>
  RX_INLINE Real error_of_filtered(Order n) const {
    const Real of_rounding = squared_entries(Table<Real, Order>(roots_, n), Size<1>{});
    return mean_square(probes_, n) + square(kProbeScale<Number>) * roundings_ * of_rounding;
  }

  // The noise here stands for the rounding of the whole step. `some` gets some of the new probes.
  template <class Number, class Order>
  RX_INLINE void predict_errors(const Dynamics& dynamics, VectorProbes* some, Index step, Order n) {
    const int place = noise_place(step, 1);
    const Real scale = kProbeScale<Number> * root_of_roundings_;
    MatrixProbes* const old = probes_;
    MatrixProbes* const moved = moved_probes_;
    const Real* const sizes = sizes_.data;
    dynamics.a.each_row(n, [&](int i, auto terms) {
      const MatrixProbes sum = multiply_add(scale * sizes[i], MatrixProbes::noise(place, i),
                                            applied(terms, old, MatrixProbes::zero()));
      moved[i] = sum;
      some[i] = sum.first<2>();
    });
    probes_ = moved;
    moved_probes_ = old;
  }

 private:
  // From this order on, this many sensors at a time are taken in by matrix products.
  static constexpr int kBlock = 8;

  template <class Number, class Order>
  RX_INLINE void measure_one(const Gains& gains, const Sensors& sensors, int j, Order n) {
    const Table<Number, Order> before(j == 0 ? predicted : filtered_, n), after(filtered_, n),
        g(gains.g, n);
    const auto row = sensors.c.terms(j, n);
    combine(g, j, before, row);
    const Number z = inverse_root(sum_of(row, g, j, sensors.variances[j]), sensors.presence[j] > 0);
    Table<Number, int>(gains.z, sensors.count).set(0, j, z);
    scale_row(g, j, z);
    each(n, [&](int i) {
      const auto factor = g.spread(-g(j, i));
      g.each_unit([&](int k) {
        after.set_unit(i, k, multiply_add(factor, g.unit(j, k), before.unit(i, k)));
      });
    });
  }

  // The same for several sensors. Their effects on each other are a Cholesky factorization of W.
  RX_FUNCTION void measure_block(const Gains& gains, const Sensors& sensors, int first,
                                 int count) const {
    const int n = filtered_.high.columns;
    const Matrix c = sensors.c.entries.block(first, 0, count, n);
    const Table<Real, int> g(gains.g.high.block(first, 0, count, n), n), w(weights_, count);
    product(g.matrix(count), c, filtered_.high);
    product(w.matrix(count), g.matrix(count), c.transposed());
    for (int j = 0; j < count; ++j) {
      const Real z =
          inverse_root(w(j, j) + sensors.variances[first + j], sensors.presence[first + j] > 0);
      gains.z.high[first + j] = z;
      scale_row(g, j, z);
      scale_row(w, j, z);
      for (int i = j + 1; i < count; ++i) {
        add_multiple(g, i, -w(j, i), g, j);
        add_multiple(w, i, -w(j, i), w, j, i);
      }
    }
    product(filtered_.high, g.matrix(count).transposed(), g.matrix(count), kSubtract | kSymmetric);
  }

  const Parts filtered_, half_;
  Parts next_;
  const Matrix weights_;
  const double roundings_, root_of_roundings_ = root(roundings_);
  // The entries of the predicted covariance are at most those of roots roots'. The terms of the
  // whole step are at most those of sizes sizes'.
  const Matrix roots_, sizes_, sensor_sizes_;
  MatrixProbes* probes_;
  MatrixProbes* moved_probes_;
};

}  // namespace
}  // namespace riccatix
