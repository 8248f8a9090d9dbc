// The job that solves Riccati equations. It hands Lyapunov equations on to lyapunov.hpp.
#pragma once

#include "../method/deflation.hpp"
#include "../method/evidence.hpp"
#include "../method/popov.hpp"
#include "../method/second_doubling.hpp"
#include "lyapunov.hpp"
#include "many_inputs.hpp"

namespace riccatix {
namespace {

// Reads the first guess that QZ found, as E'XE. Returns the members for which it is finite.
RX_FUNCTION Mask read_guess(const Equation& eq, Iterate& guess, const Job& job,
                            const Members& members, Arena arena) {
  load_times(sign_of(job, kX), guess.x, job, kX, members);
  scale_as(eq, kQ, guess.x);
  complete_guess(eq, guess, arena);
  choose_shift(eq, guess, arena);
  return is_finite(guess.x);
}

// On a GPU, deflation in extended precision is left to the fallback.
constexpr bool kHasExtendedDeflation = RX_VECTOR_BYTES > 0;
constexpr bool kCanDeflate = !kIsExtended || kHasExtendedDeflation;
// The pass that deflates in this variant's precision.
constexpr Pass kDeflating = kIsExtended ? kExtendedDeflated : kDeflated;

// What a pass found out besides its verdict. It decides which pass comes next.
struct Findings {
  // Whether exact zeros show a free mode, which is a mode on the boundary that Q does not see.
  Mask has_free_state = nowhere();
  // Whether the deflated equation has a solution that this precision could not verify.
  Mask lacks_digits = nowhere();
  StepLimit limit;
};

// Makes this pass's first guess, and returns the members that have one. The deflating pass
// overwrites `eq` with the deflated equation.
RX_FUNCTION Mask guess_for_pass(const Equation& eq, Iterate& guess, Findings& findings,
                                const Job& job, Pass pass, Mask wanted, Arena arena) {
  const double tolerance = guess_tolerance(job.eps());
  if (kCanDeflate && pass <= kDeflating) {
    const UnseenStates states = find_unseen_states(eq, wanted, arena);
    findings.has_free_state = states.on_boundary;
    if (pass == kDeflating) {
      const Matrix unseen = arena.like(eq.a);
      const Mask in_any_basis = wanted & !states.on_boundary;
      wanted = states.on_boundary | find_unseen_modes(unseen, eq, job.eps(), in_any_basis, arena);
      RX_EACH(i, j, unseen) {
        unseen(i, j) = select(in_any_basis, unseen(i, j), i == j ? states.marks[j] : 0);
      }
      return deflate_and_guess(eq, unseen, guess, tolerance, wanted, findings.limit, arena);
    }
    wanted &= !states.on_boundary;
  }
  if (!any(wanted)) return wanted;
  const bool regularizes = goal_of(job, pass).regularized_start;
  const Equation nearby = regularizes ? regularized(eq, kRegularization, arena) : eq;
  wanted = first_guess(nearby, guess, tolerance, wanted, findings.limit, arena);
  if (kIsExtended) return wanted;
  // Doubling can converge slowly, through rounding errors, even if there is a free mode. So look
  // for one in the slow members.
  const Mask was_slow = wanted & findings.limit.exceeded;
  if (!any(was_slow)) return wanted;
  const Matrix unseen = arena.like(eq.a);
  return wanted & !find_unseen_modes(unseen, eq, job.eps(), was_slow, arena);
}

// Turns the verdict on a deflated equation into one on the given equation.
RX_INLINE void conclude_deflated(Verdict& verdict, Findings& findings, Mask guessed,
                                 const Job& job) {
  // The extended pass is the last, and accepts INACCURATE too: the gain of a MARGINAL result need
  // not be shown to stabilize.
  const Mask solved = kIsExtended
                          ? (verdict.status <= kInaccurate) & (verdict.error <= kBoundaryError)
                          : (verdict.status == kOk) & !is_unsettled(kOk, verdict.error, job);
  findings.lacks_digits = guessed & !solved;
  findings.limit.exceeded |= !solved;
  verdict.status = select(solved, kMarginal, kNotConverged);
  verdict.error = larger(verdict.error, select(findings.has_free_state, 0, kBoundaryError));
}

RX_INLINE void choose_riccati_pass(Report& report, const Verdict& verdict, const Findings& findings,
                                   const Equation& eq, const Job& job, Pass pass, Arena arena) {
  const Mask unsettled = is_unsettled(verdict.status, verdict.error, job);
  const Mask marginal = verdict.status == kMarginal;
  const Mask failed = verdict.status == kNotConverged;
  // A member whose guess came from QZ is not restarted here, because the fallback has its own ways
  // to do that.
  const Mask has_no_x = everywhere_if(!job.given(kX)) & unsettled & (failed | marginal);
  Mask has_free_mode = findings.has_free_state;
  if (kCanDeflate && pass < kDeflating) {
    const Matrix unseen = arena.like(eq.a);
    has_free_mode |= find_unseen_modes(unseen, eq, job.eps(), has_no_x & !has_free_mode, arena);
  }
  const Mask can_extend = everywhere_if(eq.n <= kMaxExtendedRiccati);
  const Fallback fallbacks[] = {
      {has_free_mode & unsettled, kDeflating},
      {everywhere_if(kHasExtendedDeflation) & can_extend & findings.lacks_digits, kExtended},
      {findings.limit.stopped(), kSlow},
      {has_no_x, kRegularized},
      // A stiff loop can look MARGINAL in double, although no rounding would make it so.
      {can_extend & unsettled, kExtended},
      {everywhere_if(kIsExtended) & has_no_x, kExtendedRegularized},
  };
  choose_next_pass(report, verdict, job, pass, fallbacks);
}

RX_FUNCTION Report solve_riccati(const Job& job, const Members& members, Pass pass, Arena arena) {
  Report report;
  Equation eq = read_equation(job, members, report.summary, arena);
  const bool seeks_evidence = !kIsExtended && pass >= kSlow;
  [[maybe_unused]] const Real given_b_size = seeks_evidence ? largest(eq.b) : 0;
  Real status = screen(eq, job, pass, arena);
  if (seeks_evidence) {
    const Mask excluded = changes_inertia(eq, job.eps(), status == kNotConverged, arena);
    status = select(excluded, kNoSolution, status);
  }
  const Mask wanted = status == kNotConverged;

  Findings findings;
  if (pass < kDeflated) findings.limit = usual_limit(eq.n);
  Iterate guess(eq, arena);
  const Mask guessed = job.given(kX)
                           ? wanted & read_guess(eq, guess, job, members, arena)
                           : guess_for_pass(eq, guess, findings, job, pass, wanted, arena);
  // Do not rescale by a deflated guess or by one from QZ. With a free mode, their diagonals may
  // hold only rounding noise.
  const bool may_be_noise = pass == kDeflating || job.given(kX);
  if (scales(job, pass) && !may_be_noise) even_out(eq, guess.x, guess.k, guessed, arena);
  Refined found = Newton(eq, guess, goal_of(job, pass), arena).refine(guessed, arena);
  if (kConfirmsDoubling) {
    const Mask is_noisy = (found.status == kOk) & is_unsettled(kOk, found.error + job.eps(), job);
    prefer_doubling(found, eq, is_noisy | (guessed & (found.status == kNotConverged)), arena);
  }
  Outcome outcome = conclude(eq, found, job, arena);
  Verdict& verdict = outcome.verdict;
  verdict.status = select(wanted, verdict.status, status);

  if (kCanDeflate && pass == kDeflating) conclude_deflated(verdict, findings, guessed, job);
  if (seeks_evidence && pass == kRegularized && any(verdict.status == kNotConverged)) {
    const Mask in_range = (given_b_size == 0) | (largest(eq.b) * kMaxRange > 1);
    const Mask missed =
        misses_unstable_mode(eq, in_range & (verdict.status == kNotConverged), arena);
    verdict.status = select(missed, kNoSolution, verdict.status);
  }
  keep_better(outcome, job, members, pass, everywhere());
  choose_riccati_pass(report, verdict, findings, eq, job, pass, arena);
  return report;
}

RX_INLINE Report solve_job(const Job& job, const Members& members, Pass pass, Arena arena) {
  if (job.inputs() == 0) return solve_lyapunov(job, members, pass, arena);
  return solve_riccati(job, members, pass, arena);
}

// The pass kManyInputs. Members that do not come out right to their last digits go on to kUsual.
[[maybe_unused]] RX_FUNCTION Report solve_with_many_inputs(const Job& job, const Members& members,
                                                           InputWeight& weight, Arena arena) {
  Report report;
  weight.update(job, members, report.summary, arena);
  Equation eq = read_dynamics(job, members, arena);
  const ManyInputs inputs = read_as_g(eq, weight, job, members, report.summary, arena);
  const Mask wanted = weight.usable & (screen(eq, job, kManyInputs, arena) == kNotConverged);

  StepLimit limit = usual_limit(eq.n);
  Iterate guess(eq, arena);
  const Mask guessed = first_guess(eq, guess, guess_tolerance(job.eps()), wanted, limit, arena);
  const Goal goal = goal_of(job, kManyInputs);
  const Refined found = Newton(eq, guess, goal, arena).refine(guessed, arena);
  Outcome outcome = conclude(eq, found, job, arena);

  const Matrix gain_of_g = outcome.k;
  copy(gain_of_g, found.k);
  to_user_units(eq, {}, gain_of_g, arena);
  outcome.k = arena.like(inputs.f.high);
  Mask solved = gain_of_inputs(outcome.k, inputs, eq, found, gain_of_g, job.eps(), arena);
  round_as_stored(outcome.k, job);
  solved &= is_finite(outcome.k) & (outcome.verdict.status == kOk);
  solved &= !is_unsettled(kOk, outcome.verdict.error, job);
  keep_better(outcome, job, members, kManyInputs, solved);
  report.send(!solved, kUsual);
  return report;
}

}  // namespace
}  // namespace riccatix
