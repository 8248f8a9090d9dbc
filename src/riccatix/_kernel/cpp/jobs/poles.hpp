// The job that finds the closed-loop poles of real equations.
#pragma once

#include "../method/poles.hpp"
#include "point.hpp"

namespace riccatix {
namespace {

RX_FUNCTION Report poles_job(const Job& job, const Members& members, Pass pass, Arena arena) {
  Report report;
  int unreported = 0;
  Equation eq = read_dynamics(job, members, arena);
  read_inputs(eq, job, members, unreported, arena);
  reduce(eq, job.eps(), arena);
  const Real x_error = loaded_number(job, kError, members, arena);

  // Usually K is as good as it can be, and the weights need not be read.
  const Mask coarse = is_coarse(eq, x_error) | everywhere_if(eq.given_g);
  const bool refines = eq.m > 0 && (pass > kUsual || !any(!coarse));
  Point point{{}, {}, eq.m > 0 ? x_error : kEps};
  Mask wanted = everywhere();
  if (refines) {
    read_weights(eq, job, members, unreported, arena);
    scale(eq, job.has(kScale), arena);
    point = read_point(eq, job, members, x_error, wanted, arena);
  } else {
    point.x = loaded(eq.n, eq.n, job, kX, members, arena);
  }
  if (!refines && eq.m > 0) {
    point.k = loaded(eq.m, eq.n, job, kGain, members, arena);
    report.send(coarse, kScaled);
    wanted = !coarse;
  }

  Spectrum spectrum(eq.n, arena);
  const Mask solved = (x_error == x_error) & is_finite(point.k);
  const Mask promised = solved & is_finite(x_error);
  const Real gain_error = select(promised, point.error, 0);
  Real error = find_poles(spectrum, eq, point.x, point.k, gain_error, wanted & solved, arena);
  // A MARGINAL member promises only the eigenvalues of its closed loop, so its error is not
  // reported.
  error = select(promised | (solved & !spectrum.found), smaller(error, 1), 0);
  if (kIsExtended) wanted &= error < stored_number(job, poles_result::kError, members);

  const Matrix both = arena.matrix(eq.n, 2);
  for (int i = 0; i < eq.n; ++i) {
    both(i, 0) = select(spectrum.found, sign_of(job, kA) * spectrum.real[i], not_a_number());
    both(i, 1) = select(spectrum.found, spectrum.imaginary[i], not_a_number());
  }
  store_parts(job, poles_result::kPoles, members, wanted, both, 1, 1);
  store_number(job, poles_result::kError, members, wanted, error);
  report.escalate((report.next == kDone) & (error > kPoleTolerance), job);
  return report;
}

}  // namespace
}  // namespace riccatix
