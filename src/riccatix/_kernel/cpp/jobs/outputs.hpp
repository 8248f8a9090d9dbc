// Defines `Outputs`, through which the recursions store their results.
#pragma once

#include "tangents.hpp"

namespace riccatix {
namespace {

struct Outputs {
  const Job& job;
  const Members& members;
  Checks& checks;

  // Stores one of the `steps` of a result, which has this `scale`. Reverse mode stores none. A
  // change that is in doubt needs more digits, and in extended precision it is NaN.
  RX_INLINE void store(int result, const Matrix& from, [[maybe_unused]] Real scale, Index step = 0,
                       Index steps = 1, Mask chosen = everywhere()) const {
    if (job.has(kAdjoint) || !job.results[result]) return;
#if RX_DUAL
    ChangeSizes sizes;
    sizes.include(from);
    const Mask passes = sizes.passes(kTinyFloor * members.tangent_size * scale);
    if (!kIsExtended) checks.give_up(!passes);
    if (!any(passes)) {
      const Index entries = Index(from.rows) * from.columns;
      const Members of_step{{members.index[0] * steps + step}, 1};
      return fill_result(job, result, of_step, chosen, entries, not_a_number());
    }
#endif
    store_parts(job, result, members, chosen, from, 1, 1, step, steps);
  }
};

}  // namespace
}  // namespace riccatix
