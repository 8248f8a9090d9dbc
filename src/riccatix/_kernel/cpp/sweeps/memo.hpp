// Defines `Memo`, by which a thread's groups share a matrix sweep. The first group leaves what it
// found in the workspace, and a later group with the same model reads that.
#pragma once

#include "../jobs/transfer.hpp"
#include "table.hpp"

namespace riccatix {
namespace {

// A sweep is shared only if it fits in this many bytes, so that memory does not grow with time.
constexpr Index kMaxMemoBytes = Index(1) << 24;

// Whether neighbouring members have the same operands in these slots, of which `slots` has a bit
// for each. The batch must also have several groups.
RX_INLINE bool shares(const Job& job, int slots) {
  int axis = int(job.rank) - 1;
  while (axis > 0 && job.shape[axis] == 1) --axis;
  // Members that have the same model seldom have the same tangents.
  bool is_shared = !kIsDual && axis >= 0 && job.shape[axis] > kWidth;
  for (int slot = 0; is_shared && slot < kSlotCount; ++slot)
    is_shared = !(slots >> slot & 1) || job.operands[slot].batch_strides[axis] == 0;
  return is_shared;
}

// It lies at the start of the workspace, which is zero at first.
struct alignas(Real) Memo {
  bool is_filled;
  // For each member, the index of a member whose model the sweep was made for.
  Index sources[kWidth];

  RX_INLINE bool fits(const Job& job, const Members& members, int slots) const {
    bool is_same = is_filled;
    for (int slot = 0; is_same && slot < kSlotCount; ++slot) {
      const Operand& operand = job.operands[slot];
      for (int i = 0; (slots >> slot & 1) && i < kWidth; ++i)
        is_same &= start_of(job, operand, members.index[i]) == start_of(job, operand, sources[i]);
    }
    return is_same;
  }

  RX_INLINE void fill(const Members& members) {
    is_filled = true;
    each(kWidth, [&](int i) { sources[i] = members.index[i]; });
  }
};

// Sends members on to the general path.
RX_INLINE void leave_sweeps(Report& report, Mask members) {
  report.send(members, kSlow);
  if (any(members)) report.summary |= kSomeUnswept;
}

// The general path overwrites the whole workspace.
RX_INLINE void forget_memo(Arena& arena) { room_for<Memo>(1, arena)->is_filled = false; }

}  // namespace
}  // namespace riccatix
