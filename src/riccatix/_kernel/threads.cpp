// Chooses the instruction set and spreads a job over threads.
// Threads live for one call only, so there is no pool for a fork to break.
#include <algorithm>
#include <cstring>
#include <exception>
#include <thread>
#include <vector>

#include "cpu.hpp"
#include "threads.hpp"

namespace riccatix {
namespace {

enum InstructionSet { kBaseline, kAvx2, kAvx512 };
const char* const kNames[] = {"baseline", "avx2", "avx512"};
std::atomic<int> chosen{kBaseline};

int widest_supported() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return kBaseline;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? kAvx512 : kAvx2;
#else
  return kBaseline;
#endif
}

auto variant_for([[maybe_unused]] const Job& job, [[maybe_unused]] Index members_per_thread) {
#ifdef __x86_64__
  // Lanes twice as wide pay only while they are full.
  if (chosen == kAvx512 && job.states <= kMaxLaneOrder && members_per_thread >= 24) return drain_avx512;
  if (chosen >= kAvx2) return drain_avx2;
#endif
  return drain_baseline;
}

// How many threads one equation on this thread may use, this one included.
thread_local int crew = 1;

template <class Work> void on_threads(Index threads, Work work) {
  std::vector<std::thread> helpers;
  try {
    helpers.reserve(threads - 1);
    for (Index i = 1; i < threads; ++i) helpers.emplace_back(work);
  } catch (const std::exception&) {
    // The threads that did start share the work.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
}

}  // namespace

void share(int count, Index cost, void (*part)(const void*, int), const void* context) {
  int threads = 1;
  while (threads < std::min(crew, count) && is_worth_sharing(cost, threads + 1)) ++threads;
  std::atomic<int> next{0};
  on_threads(threads, [&] {
    for (int i; (i = next++) < count;) part(context, i);
  });
}

const char* choose_instruction_set(const char* limit) {
  int set = widest_supported();
  for (int narrower = 0; limit && narrower < set; ++narrower)
    if (std::strcmp(limit, kNames[narrower]) == 0) set = narrower;
  chosen = set;
  return kNames[set];
}

int run(const Job& job, Index start, Index stop, int workers) {
  const Index count = stop - start, order = job.states + 4;
  const Index cost = order * order * order * (job.flags & kLyapunov ? 1 : 4) / 2;
  const Index threads = std::max<Index>(1, std::min<Index>({workers, count, count * cost / kThreadWorth}));
  const Index block = std::clamp<Index>(50000 / cost, 1, 64);
  Queue queue{{start}, stop, block, count >= threads * (job.states > 12 ? 8 : 2)};

  const auto drain = variant_for(job, count / threads);
  std::atomic<int> summary{0};
  on_threads(threads, [&] { crew = int(workers / threads), summary |= drain(job, queue); });
  return summary;
}

}  // namespace riccatix
