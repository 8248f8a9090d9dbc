// One thread's state, and the way from a job's kind to its code.
#pragma once

#include "derivative.hpp"
#include "lyapunov.hpp"
#include "poles.hpp"
#include "recheck.hpp"
#include "residual.hpp"
#include "riccati.hpp"

namespace riccatix {
namespace {

RX_INLINE Pass first_pass(const Job& job) {
  if (kIsExtended) return kExtended;
  if (job.has(kOnlySchur)) return kSchur;
  return has_many_inputs(job) && !job.given(kX) ? kManyInputs : kUsual;
}

class Worker {
 public:
  RX_INLINE Worker(const Job& job, Lane* workspace) : job_(job), arena_{Address(workspace)} {
    if (first_pass(job) == kManyInputs) weight_ = InputWeight(job.inputs(), arena_);
  }

  RX_INLINE Report attempt(const Members& members, Pass pass) {
    if constexpr (!kIsExtended) {
      if (job_.kind == kResidual) return residual(job_, members, arena_);
      if (job_.kind == kRecheck) return recheck(job_, members, arena_);
      if (pass == kManyInputs) return solve_with_many_inputs(job_, members, weight_, arena_);
    }
    if (job_.kind == kSolve && job_.inputs() == 0)
      return solve_lyapunov(job_, members, pass, arena_);
    if (job_.kind == kSolve) return solve_riccati(job_, members, pass, arena_);
    if (job_.kind == kPoles) return poles(job_, members, pass, arena_);
    return derivative(job_, members, pass, arena_);
  }

 private:
  const Job& job_;
  Arena arena_;
  InputWeight weight_;
};

}  // namespace
}  // namespace riccatix
