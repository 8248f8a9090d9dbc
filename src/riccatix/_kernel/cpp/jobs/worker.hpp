// Defines `Worker`, which runs the passes on one thread. The generated operations.hpp dispatches to
// each operation's job.
#pragma once

#include "operations.hpp"

namespace riccatix {
namespace {

RX_INLINE Pass first_pass(const Job& job) {
  if (kIsExtended) return kExtended;
  if (job.has(kOnlySchur)) return kSchur;
  return job.has(kHasManyInputs) ? kManyInputs : kUsual;
}

class Worker {
 public:
  RX_INLINE Worker(const Job& job, Real* workspace) : job_(job), arena_{Address(workspace)} {
#if RX_HAS_SOLVE
    if (first_pass(job) == kManyInputs) weight_ = InputWeight(job.inputs(), arena_);
#endif
  }

  RX_INLINE Report attempt(const Members& members, Pass pass) {
#if RX_HAS_SOLVE
    if (!kIsExtended && pass == kManyInputs)
      return solve_with_many_inputs(job_, members, weight_, arena_);
#endif
    return run_operation(job_, members, pass, arena_);
  }

 private:
  const Job& job_;
  Arena arena_;
#if RX_HAS_SOLVE
  InputWeight weight_;
#endif
};

}  // namespace
}  // namespace riccatix
