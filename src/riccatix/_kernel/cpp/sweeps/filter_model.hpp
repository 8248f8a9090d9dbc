// The filter's model at the present step, in the form that the sweeps use: sensors whose noises are
// independent, so that they can be taken one at a time.
#pragma once

#include "../method/recursion_floors.hpp"
#include "linear_map.hpp"
#include "reader.hpp"
#include "tracked.hpp"

namespace riccatix {
namespace {

// With R = LDL' for a unit lower triangular L, the sensors L⁻¹y have the rows L⁻¹C and the
// variances D. A sensor that is missing changes nothing. Each `size` is that of a number's terms.
class Sensors {
 public:
  const int count;
  // The rounding errors of taking in all sensors, in units of those of one. They partly cancel.
  const double roundings = 1 + (count - 1) / 8.0;
  LinearMap c;
  const Matrix c_sizes, variances, deviation_sizes;
  // The measurements, with 0 for a missing one, and 1 for each that is present.
  const Matrix y, y_sizes, presence;
  // L, below its diagonal. It is used only if some member `is_correlated`.
  const Matrix lower;
  Mask is_correlated = nowhere();
  // Each sensor's own variance over its own squared gain, or 0 if that is not finite.
  const Matrix weights;
  int summary = 0;

  // The measurements are multiplied by `unit`, and their variances by its square.
  RX_FUNCTION Sensors(const Job& job, const Members& members, double unit, Arena& arena)
      : count(int(job.p)),
        c(count, job.states(), arena),
        c_sizes(arena.like(c.entries)),
        variances(arena.vector(count)),
        deviation_sizes(arena.vector(count)),
        y(arena.vector(count)),
        y_sizes(arena.vector(count)),
        presence(arena.vector(count)),
        lower(arena.matrix(count, count)),
        weights(arena.vector(count)),
        of_c_(job, filter_operand::kC, members),
        of_r_(job, filter_operand::kR, members),
        of_y_(job, filter_operand::kY, members),
        given_c_(arena.like(c.entries)),
        given_r_(arena.like(lower)),
        upper_(arena.like(lower)),
        unit_(unit) {
    clear(presence);
  }

  RX_INLINE bool varies() const { return of_c_.varies || of_r_.varies; }

  // Reads a step. Returns the members whose sensors may differ from those of the step read before.
  template <class Order, class Count>
  RX_INLINE Mask read(Index step, Order n, Count p) {
    Mask has_changed = nowhere();
    for (int j = 0; j < p; ++j) {
      const Real value = of_y_.entry(step, j);
      const Real is_present = select(value == value, 1, 0);
      has_changed |= !(is_present == presence[j]);
      presence[j] = is_present;
      y[j] = select(value == value, unit_ * value, 0);
      y_sizes[j] = magnitude(y[j]);
    }
    const bool is_new = !is_loaded_ || varies();
    if (is_new || (any(has_changed) && depends_on_gaps_)) prepare(step, n);
    if (any(is_correlated)) decorrelate_measurements();
    return everywhere_if(is_new) | has_changed;
  }

  // Makes the sensors those of an earlier step, but for their measurements.
  template <class Order>
  RX_INLINE void restore(Index step, const Matrix& present, Order n) {
    Mask has_changed = nowhere();
    for (int j = 0; j < count; ++j) {
      has_changed |= !(present[j] == presence[j]);
      presence[j] = present[j];
    }
    if (varies() || (any(has_changed) && depends_on_gaps_)) prepare(step, n);
    if (!kIsFixed<Order> && !has_terms_) c.find_terms(c_sizes);
    has_terms_ = has_terms_ || !kIsFixed<Order>;
  }

  // Multiplies by the transpose of L⁻¹, which takes a gradient back to the sensors as they were
  // given. add(j, factor, i) must add factor times entry i to entry j.
  template <class Add>
  RX_INLINE void correlate(Add add) const {
    if (!any(is_correlated)) return;
    for (int i = count - 1; i > 0; --i) each(i, [&](int j) { add(j, -lower(i, j), i); });
  }

  // The same for the rows of a matrix.
  RX_FUNCTION void correlate_rows(In<Matrix> matrix) const {
    const Table<Real, int> rows(matrix, matrix.columns);
    for (int j = count - 2; j >= 0; --j) {
      combine(rows, j, rows, [&](auto body) {
        body(j, Real(1));
        for (int i = j + 1; i < count; ++i) body(i, -lower(i, j));
      });
    }
  }

 private:
  template <class Order>
  RX_INLINE void prepare(Index step, Order n) {
    if (!is_loaded_ || of_c_.varies) of_c_.read(given_c_, step, count, n);
    if (!is_loaded_ || of_r_.varies) {
      count == 1 ? void(given_r_[0] = of_r_.entry(step, 0)) : read_noise(step);
      if (unit_ != 1) multiply(given_r_, unit_ * unit_);
    }
    Mask is_usable = everywhere();
    const Table<Real, Order> given(given_c_, n);
    for (int j = 0; j < count; ++j) {
      Real squares = 0;
      each(n, [&](int k) { squares = multiply_add(given(j, k), given(j, k), squares); });
      const Real weight = magnitude(given_r_(j, j)) / squares;
      weights[j] = select(is_finite(weight), weight, 0);
      is_usable &= is_finite(squares + given_r_(j, j));
    }
    depends_on_gaps_ = has_correlations_ || any(!is_usable);
    for (int j = 0; j < count; ++j) {
      const Mask is_used = (presence[j] > 0) | everywhere_if(!depends_on_gaps_);
      each(n, [&](int k) {
        c.entries(j, k) = select(is_used, given(j, k), 0);
        c_sizes(j, k) = magnitude(c.entries(j, k));
      });
      variances[j] = select(is_used, given_r_(j, j), 1);
      deviation_sizes[j] = root(magnitude(variances[j]));
    }
    is_correlated = nowhere();
    if (has_correlations_) decorrelate();
    if (!kIsFixed<Order>) c.find_terms(c_sizes);
    has_terms_ = !kIsFixed<Order>;
    is_loaded_ = true;
  }

  RX_FUNCTION void read_noise(Index step) {
    summary |= of_r_.read_weight(given_r_, step, count);
    Mask is_diagonal = everywhere();
    for (int i = 1; i < count; ++i) {
      for (int j = 0; j < i; ++j) is_diagonal &= given_r_(i, j) == 0;
    }
    has_correlations_ = any(!is_diagonal);
  }

  // Factors R, and transforms C, a row at a time.
  RX_FUNCTION void decorrelate() {
    const Table<Real, int> rows(c.entries, c.entries.columns), sizes(c_sizes, c_sizes.columns);
    const Table<Real, int> upper(upper_, count);
    for (int i = 0; i < count; ++i) {
      for (int j = i + 1; j < count; ++j)
        upper_(i, j) = select(presence[i] * presence[j] > 0, given_r_(i, j), 0);
      upper_(i, i) = variances[i];
      const auto eliminating = [&](auto body) {
        body(i, Real(1));
        each(i, [&](int j) { body(j, -lower(i, j)); });
      };
      const auto adding = [&](auto body) {
        eliminating([&](int j, Real factor) { body(j, magnitude(factor)); });
      };
      combine(upper, i, upper, eliminating, nullptr, i);
      combine(rows, i, rows, eliminating);
      combine(sizes, i, sizes, adding);
      deviation_sizes[i] = sum_of(adding, Table<Real, int>(deviation_sizes, count));
      variances[i] = upper(i, i);
      for (int j = i + 1; j < count; ++j) {
        lower(j, i) = ratio(upper(i, j), upper(i, i));
        is_correlated |= !(lower(j, i) == 0);
      }
    }
  }

  RX_FUNCTION void decorrelate_measurements() const {
    for (int i = 1; i < count; ++i) {
      Real value = y[i];
      Real size = y_sizes[i];
      for (int j = 0; j < i; ++j) {
        value = multiply_add(-lower(i, j), y[j], value);
        size = multiply_add(magnitude(lower(i, j)), y_sizes[j], size);
      }
      y[i] = value;
      y_sizes[i] = size;
    }
  }

  const Reader of_c_, of_r_, of_y_;
  const Matrix given_c_, given_r_;
  // DL', from its diagonal on.
  const Matrix upper_;
  const double unit_;
  bool is_loaded_ = false;
  bool has_terms_ = false;
  bool has_correlations_ = false;
  bool depends_on_gaps_ = false;
};

// What takes the filter from one step to the next.
class Dynamics {
 public:
  LinearMap a;
  const Matrix q;
  // It is null if there is no drift.
  Tracked* const drift;
  // The largest magnitude in Q, or 0 if that is not finite.
  Real q_size = 0;
  // Whether the last step's data have had entries that are not finite. Those count as zero.
  bool has_unknowns = false;
  int summary = 0;

  RX_FUNCTION Dynamics(const Job& job, const Members& members, double unit, Arena& arena)
      : a(job.states(), job.states(), arena),
        q(arena.like(a.entries)),
        drift(job.given(filter_operand::kDrift) ? room_for<Tracked>(job.n, arena) : nullptr),
        of_a_(job, filter_operand::kA, members),
        of_q_(job, filter_operand::kQ, members),
        of_drift_(job, filter_operand::kDrift, members),
        last_(job.steps - 1),
        unit_(unit) {}

  // Whether A or Q changes in time.
  RX_INLINE bool varies() const { return of_a_.varies || of_q_.varies; }

  // Reads a step. Returns whether A has been read anew.
  template <class Order>
  RX_INLINE bool read(Index step, Order n) {
    const bool is_new = !is_loaded_ || of_a_.varies;
    if (is_new) of_a_.read(a.entries, step, n, n);
    if (step == last_ && of_a_.varies) clear_unknowns(a.entries);
    if (is_new && !kIsFixed<Order>) a.find_terms(a.entries);
    if (!is_loaded_ || of_q_.varies) {
      summary |= of_q_.read_weight(q, step, n);
      if (step == last_) clear_unknowns(q);
      if (unit_ != 1) multiply(q, unit_ * unit_);
      const Table<Real, Order> entries(q, n);
      Real size = 0;
      each(n, [&](int i) {
        each(n, [&](int j) { size = j > i ? size : larger(magnitude(entries(i, j)), size); });
      });
      q_size = select(is_finite(size), size, 0);
    }
    if (drift && (!is_loaded_ || of_drift_.varies))
      each(n, [&](int j) { drift[j] = exactly(unit_ * of_drift_.entry(step, j)); });
    if (drift && step == last_ && of_drift_.varies) clear_unknown_drift();
    is_loaded_ = true;
    return is_new;
  }

 private:
  RX_FUNCTION void clear_unknowns(In<Matrix> matrix) {
    has_unknowns |= any(!is_finite(matrix));
    clear_unless_finite(matrix);
  }

  RX_FUNCTION void clear_unknown_drift() {
    for (int j = 0; j < q.rows; ++j) {
      const Real entry = drift[j].value();
      has_unknowns |= any(!is_finite(entry));
      drift[j] = exactly(select(is_finite(entry), entry, 0));
    }
  }

  const Reader of_a_, of_q_, of_drift_;
  const Index last_;
  const double unit_;
  bool is_loaded_ = false;
};

}  // namespace
}  // namespace riccatix
