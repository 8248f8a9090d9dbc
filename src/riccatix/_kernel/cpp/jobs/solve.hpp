// The solve job, for Riccati and Lyapunov equations. Twin of _numerics/solve.py.
#pragma once

#include "../method/deflation.hpp"
#include "../method/evidence.hpp"
#include "many_inputs.hpp"

namespace riccatix {
namespace {

enum SolveResult {
  kResultX,
  kResultGain,
  kResultStatus,
  kResultResidual,
  kResultError,
  kResultUsedQz
};

// NOT_FINITE or SINGULAR for the members that cannot be solved, and else NOT_CONVERGED.
// It leaves the equation reduced and scaled.
RX_FUNCTION Lane screen(Equation& eq, const Job& job, Pass pass, Arena& arena) {
  const Mask finite = is_finite(eq.a) & is_finite(eq.b) & is_finite(eq.q) & is_finite(eq.r) &
                      is_finite(eq.e) & is_finite(eq.s);
  Mask singular = reduce(eq, job.eps(), arena);
  if (!eq.discrete && !eq.given_g && eq.m > 0) {
    Arena scratch = arena;
    const Matrix inverse = scratch.like(eq.r);
    singular |= is_singular(equilibrated_inverse(inverse, eq.r, scratch), job.eps());
  }
  scale(eq, job.has(kScale) || pass >= kScaled, arena);
  return select(finite, select(singular, kSingular, kNotConverged), kNotFinite);
}

RX_INLINE Goal goal_of(const Job& job, Pass pass) {
  const double eps = job.eps();
  const bool regularized_start = pass == kRegularized || pass == kExtendedRegularized;
  // In arithmetic that is wider than the data, a plain residual is precise enough, except to tell
  // a slow pole from one on the boundary.
  if (eps > kEps) return {eps / 16, eps, pass == kRegularized, regularized_start};
  return {job.has(kRefine) ? eps : root(eps) / 8, eps, job.has(kRefine), regularized_start};
}

struct Outcome {
  Matrix x, k;
  Verdict verdict;
};

// The result as it is returned, and the gate's verdict on it.
RX_FUNCTION Outcome conclude(const Equation& eq, const Refined& found, const Job& job,
                             Arena& arena) {
  Outcome outcome{copy_of(found.x, arena), copy_of(found.k, arena), {kNotConverged, 0, 0}};
  if (!any(found.status < kNotConverged)) return outcome;
  to_user_units(eq, outcome.x, outcome.k, arena);
  mirror_lower(outcome.x);
  round_as_stored(outcome.x, job);
  round_as_stored(outcome.k, job);

  Arena scratch = arena;
  const Matrix x = copy_of(outcome.x, scratch);
  const Matrix k = copy_of(outcome.k, scratch);
  to_scaled_units(eq, x, k, scratch);
  outcome.verdict = judge(eq, found, x, k, job.eps(), scratch);
  return outcome;
}

// The members for which another method might do better.
RX_INLINE Mask is_unsettled(Lane status, Lane error, const Job& job) {
  const Mask lacks_digits = !(error <= kLastDigits * job.eps());
  const Mask rough = (status == kMarginal) & lacks_digits & !(error <= kGoodMarginalError);
  const Mask short_of_digits = everywhere_if(job.has(kRefine)) & (status == kOk) & lacks_digits;
  return (status == kNotConverged) | (status == kInaccurate) | rough | short_of_digits;
}

// Stores the chosen members. The result of an earlier pass stays if it is better.
// Leaves in `verdict` what is stored then.
RX_FUNCTION void keep_better(Outcome& outcome, const Job& job, const Members& members, Pass pass,
                             Mask chosen) {
  Verdict& verdict = outcome.verdict;
  int* statuses = reinterpret_cast<int*>(job.results[kResultStatus]);
  const Mask failed = verdict.status > kMarginal;
  fill_where(failed, outcome.x, not_a_number());
  fill_where(failed, outcome.k, not_a_number());
  verdict.residual = select(failed, not_a_number(), verdict.residual);
  verdict.error = select(failed, not_a_number(), verdict.error);

  if (pass > kUsual) {
    Word word{};
    for (int member = 0; member < kWidth; ++member) {
      member_of(word, member) = statuses[members.index[member]];
    }
    const Lane status = Lane::of(word);
    const Lane error = stored_number(job, kResultError, members);
    const Mask only_old_ok = (status == kOk) & !(verdict.status == kOk);
    const Mask only_new_ok = (verdict.status == kOk) & !(status == kOk);
    const Mask old_is_better = only_old_ok | !(only_new_ok | (verdict.error < error));
    const Mask stays = (status <= kMarginal) & old_is_better;
    chosen &= !stays;
    verdict.status = select(stays, status, verdict.status);
    verdict.error = select(stays, error, verdict.error);
  }

  store(job, kResultX, members, chosen, outcome.x, sign_of(job, kX));
  if (job.given(kB)) store(job, kResultGain, members, chosen, outcome.k);
  store_number(job, kResultResidual, members, chosen, verdict.residual);
  store_number(job, kResultError, members, chosen, verdict.error);
  for (int member = 0; member < members.count; ++member) {
    if (!holds(chosen, member)) continue;
    statuses[members.index[member]] = int(value_of(verdict.status, member));
    job.results[kResultUsedQz][members.index[member]] = 0;
  }
}

// What a pass saw on its way to a verdict.
struct Findings {
  Mask has_first_x, has_free_state, is_slow;
};

struct Fallback {
  Mask applies;
  Pass pass;
};

// Hands each member to the first later pass that applies to it. The host gets what is left.
RX_INLINE void choose_next_pass(Report& report, const Verdict& verdict, const Findings& findings,
                                const Equation& eq, const Job& job, Pass pass, Arena arena) {
  const Mask unsettled = is_unsettled(verdict.status, verdict.error, job);
  const Mask ok = verdict.status == kOk;
  const Mask marginal = verdict.status == kMarginal;
  const Mask failed = verdict.status == kNotConverged;
  const Mask has_no_x = everywhere_if(eq.m > 0) & unsettled & (failed | marginal);
  // More digits do not help on the boundary, nor for a Lyapunov equation whose A is not stable.
  Mask needs_digits = everywhere_if(eq.n <= kMaxExtendedOrder) & unsettled & !marginal;
  if (const Mask doubted = needs_digits & failed; eq.m == 0 && any(doubted)) {
    needs_digits &= (!doubted) | looks_stable(eq, findings.has_first_x, doubted, arena);
  }

  const Fallback fallbacks[] = {
      {everywhere_if(!job.has(kScale)) & (unsettled | !ok), kScaled},
      {findings.has_free_state, kDeflated},
      {findings.is_slow, kSlow},
      {has_no_x, kRegularized},
      {needs_digits, kExtended},
      {everywhere_if(kIsExtended) & has_no_x, kExtendedRegularized},
  };
  for (const auto& [applies, later] : fallbacks) {
    if (later > pass) report.send(applies & (report.next == kDone), later);
  }

  const Mask done = report.next == kDone;
  if (any(done & unsettled)) report.summary |= kSomeUnsettled;
  if (any(done & !ok)) report.summary |= kSomeNotOk;
}

RX_FUNCTION Report solve(const Job& job, const Members& members, Pass pass, Arena arena) {
  Report report;
  Equation eq = read_equation(job, members, report.summary, arena);
  const bool seeks_evidence = !kIsExtended && eq.m > 0 && pass >= kSlow;
  [[maybe_unused]] const Lane given_b_size = seeks_evidence ? largest(eq.b) : 0;
  Lane status = screen(eq, job, pass, arena);
  if (seeks_evidence) {
    const Mask excluded = has_boundary_eigenvalue(eq, job.eps(), status == kNotConverged, arena);
    status = select(excluded, kNoSolution, status);
  }
  Mask wanted = status == kNotConverged;

  StepLimit limit{pass < kSlow ? kUsualDoublings : kMaxSquarings + 1};
  Iterate guess(eq, arena);
  const Goal goal = goal_of(job, pass);
  const double tolerance = guess_tolerance(job.eps());
  const Mask may_deflate = everywhere_if(!kIsExtended && pass <= kDeflated);
  const UnseenStates unseen = find_unseen_states(eq, wanted & may_deflate, arena);
  Mask guessed = nowhere();
  if (!kIsExtended && pass == kDeflated) {
    guessed = deflate_and_guess(eq, unseen, guess, tolerance, limit, arena);
  } else {
    wanted &= !unseen.on_boundary;
    Arena scratch = arena;
    const Equation nearby = goal.regularized_start ? regularized(eq, kRegularization, scratch) : eq;
    if (any(wanted)) guessed = first_guess(nearby, guess, tolerance, wanted, limit, scratch);
  }

  const Refined found = Newton(eq, guess, goal, arena).refine(guessed, arena);
  Outcome outcome = conclude(eq, found, job, arena);
  Verdict& verdict = outcome.verdict;
  verdict.status = select(wanted, verdict.status, status);
  Mask is_slow = limit.exceeded;
  if (pass == kDeflated) {
    is_slow |= (!(verdict.status == kOk)) | is_unsettled(kOk, verdict.error, job);
    verdict.status = select(is_slow, kNotConverged, kMarginal);
  }
  if (seeks_evidence && pass == kRegularized && any(verdict.status == kNotConverged)) {
    const Mask in_range = (given_b_size == 0) | (largest(eq.b) * kMaxRange > 1);
    const Mask missed =
        misses_unstable_mode(eq, in_range & (verdict.status == kNotConverged), arena);
    verdict.status = select(missed, kNoSolution, verdict.status);
  }
  keep_better(outcome, job, members, pass, everywhere());
  choose_next_pass(report, verdict, {guessed, unseen.on_boundary, is_slow}, eq, job, pass, arena);
  return report;
}

// Members that do not come out right to their last digits start again in the usual way.
[[maybe_unused]] RX_FUNCTION Report solve_with_many_inputs(const Job& job, const Members& members,
                                                           InputWeight& weight, Arena arena) {
  Report report;
  weight.update(job, members, report.summary, arena);
  Equation eq = read_dynamics(job, members, arena);
  const ManyInputs inputs = read_as_g(eq, weight, job, members, report.summary, arena);
  const Mask wanted = weight.usable & (screen(eq, job, kManyInputs, arena) == kNotConverged);

  StepLimit limit{kUsualDoublings};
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
