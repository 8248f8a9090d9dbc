// The job that evaluates an equation's residual at a given X, in the user's units.
#pragma once

#include "../method/residual.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

RX_FUNCTION Report residual_job(const Job& job, const Members& members, Pass /*pass*/,
                                Arena arena) {
  Report report;
  const Equation eq = read_equation(job, members, report.summary, arena);
  const Matrix x = loaded(eq.n, eq.n, job, kX, members, arena);
  symmetrize(x);
  const Matrix k = arena.matrix(eq.m, eq.n);
  const GainSystem system = gain_system(eq, x, false, arena);
  find_gain(k, system, arena);
  const Evaluation found = evaluate(eq, x, k, system, arena);

  // The real form of a complex matrix holds each entry twice.
  const double per_part = 1 / root(job.parts());
  const Matrix norms = arena.vector(3);
  norms[0] = per_part * norm(found.first);
  norms[1] = per_part * norm(found.quadratic);
  norms[2] = eq.discrete ? per_part * norm(found.second) : norms[0];
  const Real terms = per_part * norm(eq.q) + norms[0] + norms[1] + norms[2];
  const Real relative = ratio(per_part * norm(found.residual), terms);

  const Matrix loop = closed_loop(eq, k, arena);
  if (job.has(kComplex)) round_as_stored(found.residual, job);
  const Mask all = everywhere();
  store(job, residual_result::kMatrix, members, all, found.residual);
  store(job, residual_result::kClosedLoop, members, all, loop);
  store_number(job, residual_result::kRelative, members, all, relative);
  store_parts(job, residual_result::kNorms, members, all,
              norms.block(0, 0, 1, eq.discrete && eq.e ? 3 : 2), 1, 1);
  return report;
}

}  // namespace
}  // namespace riccatix
