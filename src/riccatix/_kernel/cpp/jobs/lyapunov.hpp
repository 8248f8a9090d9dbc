// The solve job for Lyapunov equations.
#pragma once

#include "../method/boundary.hpp"
#include "outcome.hpp"

namespace riccatix {
namespace {

RX_INLINE Mask has_large_trace(const Powers& powers, const Equation& eq) {
  const Real size = norm(eq.reduced_a);
  return has_large_trace(powers,
                         eq.e ? norm(eq.e_inverse) * (norm(eq.a) + norm(eq.e) * size) : size);
}

// Decides whether A is stable, for members that Smith's iteration did not solve.
RX_FUNCTION Stability examine_stability(const Equation& eq, const Powers& powers, const Job& job,
                                        Mask has_decayed, Mask wanted, Arena arena) {
  Stability found;
  if (!any(wanted)) return found;
  found.is_not_stable = wanted & has_large_trace(powers, eq);
  wanted &= !found.is_not_stable;
  // Above kMaxExtendedOrder the answer would change nothing, because only the Schur method is left.
  if (!any(wanted) || (eq.n > kMaxExtendedOrder && !job.has(kStable))) return found;

  const Matrix a = copy_of(eq.reduced_a, arena);
  const Outermost outermost = find_outermost(a, eq.discrete, wanted, arena);
  found.is_stable = wanted & (outermost.margin > kPlainMargin * kDoubleEps);
  wanted &= outermost.margin <= kPlainMargin * kDoubleEps;
  const Complex z = outermost.value;
  const Mask looks_unstable = wanted & (outermost.margin < 0);
  if (job.has(kStable) && any(looks_unstable))
    found.is_not_stable |= looks_unstable & is_outer_eigenvalue(eq, z, arena);
  wanted &= (!found.is_not_stable) & (outermost.margin >= -kPlainMargin * kDoubleEps);
  if (!any(wanted & (has_decayed | everywhere_if(job.has(kStable))))) return found;
  const Mask on_boundary = loses_rank(eq, onto_boundary(z, eq.discrete), arena);
  found.is_not_stable |= wanted & on_boundary;
  found.is_stable |= wanted & has_decayed & !on_boundary;
  return found;
}

// Removes from `running` the members whose solution may not be unique. Returns those of them that
// rounding each entry could plainly make singular. The fallback examines the others.
RX_INLINE Mask find_singular(const Equation& eq, const Schur& schur, const Job& job, Mask& running,
                             Arena arena) {
  const Pair pair = nearest_cancellation(schur.triangle, norm(eq.reduced_a), eq.discrete);
  const Mask is_suspect = running & (pair.cancels | (schur.probe_error > kMaxProbeError));
  running &= !is_suspect;
  // The real form of a complex A also has the conjugates of its eigenvalues.
  Mask singular = is_suspect & (pair.is_one | everywhere_if(!job.has(kComplex)));
  singular &= is_finite(pair.point.squared()) & is_finite(squared_norm(eq.reduced_a));
  if (any(singular)) singular &= loses_rank(eq, pair.point, arena);
  if (!any(singular & !pair.is_one)) return singular;
  const Complex image = mirror_image(pair.point, eq.discrete);
  return singular & (pair.is_one | loses_rank(eq, image, arena));
}

RX_INLINE Mask is_plainly_stable(const Equation& eq, const Schur& schur) {
  const Real least_margin = kPlainMargin * kDoubleEps * norm(eq.reduced_a);
  Mask is_stable = everywhere();
  for (int i = 0; i < eq.n; ++i) {
    const Complex value = schur.triangle(i, i);
    is_stable &= stability_margin(value.real, value.imaginary, eq.discrete) > least_margin;
  }
  return is_stable;
}

// Stores the results of members that took the Schur method for speed. A doubtful result goes back
// to Smith's iteration without a step limit, which copes better with rates many decades apart.
RX_INLINE void conclude_quick_schur(Report& report, Outcome& outcome, Mask is_stable,
                                    const Job& job, const Members& members) {
  Verdict& verdict = outcome.verdict;
  const Mask solved = (verdict.status == kOk) & !is_unsettled(kOk, verdict.error, job);
  const Mask singular = (verdict.status == kSingular) & !is_stable;
  const Mask stands = job.has(kStable) ? solved & is_stable : solved | singular;
  verdict.status = select(stands, verdict.status, kNotConverged);
  keep_better(outcome, job, members, kQuickSchur, everywhere());
  // `used_qz` marks only the members that Smith's iteration could not have solved.
  store_code<char>(job, solve_result::kUsedQz, members, everywhere(), select(is_stable, 0, 1));
  const Fallback by_smith[] = {{!stands, kSlow}};
  choose_next_pass(report, verdict, job, kQuickSchur, by_smith);
}

// Rescales `eq` if its powers grew too large, and returns whether it did. Such powers may still
// decay in the end, and the partial sum of the series shows better units for the states.
RX_FUNCTION bool finds_better_units(const Equation& eq, Factors& factors, Mask wanted,
                                    Arena arena) {
  wanted &= factors.peak * kDoubleEps > 1;
  if (any(wanted)) wanted &= !has_large_trace(factors.powers, eq);
  if (!any(wanted)) return false;
  const Matrix x = copy_of(eq.q, arena);
  factors.solve(x, eq, 0, wanted, arena);
  lift(eq, x, arena);
  return any(even_out(eq, x, {}, wanted, arena));
}

RX_FUNCTION Report solve_lyapunov(const Job& job, const Members& members, Pass pass, Arena arena) {
  Report report;
  Equation eq = read_equation(job, members, report.summary, arena);
  eq.by_schur = pass == kQuickSchur || pass == kSchur;
  const bool may_switch = tries_schur(job) && pass < kQuickSchur;
  const Mask modal = may_switch ? is_modal(eq) : nowhere();
  if (!any(!modal)) return {kQuickSchur, report.summary};
  Real status = screen(eq, job, pass, arena);
  Mask wanted = (status == kNotConverged) & !modal;

  Iterate guess(eq, arena);
  const Arena of_factors = arena;
  Factors factors;
  factors.is_final = true;
  if (may_switch) factors.most_squarings = affordable_squarings(eq.n);
  factors.prepare(eq, wanted, arena);
#if RX_HAS_SCHUR
  if (eq.by_schur)
    status = select(find_singular(eq, factors.schur, job, wanted, arena), kSingular, status);
#endif
  copy(guess.x, eq.q);
  Mask guessed = lyapunov_guess(guess.x, eq, factors, wanted, arena);
  if (scales(job, pass) && !eq.by_schur &&
      finds_better_units(eq, factors, wanted & !guessed & !factors.is_slow, arena)) {
    arena = of_factors;
    factors.prepare(eq, wanted, arena);
    copy(guess.x, eq.q);
    guessed = lyapunov_guess(guess.x, eq, factors, wanted, arena);
  }
  const Refined found =
      Newton(eq, guess, goal_of(job, pass), arena, &factors).refine(guessed, arena);
  Outcome outcome = conclude(eq, found, job, arena);
  Verdict& verdict = outcome.verdict;
  verdict.status = select(wanted, verdict.status, status);

#if RX_HAS_SCHUR
  if (pass == kQuickSchur) {
    conclude_quick_schur(report, outcome, is_plainly_stable(eq, factors.schur), job, members);
    return report;
  }
#endif
  const Mask switches = modal | factors.is_slow;
  const Mask failed = verdict.status == kNotConverged;
  Stability stability;
  if (!kIsExtended && !eq.by_schur)
    stability = examine_stability(eq, factors.powers, job, guessed, failed & !switches, arena);
  if (job.has(kStable))
    verdict.status = select(stability.is_not_stable, kNoSolution, verdict.status);
  keep_better(outcome, job, members, pass, everywhere());

  const Mask unsettled = is_unsettled(verdict.status, verdict.error, job);
  const Mask lacks_digits = unsettled & ((!failed) | stability.is_stable);
  const Fallback fallbacks[] = {
      {everywhere_if(tries_schur(job) && !job.has(kStable)) & unsettled & !lacks_digits, kSchur},
      {everywhere_if(eq.n <= kMaxExtendedOrder && !eq.by_schur) & lacks_digits, kExtended},
  };
  report.send(switches, kQuickSchur);
  choose_next_pass(report, verdict, job, pass, fallbacks);
  return report;
}

}  // namespace
}  // namespace riccatix
