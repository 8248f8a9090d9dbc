// When a lane stops waiting for its slow members, which are then solved beside their like.
// A member that is handed on starts afresh, so its result does not depend on its neighbours.
#pragma once

#include "../lanes/lane.hpp"

namespace riccatix {
namespace {

// Past this many squarings or doublings, rounding errors could pass for decay.
constexpr int kMaxSquarings = kIsExtended ? 56 : 48;

// Doubling takes longer only with a pole within about 1e-4 of the boundary, or with no solution.
constexpr int kUsualDoublings = 18;

class Patience {
 public:
  RX_INLINE explicit Patience(Pass pass) : pass_(pass) {}

  // Whether so few members have been running for more than `limit` steps that they are left out.
  RX_INLINE bool leaves_stragglers(Mask running, int& waited, int limit) {
    if (kWidth == 1 || pass_ != kQuick || count(running) > (kWidth + 3) / 4) return false;
    if (++waited <= limit) return false;
    stragglers |= running;
    return true;
  }

  RX_INLINE bool stops_doubling(Mask running, int step, int& waited) {
    constexpr int kWaitedDoublings = 3;
    if (pass_ >= kSlow || step < kUsualDoublings) {
      return leaves_stragglers(running, waited, kWaitedDoublings);
    }
    slow |= running;
    return true;
  }

  RX_INLINE Mask handed_on() const { return stragglers | slow; }

  Mask stragglers = nowhere();
  Mask slow = nowhere();

 private:
  Pass pass_;
};

}  // namespace
}  // namespace riccatix
