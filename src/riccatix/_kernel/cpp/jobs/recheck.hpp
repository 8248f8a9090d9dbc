// The job that checks whether X and K, which the caller may have overwritten, still solve the
// equation. `still_solves` in _numerics/gate.py is the same in array code.
#pragma once

#include "../method/gate.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

RX_FUNCTION Report recheck_job(const Job& job, const Members& members, Pass /*pass*/, Arena arena) {
  int unreported = 0;
  const Equation eq = read_equation(job, members, unreported, arena);
  const Matrix x = loaded(eq.n, eq.n, job, kX, members, arena);
  const Matrix k = loaded(eq.m, eq.n, job, kGain, members, arena);
  const GainSystem system = gain_system(eq, x, false, arena);
  if (!job.given(kGain)) find_gain(k, system, arena);
  const Evaluation found = evaluate(eq, x, k, system, arena);

  const Real error = loaded_number(job, kError, members, arena);
  const Real allowed = kResidualSlack * select(is_finite(error), error, root(job.eps()));
  const Matrix terms = residual_terms(eq, x, k, arena);
  const Matrix roots = arena.vector(eq.n);
  Mask solves = everywhere();
  for (int j = 0; j < eq.n; ++j) {
    roots[j] = root(allowed * terms(j, j));
    for (int i = 0; i <= j; ++i) solves &= magnitude(found.residual(j, i)) <= roots[i] * roots[j];
    if (!job.given(kGain)) continue;
    Real missed = 0;
    for (int i = 0; i < eq.m; ++i) missed += magnitude(k(i, j) * found.defect(i, j));
    solves &= missed <= allowed * terms(j, j);
  }
  solves |= !(error == error);
  store_code<char>(job, recheck_result::kSolves, members, everywhere(), select(solves, 1, 0));
  return {};
}

}  // namespace
}  // namespace riccatix
