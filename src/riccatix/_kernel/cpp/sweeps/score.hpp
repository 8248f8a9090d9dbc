// Reverse mode of the filter's log-likelihood, as a matrix sweep and a vector sweep backwards in
// time. The gradient in a predicted mean is the vector r. That in the predicted covariance is
// (rr' - N) / 2, where N is the covariance of r and depends only on the model. With u for minus the
// gradient in y, and s = m + Pr for the smoothed state:
//
//   u = z (e - g'r)      r ← r + cu      for each sensor, and      r ← A'r      between the steps
//
// Each other gradient is a product of such vectors, less the mean of that product under the model:
//
//   in A: r₊s'      in Q: r₊r₊' / 2      in C: us'      in R: uu' / 2
//
// r₊ is the r of the next step. The vector sweep finds the products, and the matrix sweep their
// means.
#pragma once

#include "filter.hpp"

namespace riccatix {
namespace {

// A matrix for each operand of the model. Those of Q and R are doubled, and hold only one
// triangle: the lower for the products, and the upper for their means.
struct ModelMatrices {
  Parts a, q, c, r;

  RX_INLINE ModelMatrices(int n, int p, bool is_wide, Arena& arena)
      : a(n, n, is_wide, arena),
        q(n, n, is_wide, arena),
        c(p, n, is_wide, arena),
        r(p, p, is_wide, arena) {}

  RX_INLINE void clear_all() const {
    for (const Parts& parts : {a, q, c, r}) clear(parts.high);
  }
};

// Sums over the steps that bound the gradients' errors, in units of eps.
struct ScoreSizes {
  // The sums for one vector: of its variance under the model, of that times the relative error of
  // the matrix sweeps, and of the variance's own rounding error.
  struct Sum {
    Real plain = 0;
    Real inherited = 0;
    Real rounding = 0;

    RX_INLINE void add(Real variance, Real relative_error, Real rounding_error) {
      plain += variance;
      inherited = multiply_add(variance, relative_error, inherited);
      rounding += rounding_error;
    }
  };
  // Of r₊, of u, of Pr, of the number 1, and of the first r.
  Sum next, sensors, smoothed, ones, first;
  // It never falls, because N keeps the errors of the later steps.
  Real relative_error = 0;
};

// The means of the products, and their errors.
class InformationSweep {
 public:
  Parts information;
  const ModelMatrices means;
  // The members for which the last step has left N as it was.
  Mask is_steady = nowhere();

  RX_FUNCTION InformationSweep(int n, int p, bool wants_a, bool wants_c, Arena& arena)
      : information(n, n, true, arena),
        means(n, p, true, arena),
        work_(n, n, true, arena),
        with_next_(n, n, true, arena),
        with_sensors_(n, p, true, arena),
        rows_(3, n, true, arena),
        roots_(arena.vector(n)),
        sizes_(arena.vector(n)),
        sensor_sizes_(arena.vector(p)),
        probes_(zero_probes<MatrixProbes>(n, arena)),
        moved_probes_(room_for<MatrixProbes>(n, arena)),
        sensor_probes_(room_for<MatrixProbes>(p, arena)),
        wants_a_(wants_a),
        wants_c_(wants_c) {
    means.clear_all();
    clear(information.high);
    clear(information.low);
  }

  // `back` is A'. The columns of `with_next` and `with_sensors` are the covariances of the present
  // r with r₊ and with u.
  template <class Number, class Order>
  RX_INLINE void undo(const Gains& gains, const Sensors& sensors, const LinearMap& back, Order n) {
    const int p = sensors.count;
    const Table<Number, Order> old(information, n), work(work_, n), with_next(with_next_, n);
    const Table<Number, Order> g(gains.g, n), rows(rows_, n);
    const Table<Number, int> with_sensors(with_sensors_, p), of_r(means.r, p), z(gains.z, p);
    copy_rows(Table<Number, Order>(means.q, n), old, n);
    back.congruence(work, with_next, old, {}, n);
    if (wants_a_) back.finish_half(with_next, old);
    find_roots(roots_, old, n);
    back.each_row(n, [&](int i, auto terms) {
      Real size = 0;
      terms([&](int k, Real a) { size = multiply_add(magnitude(a), roots_[k], size); });
      sizes_[i] = size;
    });
    clear_rows(with_sensors, n);

    // A single sensor that sees few states changes only their rows and columns of N.
    const bool is_sparse = !kIsFixed<Order> && p == 1 && 4 * sensors.c.term_count(0) <= n;
    enum Row { kWithSensor, kMoved, kSensorRow };
    for (int j = p - 1; j >= 0; --j) {
      const auto gain = entries_of(g, j);
      const auto c = sensors.c.terms(j, n);
      combine(rows, kWithSensor, work, gain);
      const Number variance = z[j] * z[j] * sum_of(gain, rows, kWithSensor, 1);
      combine(of_r, j, with_sensors, gain, -z[j], j);
      if (wants_a_) combine(rows, kMoved, with_next, gain, -z[j]);
      of_r.set(j, j, variance);
      each(n, [&](int i) {
        const Number entry = as<Number>(sensors.c.entries(j, i));
        rows.set(kSensorRow, i, entry);
        rows.set(kWithSensor, i, -(z[j] * rows(kWithSensor, i)));
      });
      if (is_sparse) {
        c([&](int k, Real entry) {
          each(n, [&](int i) {
            work.set(i, k, multiply_add(rows(kWithSensor, i), as<Number>(entry), work(i, k)));
          });
        });
      } else {
        each(n, [&](int i) { add_multiple(work, i, rows(kWithSensor, i), rows, kSensorRow); });
      }
      c([&](int k, Real entry) {
        add_multiple(with_sensors, k, entry, of_r, j, j);
        if (wants_a_) add_multiple(with_next, k, entry, rows, kMoved);
      });
      add_multiple(rows, kWithSensor, variance, rows, kSensorRow);
      c([&](int k, Real entry) { add_multiple(work, k, entry, rows, kWithSensor); });

      Real size = 0;
      each(n, [&](int i) {
        with_sensors.set(i, j, rows(kWithSensor, i));
        size = multiply_add(magnitude(narrow(g(j, i))), sizes_[i], size);
      });
      sensor_sizes_[j] = 1 + kProbeScale<Number> * size;
    }
    const Table<Number, Order> cov(gains.cov, n);
    if (wants_a_) transposed_product(Table<Number, Order>(means.a, n), with_next, cov, n);
    if (wants_c_) transposed_product(Table<Number, Order>(means.c, n), with_sensors, cov, n);
    each(n, [&](int i) {
      sizes_[i] = larger(root(magnitude(narrow(work(i, i)))), sizes_[i]);
      if (!is_sparse) each(i, [&](int k) { work.set(i, k, work(k, i)); });
    });
    if (is_sparse) {
      sensors.c.terms(0, n)([&](int k, Real /*c*/) {
        each(n, [&](int i) { i < k ? work.set(k, i, work(i, k)) : work.set(i, k, work(k, i)); });
      });
    }
    is_steady = settle<Number>(information, work_, sizes_, sensors.roundings, n);
  }

  template <class Number, class Order>
  RX_INLINE void undo_errors(ScoreSizes& sizes, const Gains& gains, StepErrors& errors,
                             const Sensors& sensors, const LinearMap& back, Index step,
                             bool has_next, Order n) {
    const Table<Real, Order> g(gains.g.high, n);
    const Table<Number, Order> cov(gains.cov, n);
    // An error δP changes N by -N δP N.
    VectorProbes of_cov = VectorProbes::zero();
    if (has_next)
      each(n,
           [&](int i) { (roots_[i] * FilterRun::probes_after(errors)[i]).add_squares_to(of_cov); });
    const Real error = larger(1 + errors.of_weights + of_cov.mean(), sizes.relative_error);
    sizes.relative_error = error;
    sizes.next.add(squared_entries(Table<Real, Order>(roots_, n), Size<1>{}), error,
                   mean_square(probes_, n));

    MatrixProbes* const probes = moved_probes_;
    back.each_row(
        n, [&](int i, auto terms) { probes[i] = applied(terms, probes_, MatrixProbes::zero()); });
    Real of_sensors = 0;
    const int place = noise_place(step, 4);
    for (int j = sensors.count - 1; j >= 0; --j) {
      MatrixProbes seen = sensor_sizes_[j] * MatrixProbes::noise(place, j);
      of_sensors += magnitude(means.r.high(j, j));
      each(n, [&](int i) { seen = multiply_add(-g(j, i), probes[i], seen); });
      sensor_probes_[j] = seen = gains.z.high[j] * seen;
      sensors.c.terms(j, n)([&](int k, Real c) { probes[k] = multiply_add(c, seen, probes[k]); });
    }
    sensors.correlate([&](int j, Real factor, int i) {
      sensor_probes_[j] = multiply_add(factor, sensor_probes_[i], sensor_probes_[j]);
    });
    const int of_states = noise_place(step, 5);
    const double scale = kProbeScale<Number> * root(sensors.roundings);
    MatrixProbes weighted = MatrixProbes::zero();
    Real trace = 0;
    each(n, [&](int i) {
      probes_[i] = multiply_add(scale * sizes_[i], MatrixProbes::noise(of_states, i), probes[i]);
      const Real variance = magnitude(narrow(cov(i, i)));
      MatrixProbes squares = MatrixProbes::zero();
      probes_[i].add_squares_to(squares);
      weighted = multiply_add(variance, squares, weighted);
      trace += variance;
    });
    Real of_smoothed = trace * weighted.mean();
    if constexpr (kIsWide<Number>)
      of_smoothed = kDoubleEps * of_smoothed + smoothed_probes(gains.cov.high);
    sizes.smoothed.add(trace, error, of_smoothed);
    sizes.sensors.add(of_sensors, error, mean_square(sensor_probes_, sensors.count));
    sizes.ones.add(1, error, 1);
    if (step > 0) return;
    Real of_first = 0;
    each(n, [&](int i) { of_first += magnitude(information.high(i, i)); });
    sizes.first.add(of_first, error, mean_square(probes_, n));
  }

 private:
  // The squared norm of Pr, in which a vague P cancels.
  RX_FUNCTION Real smoothed_probes(In<Matrix> cov) const {
    MatrixProbes squares = MatrixProbes::zero();
    for (int i = 0; i < cov.rows; ++i) {
      MatrixProbes sum = MatrixProbes::zero();
      for (int k = 0; k < cov.rows; ++k) sum = multiply_add(cov(i, k), probes_[k], sum);
      sum.add_squares_to(squares);
    }
    return squares.mean();
  }

  Parts work_;
  const Parts with_next_, with_sensors_, rows_;
  // The entries of the old N are at most those of roots roots', and the step's terms at most those
  // of sizes sizes'.
  const Matrix roots_, sizes_, sensor_sizes_;
  MatrixProbes* const probes_;
  MatrixProbes* const moved_probes_;
  MatrixProbes* const sensor_probes_;
  const bool wants_a_, wants_c_;
};

// Finds the vectors r₊, u and s.
class ScoreSweep {
 public:
  // They are kept for this many steps, a row for each, so that matrix products can add them up.
  static constexpr int kRows = 32;
  Parts r;
  const Matrix next, u, smoothed;

  RX_FUNCTION ScoreSweep(int n, int p, Arena& arena)
      : r(1, n, true, arena),
        next(arena.matrix(kRows, n)),
        u(arena.matrix(kRows, p)),
        smoothed(arena.matrix(kRows, n)),
        moved_(1, n, true, arena) {
    for (const Matrix& part : {r.high, r.low, moved_.low}) clear(part);
  }

  // `kept` holds the step's predicted mean and then its e.
  template <class Number, class Order>
  RX_INLINE void undo(int row, const Gains& gains, const Real* kept, const Sensors& sensors,
                      const LinearMap& back, Order n) {
    std::swap(r, moved_);
    const Table<Number, Order> present(r, n), old(moved_, n), g(gains.g, n);
    const Table<Number, int> z(gains.z, sensors.count);
    Real* const of_next = &next(row, 0);
    Real* const of_sensors = &u(row, 0);
    Real* const of_state = &smoothed(row, 0);
    back.each_row(n, [&](int i, auto terms) {
      of_next[i] = narrow(old[i]);
      present.set(0, i, sum_of(terms, old));
    });
    for (int j = sensors.count - 1; j >= 0; --j) {
      const Number in_y = z[j] * sum_of(entries_of(g, j), present, 0, -kept[n + j]);
      of_sensors[j] = -narrow(in_y);
      sensors.c.terms(j, n)([&](int k, Real c) {
        present.set(0, k, multiply_add(as<Number>(-c), in_y, present[k]));
      });
    }
    sensors.correlate([&](int j, Real factor, int i) {
      of_sensors[j] = multiply_add(factor, of_sensors[i], of_sensors[j]);
    });
    combine(old, 0, Table<Number, Order>(gains.cov, n), entries_of(present, 0));
    each(n, [&](int i) { of_state[i] = kept[i] + narrow(old[i]); });
  }

 private:
  Parts moved_;
};

}  // namespace
}  // namespace riccatix
