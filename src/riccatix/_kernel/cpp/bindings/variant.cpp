// The work of one CPU thread. The build compiles this file once for each variant, with RX_DRAIN as
// the name of its entry point.
#include "../jobs/worker.hpp"
#include "cpu.hpp"
#include "workspace.hpp"

namespace riccatix {
namespace {

// The numbers that one thread needs. That is the job's own workspace, plus what only a CPU uses:
// the rows' padding, the powers that Smith's iteration keeps, a Schur form and the panels of an
// inverse. `nox -s sanitizers` checks that it is enough.
Index workspace_size(const Job& job) {
  const int widest = 4 * int(job.order);
  const int padding = kPackWidth - 1 + (widest > 8 ? 1 + 64 / int(sizeof(Real)) : 0);
  Index general =
      job.workspace + job.workspace_rows * padding + Index(kMaxPanel) * row_length(widest);
#if RX_HAS_SOLVE
  constexpr int kSchurMatrices = 16;
  const int n = job.states();
  general += Index(kKeptPowers + kSchurMatrices) * n * row_length(n) +
             Index(kKeptPowers) * row_length(widest);
#endif
#if RX_HAS_SWEEPS
  if (!takes_sweeps(job)) return general;
  const Index memo = reals_for<Memo>(1);
#if RX_HAS_REGULATOR_SWEEPS
  if (job.p == 0) return memo + general + room_for_regulator_sweeps(job);
#endif
  const Index of_sweeps = room_for_filter_sweeps(job);
  // The smoother's records are part of the job's own workspace.
  if (job.has(kSmooths)) return memo + of_sweeps + general;
  return memo + (of_sweeps > general ? of_sweeps : general);
#else
  return general;
#endif
}

// Keeps a waiting list for each pass, and runs a pass once enough members wait to fill a SIMD
// group.
class Collector {
 public:
  Collector(const Job& job, Queue& queue, Real* workspace)
      : job_(job), queue_(queue), worker_(job, workspace) {}

  int drain() {
    const Pass first = first_pass(job_);
    for (;;) {
      const Index start = queue_.next.fetch_add(queue_.block);
      if (start >= queue_.stop) break;
      const Index stop = start + queue_.block < queue_.stop ? start + queue_.block : queue_.stop;
      for (Index index = start; index < stop; ++index) {
        if (kIsExtended && !queue_.needs_extended[index - queue_.start]) continue;
        add(first, index);
        flush_full_groups();
      }
    }
    for (int pass = first; pass < kDone; ++pass) {
      attempt(Pass(pass));
      flush_full_groups();
    }
    return summary_;
  }

 private:
  void add(Pass pass, Index index) {
    if (pass == kDone) return;
    if (!kIsExtended && pass == kExtended) {
      queue_.needs_extended[index - queue_.start] = 1;
      summary_ |= kSomeExtended;
      return;
    }
    waiting_[pass][counts_[pass]++] = index;
  }

  // Runs every full group. The latest pass goes first, so that no list ever holds two full groups.
  void flush_full_groups() {
    for (int pass = kDone - 1; pass >= 0; --pass) {
      if (counts_[pass] < kWidth) continue;
      attempt(Pass(pass));
      pass = kDone;
    }
  }

  void attempt(Pass pass) {
    Members members{{}, counts_[pass] < kWidth ? counts_[pass] : kWidth};
    if (members.count == 0) return;
    counts_[pass] -= members.count;
    for (int member = 0; member < kWidth; ++member) {
      members.index[member] = waiting_[pass][counts_[pass] + (member < members.count ? member : 0)];
    }
    const Report report = worker_.attempt(members, pass);
    summary_ |= report.summary;
    for (int member = 0; member < members.count; ++member) {
      add(Pass(int(value_of(report.next, member))), members.index[member]);
    }
  }

  const Job& job_;
  Queue& queue_;
  Worker worker_;
  Index waiting_[kDone][2 * kWidth] = {};
  int counts_[kDone] = {};
  int summary_ = 0;
};

}  // namespace

int RX_DRAIN(const Job& job, Queue& queue) {
#if RX_HAS_PACKS
  Team team(queue.threads_each);
  share = {job.states(), &team};
#endif
  // A recursion's sweeps need zeros, and leave more than numbers behind.
  const Workspace workspace(sizeof(Real) * workspace_size(job), job.steps == 0);
  if (!workspace.start()) return kOutOfMemory;
  Real* const start = static_cast<Real*>(workspace.start());
#ifdef RX_CHECKS
  workspace_end = start + workspace_size(job);
#endif
  return Collector(job, queue, start).drain();
}

}  // namespace riccatix
