// Chooses a variant of the kernel for a job, and spreads the job over threads.
#include "cpu.hpp"

#include <algorithm>
#include <chrono>
#include <cstring>
#include <new>
#include <thread>
#include <vector>

#include "subnormals.hpp"
#include "threads.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace riccatix {
namespace {

enum InstructionSet { kBaseline, kAvx2, kAvx512 };
const char* const kNames[] = {"baseline", "avx2", "avx512"};
// The instruction sets that the build has compiled. A developer's build has only one.
constexpr int kNarrowest = RX_NARROWEST_SET;
constexpr int kWidest = RX_WIDEST_SET;
std::atomic<int> chosen{kNarrowest};

// A thread is started only for at least this much work, in units of about a nanosecond.
constexpr Index kThreadWorth = 100000;

// The work that a thread takes from the queue at once, in the same units.
constexpr Index kBlockWorth = 50000;

#ifdef __x86_64__
bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// The widest instruction set that this processor can run. It uses CPUID directly, because Zig's
// __builtin_cpu_supports always says no.
int widest_supported() {
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) {
    return kBaseline;
  }
  // A set is usable only if the system saves its registers when it switches threads.
  constexpr unsigned kAvxRegisters = 0x06;
  constexpr unsigned kAvx512Registers = 0xE6;
  unsigned saved = 0;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has_all(saved, kAvxRegisters) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) ||
      !has_all(b, bit_AVX2)) {
    return kBaseline;
  }
  const bool has_avx512 = has_all(b, bit_AVX512F | bit_AVX512DQ);
  return has_avx512 && has_all(saved, kAvx512Registers) ? kAvx512 : kAvx2;
}
#else
int widest_supported() { return kBaseline; }
#endif

// The variant for a derivative along tangents. Its word is no wider than an AVX2 vector.
Drain* dual_variant(bool is_extended) {
  if constexpr (kWidest >= kAvx2) {
    if (chosen >= kAvx2) return is_extended ? drain_avx2_dual_extended : drain_avx2_dual;
  }
  if constexpr (kNarrowest == kBaseline)
    return is_extended ? drain_baseline_dual_extended : drain_baseline_dual;
  __builtin_unreachable();
}

// The compiled variant that should be fastest for this job, in double precision.
Drain* variant_for(const Job& job, Index members_per_thread) {
  if (job.has(kTangents)) return dual_variant(false);
  const int n = job.states();
  const bool is_large = n > kMaxAcrossOrder;
  // SIMD across equations pays once a group is half full, or for larger equations once it is full.
  const bool across =
      !is_large && !job.has(kAlongRows) && members_per_thread >= (n > kMaxSmallOrder ? 8 : 2);
  if constexpr (kWidest >= kAvx512) {
    // Groups of eight pay only if there are enough members to fill several.
    if (chosen == kAvx512 && across && members_per_thread >= 24) return drain_avx512_across;
    if (chosen == kAvx512 && is_large) return drain_avx512_rows;
    // Up to this order a row fits one AVX-512 vector, and two AVX2 vectors are as quick.
    constexpr int kMaxNarrowOrder = 8;
    if (chosen == kAvx512 && !across && n > kMaxNarrowOrder) return drain_mixed_rows;
  }
  if constexpr (kWidest >= kAvx2) {
    // Up to this order, working on two vectors of equations at once is faster than on one.
    constexpr int kMaxPairedOrder = 5;
    const bool is_tiny = job.order <= kMaxPairedOrder && !takes_sweeps(job);
    if (chosen == kAvx2 && is_tiny && members_per_thread >= 24) return drain_avx2_paired;
    if (chosen >= kAvx2) return across ? drain_avx2_across : drain_avx2_rows;
  }
  if constexpr (kNarrowest == kBaseline)
    return across ? drain_baseline_across : drain_baseline_rows;
  __builtin_unreachable();
}

// How many equations in extended precision share an AVX2 vector.
constexpr Index kExtendedWidth = 4;

Drain* extended_variant(const Job& job, Index members) {
  if (job.has(kTangents)) return dual_variant(true);
  const int n = job.states();
  [[maybe_unused]] const bool along_rows =
      n > kMaxExtendedOrder || members < (n > kMaxSmallOrder ? kExtendedWidth : 2);
  if constexpr (kWidest >= kAvx512) {
    if (chosen == kAvx512 && along_rows) return drain_avx512_extended_rows;
  }
  if constexpr (kWidest >= kAvx2) {
    if (chosen >= kAvx2) return along_rows ? drain_avx2_extended_rows : drain_avx2_extended;
  }
  if constexpr (kNarrowest == kBaseline) return drain_baseline_extended;
  __builtin_unreachable();
}

int thread_count(Index members, Index cost, int workers) {
  return int(
      std::max<Index>(1, std::min<Index>({workers, members, members * cost / kThreadWorth})));
}

// Tells the threads of one call about Ctrl-C. Only the calling thread can ask Python for signals.
struct Listener {
  bool (*has_signal)();
  std::thread::id caller = std::this_thread::get_id();
  std::chrono::steady_clock::time_point last_asked = std::chrono::steady_clock::now();
  std::atomic<bool> has_heard{false};
};
thread_local Listener* listener = nullptr;

int drain_on_threads(Drain* drain, const Job& job, Queue& queue, int threads, Listener& shared) {
  std::atomic<int> summary{0};
  queue.next = queue.start;
  Team(threads).share_out(threads, [&](int) {
    listener = &shared;
    summary |= drain(job, queue);
  });
  return summary;
}

}  // namespace

const char* choose_instruction_set(const char* limit) {
  int set = std::clamp(widest_supported(), kNarrowest, kWidest);
  for (int narrower = kNarrowest; limit && narrower < set; ++narrower) {
    if (std::strcmp(limit, kNames[narrower]) == 0) set = narrower;
  }
  chosen = set;
  return kNames[set];
}

bool is_interrupted() {
  Listener& own = *listener;
  if (own.has_heard || !own.has_signal || own.caller != std::this_thread::get_id())
    return own.has_heard;
  // Asking takes the interpreter's lock, which another thread may hold for milliseconds.
  const auto now = std::chrono::steady_clock::now();
  if (now - own.last_asked < std::chrono::milliseconds(100)) return false;
  own.last_asked = now;
  own.has_heard = own.has_signal();
  // A signal handler may have run another job on this thread.
  listener = &own;
  return own.has_heard;
}

int run(const Job& job, Index start, Index stop, int workers, bool (*has_signal)()) try {
  // The threads that this one starts inherit the setting, or begin without flushing.
  const KeepSubnormals subnormals;
  Listener shared{has_signal};
  const Index count = stop - start;
  std::vector<char> needs_extended(count);
  const Index block = std::clamp<Index>(kBlockWorth / job.cost, 1, 64);
  const int threads = thread_count(count, job.cost, workers);
  Queue queue{start, stop, block, workers / threads, needs_extended.data(), {}};
  const int summary =
      drain_on_threads(variant_for(job, count / threads), job, queue, threads, shared);
  if (shared.has_heard || !(summary & kSomeExtended) || (summary & kOutOfMemory)) return summary;

  constexpr Index kExtendedSlowdown = 50;
  const Index left = std::count(needs_extended.begin(), needs_extended.end(), 1);
  const Index width = job.states() > kMaxExtendedOrder ? 1 : kExtendedWidth;
  const Index groups = (left + width - 1) / width;
  const int extended_threads = thread_count(groups, kExtendedSlowdown * job.cost, workers);
  queue.block = std::max<Index>(1, count / left);
  return summary |
         drain_on_threads(extended_variant(job, left), job, queue, extended_threads, shared);
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}

}  // namespace riccatix
