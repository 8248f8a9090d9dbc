// The steps that the derivative jobs share: reading the seeds, judging the results, and storing
// them. A seed is the linear input of a derivative: changes of the data, or cotangents of X and K.
// A job's last result is an estimate of the other results' relative error.
#pragma once

#include "../method/trial.hpp"
#include "point.hpp"

namespace riccatix {
namespace {

RX_INLINE int error_place(const Job& job) {
  return job.has(kAdjoint) ? kMatrixCount : derivative_result::kError;
}

RX_INLINE double derivative_goal(double eps) {
  return eps > kDoubleEps ? kSingleDerivativeGoal : kDerivativeGoal;
}

RX_INLINE Matrix matrix_of(const Equation& eq, int slot) {
  const Matrix all[kMatrixCount] = {eq.a, eq.b, eq.q, eq.r, eq.e, eq.s, eq.b};
  return all[slot];
}

// One side of a derivative: either the data, or X and K. Forward mode goes from the data to X and
// K, and reverse mode goes the other way.
struct Side {
  const Equation& eq;
  const Point& point;
  bool is_data;

  RX_INLINE Matrix primal(int i) const {
    if (is_data) return matrix_of(eq, i);
    return i == kOfX ? point.x : point.k;
  }
  RX_INLINE int count() const { return is_data ? kMatrixCount : kOfGain + 1; }
  RX_INLINE int slot(int i) const { return is_data ? i : kX + i; }
  RX_INLINE bool is_symmetric(int i) const {
    return is_data ? i == kQ || i == kR || i == kG : i == kOfX;
  }

  // Converts a seed to the scaled units, or a result to the user's. The same factors scale a change
  // of the data and unscale a gradient in the data. Likewise they unscale the changes of X and K
  // and scale their cotangents.
  RX_INLINE void rescale(int i, const Matrix& matrix, Arena arena) const {
    if (is_data) return scale_as(eq, i, matrix);
    to_user_units(eq, i == kOfX ? matrix : Matrix{}, i == kOfX ? Matrix{} : matrix, arena);
  }

  // The size of the primal matrix, or 1 if it is zero.
  RX_INLINE Real size(int i) const {
    const Real found = norm(primal(i));
    return select(found > 0, found, 1);
  }
};

// A seed in scaled units, divided by `unit`, which is a power of two near its size. `moves` marks
// the members whose seed is not zero.
struct Seed {
  Matrices matrices;
  Real unit = 0;
  Mask is_finite = everywhere();
  Mask moves = nowhere();

  RX_INLINE Mask is_usable() const { return is_finite & moves; }
  // What a member gets if its derivative is not computed.
  RX_INLINE Real otherwise(Mask has_derivative) const {
    return without_derivative(has_derivative, is_finite, moves);
  }
};

RX_FUNCTION Seed read_seed(const Side& side, int first_slot, const Job& job, const Members& members,
                           Arena& arena) {
  Seed seed;
  for (int i = 0; i < side.count(); ++i) {
    if (!job.given(first_slot + i)) continue;
    const Matrix change = seed.matrices.of[i] = arena.like(side.primal(i));
    load_times(sign_of(job, side.slot(i)), change, job, first_slot + i, members);
    seed.is_finite &= is_finite(change);
    seed.moves |= largest(change) > 0;
    if (side.is_symmetric(i)) symmetrize(change);
    side.rescale(i, change, arena);
    seed.unit = larger(largest(change), seed.unit);
  }
  seed.unit = nearest_power(seed.unit);
  for (const Matrix& change : seed.matrices.of) multiply(change, inverse_of_power(seed.unit));
  return seed;
}

RX_FUNCTION Derivative room_for_results(const Side& to, const Job& job, Arena& arena) {
  Derivative room{{}, arena.vector(kOfSolve + 1)};
  for (int i = 0; i < error_place(job); ++i) {
    if (job.results[i]) room.values.of[i] = arena.like(to.primal(i));
  }
  return room;
}

// A seed's natural size. For the data it sums each norm divided by its matrix's norm, and for X and
// K each norm times its matrix's.
RX_FUNCTION Real effect_of(const Matrices& matrices, const Side& side) {
  Real effect = 0;
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!matrices.of[i]) continue;
    effect += norm(matrices.of[i]) * (side.is_data ? 1 / side.size(i) : side.size(i));
  }
  return effect;
}

// The size below which a result counts as zero, relative to its matrix. A result that cancels is
// accepted once its error is below the rounding error of the seed's `effect`.
RX_INLINE Real negligible_share(Real effect, double eps) {
  return kTrialSlack * eps / derivative_goal(eps) * effect;
}

// The largest relative error of a result, by its bounds. It is at most 1.
RX_FUNCTION Real relative_error(const Derivative& found, const Side& to, Real effect, double eps) {
  // Always count the Lyapunov solve's own bound. A trial that leaves the closed loop unchanged
  // would repeat that solve's errors, and so hide them.
  Real worst = found.bounds[kOfSolve];
  Mask finite = everywhere();
  for (int i = 0; i < kMatrixCount; ++i) {
    if (!found.values.of[i]) continue;
    const Real size = norm(found.values.of[i]);
    const Real floor = negligible_share(effect, eps) * (to.is_data ? 1 / to.size(i) : to.size(i));
    worst = larger(ratio(found.bounds[i], size + floor), worst);
    finite &= is_finite(size + found.bounds[i]);
  }
  return select(finite, smaller(worst, 1), 1);
}

// Converts the results to the user's units. The members that are not right get `otherwise`.
RX_FUNCTION void unscale_results(const Derivative& found, const Side& to, Real unit, Mask is_right,
                                 Real otherwise, Arena arena) {
  for (int i = 0; i < kMatrixCount; ++i) {
    const Matrix value = found.values.of[i];
    if (!value) continue;
    multiply(value, unit);
    to.rescale(i, value, arena);
    fill_where(!is_right, value, otherwise);
  }
}

// Stores the results, unless an earlier pass had a smaller error. Returns the error that is stored.
RX_FUNCTION Real store_if_better(const Derivative& found, const Side& to, Real error,
                                 const Job& job, const Members& members, Pass pass, Arena arena) {
  const Real before = pass > kUsual ? stored_number(job, error_place(job), members) : kLargest;
  const Mask is_better = error < before;
  for (int i = 0; i < kMatrixCount; ++i) {
    Matrix value = found.values.of[i];
    if (!value) continue;
    Arena scratch = arena;
    if (job.has(kComplex)) round_as_stored(value, job);
    if (to.is_data) value = as_operand(value, job, i, scratch);
    store(job, i, members, is_better, value, sign_of(job, to.slot(i)));
  }
  store_number(job, error_place(job), members, is_better, error);
  return smaller(error, before);
}

// Sends on the members whose error is above `accepted`. An unstable Lyapunov equation needs the
// Schur method, and any other member needs more digits.
RX_INLINE Report retry_above(double accepted, Real error, const Job& job, Pass pass) {
  Report report;
  const bool may_be_unstable = job.inputs() == 0 && !job.has(kStable);
  const Mask is_unsolved =
      everywhere_if(may_be_unstable && pass == kUsual && tries_schur(job)) & (error >= 1);
  report.send(is_unsolved, kSchur);
  report.escalate((error > accepted) & !is_unsolved, job);
  return report;
}

// What each derivative starts from: the equation, with E divided out and scaled, and its solution.
struct Solved {
  Equation eq;
  Point point;
  // The error of X as it was given, and the members for which that is finite.
  Real x_error;
  Mask has_derivative;

  RX_FUNCTION Solved(const Job& job, const Members& members, Pass pass, Arena& arena) {
    int unreported = 0;
    eq = read_equation(job, members, unreported, arena);
    eq.by_schur = pass == kSchur;
    reduce(eq, job.eps(), arena);
    scale(eq, job.has(kScale), arena);
    x_error = loaded_number(job, kError, members, arena);
    has_derivative = is_finite(x_error);
    point = read_point(eq, job, members, x_error, has_derivative, arena);
  }
};

}  // namespace
}  // namespace riccatix
