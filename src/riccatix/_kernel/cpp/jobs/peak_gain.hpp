// The job that finds the H∞ norm.
#pragma once

#include "../method/boundary.hpp"
#include "../method/peak_gain.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

RX_FUNCTION System read_system(const Job& job, const Members& members, Arena& arena) {
  const auto read = [&](int slot, Index rows, Index columns) {
    const Matrix matrix = arena.matrix(int(rows), int(columns));
    job.given(slot) ? load(matrix, job, slot, members) : clear(matrix);
    return matrix;
  };
  System system;
  system.a = read(peak_gain_operand::kA, job.n, job.n);
  system.b = read(peak_gain_operand::kB, job.n, job.m);
  system.c = read(peak_gain_operand::kC, job.p, job.n);
  system.d = read(peak_gain_operand::kD, job.p, job.m);
  if (job.given(peak_gain_operand::kE)) system.e = read(peak_gain_operand::kE, job.n, job.n);
  system.discrete = job.has(kDiscrete);
  return system;
}

// NOT_FINITE or SINGULAR for the members that have no norm, and NOT_CONVERGED for the others.
RX_FUNCTION Real screen_system(const System& system, const Job& job, Arena arena) {
  const Mask finite = is_finite(system.a) & is_finite(system.b) & is_finite(system.c) &
                      is_finite(system.d) & is_finite(system.e);
  Mask singular = nowhere();
  if (system.e) {
    const Matrix inverse = arena.like(system.e);
    singular = is_singular(equilibrated_inverse(inverse, system.e, arena), job.eps());
  }
  return select(finite, select(singular, kSingular, kNotConverged), kNotFinite);
}

// Decides on stability from the reduced system's poles, and confirms a refusal on the data.
RX_FUNCTION Stability examine_poles(const System& system, const Reduced& reduced,
                                    const Spectrum& poles, Mask wanted, Arena arena) {
  // A discrete system has no reduced form if -1 is one of its poles.
  Outermost outermost{{system.discrete ? -1 : 0, 0}, select(poles.found, kLargest, 0)};
  for (int i = 0; i < system.states(); ++i) {
    Complex pole{poles.real[i], poles.imaginary[i]};
    Real margin = ratio(-pole.real, reduced.size);
    if (system.discrete) {
      pole = (Complex{1, 0} + pole) * (Complex{1, 0} - pole).reciprocal();
      margin = smaller(stability_margin(pole.real, pole.imaginary, true), margin);
    }
    const Mask is_outer = poles.found & (margin < outermost.margin);
    outermost = {select(is_outer, pole, outermost.value),
                 select(is_outer, margin, outermost.margin)};
  }

  constexpr double kDoubleMargin = kPlainMargin * kDoubleEps;
  Stability found;
  if (const Mask is_close = wanted & (outermost.margin <= kDoubleMargin); any(is_close)) {
    Equation eq;
    eq.n = system.states();
    eq.discrete = system.discrete;
    eq.a = system.a;
    eq.e = system.e;
    const Complex pole = outermost.value;
    const Mask on_boundary = is_close & loses_rank(eq, onto_boundary(pole, eq.discrete), arena);
    // If the pole is far out although the boundary is within rounding, it needs more digits.
    found.is_not_stable =
        on_boundary & (everywhere_if(kIsExtended) | (outermost.margin >= -kDoubleMargin));
    if (const Mask looks_unstable = is_close & (outermost.margin < 0) & !on_boundary;
        any(looks_unstable))
      found.is_not_stable |= looks_unstable & is_outer_eigenvalue(eq, pole, arena);
  }
  found.is_stable = wanted & (outermost.margin > kPlainMargin * kEps) & !found.is_not_stable;
  return found;
}

// The frequency as the user counts it: an angle in discrete time, and else possibly infinite.
RX_INLINE Real users_frequency(Real frequency, bool discrete) {
  return Real::of(word_of([&](int member) {
    const double value = value_of(frequency, member);
    if (discrete) return 2 * arctangent(value);
    return value < kInfinite ? value : value_of(infinity(), 0);
  }));
}

RX_FUNCTION Report peak_gain_job(const Job& job, const Members& members, Pass /*pass*/,
                                 Arena arena) {
  const System given = read_system(job, members, arena);
  Real status = screen_system(given, job, arena);
  // The work grows with the number of inputs, and the transposed system has the same norm.
  const bool is_turned = job.p < job.m;
  const System system = is_turned ? given.transposed() : given;
  const Reduced reduced = reduce_system(system, arena);
  Spectrum poles(system.states(), arena);
  Arena scratch = arena;
  const Matrix h = copy_of(reduced.h, scratch);
  find_eigenvalues(poles, h, status == kNotConverged, scratch);
  const Stability stability = examine_poles(given, reduced, poles, status == kNotConverged, arena);
  status = select(stability.is_not_stable, kNoSolution, status);

  const Response response(system, reduced, arena);
  PeakGain found{0, 0, kLargest};
  if (any(stability.is_stable)) {
    const Mask is_constant = (largest(given.b) == 0) | (largest(given.c) == 0);
    found = find_peak_gain(response, reduced, poles, system.discrete, stability.is_stable,
                           is_constant, arena);
  }
  if (job.has(kSingle)) {
    const Real stored = Real::of(rounded_to_single(found.norm.high));
    found.error += ratio(magnitude(stored - found.norm), found.norm);
  }
  const Mask has_norm = stability.is_stable & (found.error <= kMaxUsefulError);
  status = select(has_norm, select(found.error <= root(job.eps()), kOk, kInaccurate), status);

  // The first pass's result stays if extended precision finds no better one.
  Mask chosen = everywhere();
  if (kIsExtended) {
    const Real earlier = stored_number(job, peak_gain_result::kError, members);
    chosen = (!(earlier < found.error)) | stability.is_not_stable;
  }
  const auto store_or_nan = [&](int result, Real value) {
    store_number(job, result, members, chosen, select(has_norm, value, not_a_number()));
  };
  store_or_nan(peak_gain_result::kFrequency, users_frequency(found.frequency, system.discrete));
  store_or_nan(peak_gain_result::kError, found.error);
  const Real otherwise = select(stability.is_not_stable, infinity(), not_a_number());
  store_number(job, peak_gain_result::kNorm, members, chosen,
               select(has_norm, found.norm, otherwise));
  store_code<int>(job, peak_gain_result::kStatus, members, chosen, status);
  fill_where(!has_norm, response.left, not_a_number());
  fill_where(!has_norm, response.right, not_a_number());
  store(job, peak_gain_result::kLeft, members, chosen, is_turned ? response.right : response.left);
  store(job, peak_gain_result::kRight, members, chosen, is_turned ? response.left : response.right);

  Report report;
  const double goal = job.has(kSingle) ? kSinglePeakGoal : kPeakGoal;
  // The fallback is too slow to be worth a few digits of a result that is OK.
  const bool can_extend = !kIsExtended && job.states() <= kMaxExtendedOrder;
  const Mask lacks_digits = everywhere_if(can_extend) & has_norm & (found.error > goal);
  report.escalate((status == kNotConverged) | (status == kInaccurate) | lacks_digits, job);
  if (any((report.next == kDone) & (status > kOk))) report.summary |= kSomeNotOk;
  return report;
}

}  // namespace
}  // namespace riccatix
