// One thread's work. The build compiles this file once per instruction set.
#include <cstdlib>
#include <cstring>

#include "cpu.hpp"
#include "riccati.hpp"

namespace riccatix {
namespace {

// Collects members until they fill a lane, separately for each pass.
template <class L, class N> class Worker {
 public:
  Worker(const Job& job, N n, L* memory) : job_(job), n_(n), arena_{memory} {}

  int drain(Queue& queue) {
    for (Index first; (first = queue.next.fetch_add(queue.block)) < queue.stop;)
      for (Index index = first; index < first + queue.block && index < queue.stop; ++index) add(kHasty, index);
    // Haste pays only in a full lane.
    for (int lane = 0; lane < waiting_[kHasty]; ++lane) add(kPatient, members_[kHasty][lane]);
    flush(kPatient), flush(kRegularized);
    return summary_;
  }

 private:
  static constexpr int kWidth = Lane<L>::kWidth;

  void add(Pass pass, Index index) {
    members_[pass][waiting_[pass]++] = index;
    if (waiting_[pass] == kWidth) flush(pass);
  }

  void flush(Pass pass) {
    const int count = waiting_[pass];
    if (count == 0) return;
    Index* members = members_[pass];
    for (int lane = count; lane < kWidth; ++lane) members[lane] = members[0];
    waiting_[pass] = 0;
    if (job_.flags & kLyapunov) return lyapunov(job_, members, n_, arena_);
    Pass next[kWidth];
    summary_ |= attempt(job_, members, n_, int(job_.inputs), pass, next, arena_);
    for (int lane = 0; lane < count; ++lane)
      if (next[lane] != kSettled) add(next[lane], members[lane]);
  }

  const Job& job_;
  const N n_;
  const Arena<L> arena_;
  Index members_[kSettled][kWidth];
  int waiting_[kSettled] = {}, summary_ = 0;
};

template <class L, class N> int drain_with(const Job& job, Queue& queue, N n) {
  const size_t bytes = (sizeof(L) * workspace_size<L>(n, job.inputs) + 63) / 64 * 64;
  void* memory = nullptr;
  if (posix_memalign(&memory, 64, bytes) != 0) return kOutOfMemory;
  // The padding is computed with, and stray denormals in it would be slow.
  memset(memory, 0, bytes);
  const int summary = Worker<L, N>(job, n, static_cast<L*>(memory)).drain(queue);
  free(memory);
  return summary;
}

template <class V> int drain(const Job& job, Queue& queue) {
  const int n = job.states;
#if RX_VECTOR_BYTES <= 32
  if (n > kMaxLaneOrder || !queue.fills_lanes) return drain_with<Real<V>>(job, queue, n);
#endif
#if RX_HAS_FMA
  // An order fixed at compile time gains 10 to 20%, and adds about ten seconds to the build.
  if (n == 4) return drain_with<V>(job, queue, Fixed<4>{});
  if constexpr (sizeof(Real<V>) == 8)
    if (n == 12) return drain_with<V>(job, queue, Fixed<12>{});
#endif
  return drain_with<V>(job, queue, n);
}

}  // namespace

int RX_DRAIN(const Job& job, Queue& queue) {
  return job.flags & kDouble ? drain<Doubles>(job, queue) : drain<Floats>(job, queue);
}

}  // namespace riccatix
