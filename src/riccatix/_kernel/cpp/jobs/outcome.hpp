// The steps that the Riccati and the Lyapunov solve share: screening the data, judging and storing
// a result, and choosing the next pass. _numerics/solve.py is the same in array code.
#pragma once

#include "../method/gate.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

RX_INLINE bool scales(const Job& job, Pass pass) { return job.has(kScale) || pass >= kScaled; }

// Divides E out of the equation, and scales it. Returns NOT_FINITE or SINGULAR for the members that
// cannot be solved, and NOT_CONVERGED for the others.
RX_FUNCTION Real screen(Equation& eq, const Job& job, Pass pass, Arena& arena) {
  const Mask finite = is_finite(eq.a) & is_finite(eq.b) & is_finite(eq.q) & is_finite(eq.r) &
                      is_finite(eq.e) & is_finite(eq.s);
  Mask singular = reduce(eq, job.eps(), arena);
  if (!eq.discrete && !eq.given_g && eq.m > 0) {
    Arena scratch = arena;
    const Matrix inverse = scratch.like(eq.r);
    singular |= is_singular(equilibrated_inverse(inverse, eq.r, scratch), job.eps());
  }
  scale(eq, scales(job, pass), arena);
  return select(finite, select(singular, kSingular, kNotConverged), kNotFinite);
}

RX_INLINE Goal goal_of(const Job& job, Pass pass) {
  const double eps = job.eps();
  const bool regularized_start = pass == kRegularized || pass == kExtendedRegularized;
  // If the arithmetic is wider than the data, the residual needs no compensation, except to tell a
  // slow pole from one on the boundary.
  if (eps > kEps) return {eps / 16, eps, pass == kRegularized, regularized_start};
  return {job.has(kRefine) ? eps : root(eps) / 8, eps, true, regularized_start};
}

struct Outcome {
  Matrix x, k;
  Verdict verdict;
};

// Converts X and K to the user's units and dtype, and asks the gate for its verdict on them.
RX_FUNCTION Outcome conclude(const Equation& eq, const Refined& found, const Job& job,
                             Arena& arena) {
  Outcome outcome{copy_of(found.x, arena), copy_of(found.k, arena), {kNotConverged, 0, 0}};
  if (!any(found.status < kNotConverged)) return outcome;
  to_user_units(eq, outcome.x, outcome.k, arena);
  if (!eq.is_general) mirror_lower(outcome.x);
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
RX_INLINE Mask is_unsettled(Real status, Real error, const Job& job) {
  const Mask lacks_digits = !(error <= kLastDigits * job.eps());
  const Mask rough = (status == kMarginal) & lacks_digits & !(error <= kBoundaryError);
  const Mask stands = everywhere_if(job.states() > kMaxExtendedOrder) & (error <= kGoodLargeError);
  const Mask short_of_digits =
      everywhere_if(job.has(kRefine)) & (status == kOk) & lacks_digits & !stands;
  return (status == kNotConverged) | (status == kInaccurate) | rough | short_of_digits;
}

// Stores the results of the chosen members, unless an earlier pass stored a better one. Afterwards
// `verdict` describes whichever is stored.
RX_FUNCTION void keep_better(Outcome& outcome, const Job& job, const Members& members, Pass pass,
                             Mask chosen) {
  Verdict& verdict = outcome.verdict;
  const Mask failed = verdict.status > kMarginal;
  fill_where(failed, outcome.x, not_a_number());
  fill_where(failed, outcome.k, not_a_number());
  verdict.residual = select(failed, not_a_number(), verdict.residual);
  verdict.error = select(failed, not_a_number(), verdict.error);

  // Only these passes can be sure that an earlier pass has stored a result.
  if (pass > kUsual && pass != kQuickSchur && !job.has(kOnlySchur)) {
    const int* statuses = reinterpret_cast<int*>(job.results[solve_result::kStatus]);
    Word word{};
    for (int member = 0; member < kWidth; ++member) {
      member_of(word, member) = statuses[members.index[member]];
    }
    const Real status = Real::of(word);
    const Real error = stored_number(job, solve_result::kError, members);
    const Mask only_old_ok = (status == kOk) & !(verdict.status == kOk);
    const Mask only_new_ok = (verdict.status == kOk) & !(status == kOk);
    const Mask old_is_better = only_old_ok | !(only_new_ok | (verdict.error < error));
    const Mask stays = (status <= kMarginal) & old_is_better;
    chosen &= !stays;
    verdict.status = select(stays, status, verdict.status);
    verdict.error = select(stays, error, verdict.error);
  }

  store(job, solve_result::kX, members, chosen, outcome.x, sign_of(job, kX));
  if (job.given(kB)) store(job, solve_result::kGain, members, chosen, outcome.k);
  store_number(job, solve_result::kResidual, members, chosen, verdict.residual);
  store_number(job, solve_result::kError, members, chosen, verdict.error);
  store_code<int>(job, solve_result::kStatus, members, chosen, verdict.status);
  const Mask by_schur = everywhere_if(pass == kSchur) & !(verdict.status == kNotFinite);
  store_code<char>(job, solve_result::kUsedQz, members, chosen, select(by_schur, 1, 0));
}

struct Fallback {
  Mask applies;
  Pass pass;
};

// Sends each member to the first later pass that applies to it. Unsettled members that no pass
// takes are flagged for the fallback in Python, unless they are OK: it would take forty times as
// long for their last digits.
template <int kCount>
RX_INLINE void choose_next_pass(Report& report, const Verdict& verdict, const Job& job, Pass pass,
                                const Fallback (&fallbacks)[kCount]) {
  const Mask unsettled = is_unsettled(verdict.status, verdict.error, job);
  const Mask ok = verdict.status == kOk;
  // In bad units any pole can seem to lie on the boundary. So a member that is not OK without
  // scaling is tried again with it.
  if (!job.has(kScale) && pass < kScaled)
    report.send((unsettled | !ok) & (report.next == kDone), kScaled);
  for (const auto& [applies, later] : fallbacks) {
    if (later > pass) report.send(applies & (report.next == kDone), later);
  }
  const Mask done = report.next == kDone;
  if (any(done & unsettled & !ok)) report.summary |= kSomeUnsettled;
  if (any(done & !ok)) report.summary |= kSomeNotOk;
}

}  // namespace
}  // namespace riccatix
