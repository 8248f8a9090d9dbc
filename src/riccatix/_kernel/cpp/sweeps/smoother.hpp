// Fills the smoother's records by the filter's sweeps. With the capped prior, no step needs wide
// numbers.
#pragma once

#include "../jobs/smoothing.hpp"
#include "mean.hpp"

namespace riccatix {
namespace {

// Row j says how sensor j's e depends on the predicted mean, once the sensors before it have been
// taken in. These rows are those of ZC, for the inverse Cholesky factor Z of W.
RX_FUNCTION void find_whitened_rows(In<Matrix> rows, const Gains& gains, const Sensors& sensors,
                                    Arena arena) {
  const int n = rows.columns;
  const Table<Real, int> found(rows, n), correction(arena.matrix(n, n), n);
  clear(correction.matrix(n));
  add_to_diagonal(correction.matrix(n), 1);
  for (int j = 0; j < sensors.count; ++j) {
    combine(found, j, correction, sensors.c.terms(j, n), gains.z.high[j]);
    if (j + 1 < sensors.count)
      each(n, [&](int i) { add_multiple(correction, i, -gains.g.high(j, i), found, j); });
  }
}

// Writes one column of `Lines`.
RX_INLINE void put_in_column(const Lines& lines, int column, const Tracked& number,
                             const MatrixProbes& probes) {
  lines.all(0, column) = number.value();
  each(Size<kLinearProbes>{}, [&](int i) { lines.all(1 + i, column) = number.probe(i); });
  each(Size<kProbes>{}, [&](int i) { lines.all(1 + kLinearProbes + i, column) = probes[i]; });
}

// Returns the `chosen` members whose smoothed results pass their checks.
RX_FUNCTION Mask smooth_by_sweeps(const Job& job, const Members& members, Mask chosen,
                                  Real least_weight, Real noise_level, Arena arena) {
  const int n = job.states();
  const int p = int(job.p);
  Sensors sensors(job, members, 1, arena);
  Dynamics dynamics(job, members, 1, arena);
  CovarianceSweep covariance(n, p, sensors.roundings, arena);
  MeanSweep mean(n, arena);
  Checks checks(job, root(job.eps()), kSingular);
  const Gains gains(n, p, false, false, false, arena);
  const Matrix rows = arena.matrix(p, n);
  const Lines whitened{arena.matrix(Stack::kLines, p)};
  VectorProbes* const some_probes = room_for<VectorProbes>(n, arena);
  mean.read(job, members, 1, arena.vector(n));
  covariance.read(job, members);
  Smoother smoother(covariance.predicted.high, noise_level, job.steps, arena);

  for (Index step = 0; step < job.steps && goes_on(job, step); ++step) {
    const SmootherRecord record = smoother[step];
    const Mask has_new_sensors = sensors.read(step, n, p);
    dynamics.read(step, n);
    copy(record.state.x(), covariance.predicted.high);
    const Lines lines = record.state.lines();
    each(n, [&](int i) { put_in_column(lines, i, mean.mean()[i], covariance.probes()[i]); });
    if (dynamics.varies() || any(has_new_sensors | !covariance.is_steady)) {
      covariance.measure<Real>(gains, sensors, n, p);
      covariance.predict<Real>(dynamics, n);
      find_whitened_rows(rows, gains, sensors, arena);
      record.keep_model(dynamics.a.entries, rows, gains.g.high, arena);
    } else {
      const SmootherRecord before = smoother[step - 1];
      copy(record.loop, before.loop);
      copy(record.information.x(), before.information.x());
    }

    MatrixProbes of_weights = MatrixProbes::zero();
    Real squares = 0;
    for (int j = 0; j < p; ++j) {
      const MatrixProbes seen = covariance.measure_errors(gains, sensors, j, step, n);
      const Tracked e = mean.measure(gains, sensors, j, step, n);
      put_in_column(whitened, j, e, seen);
      seen.add_squares_to(of_weights);
      squares += square(e.value());
    }
    checks.compare_weight(of_weights.mean());
    product(record.information.lines().all, whitened.all, rows);
    covariance.predict_errors<Real>(dynamics, some_probes, step, n);
    mean.predict(dynamics, root(of_weights.mean() * squares), some_probes, step, n);
  }
  finish_smoothing(smoother, checks, least_weight, job, members, chosen, arena);
  return chosen & checks.has_passed();
}

}  // namespace
}  // namespace riccatix
