#include "threads.hpp"

#include <atomic>
#include <exception>
#include <thread>
#include <vector>

namespace riccatix {
namespace {

template <class Work>
void start_threads(std::vector<std::thread>& threads, int count, Work work) {
  try {
    threads.reserve(count);
    for (int i = 0; i < count; ++i) threads.emplace_back(work);
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
    // The threads that did start share the work.
  }
}

// Helpers for the products of one large equation. Those follow each other within microseconds, so
// a helper waits by yielding, which is far quicker than being woken.
class Team {
 public:
  explicit Team(int helpers) : size_(helpers) {}
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;

  ~Team() {
    is_dismissed_ = true;
    for (std::thread& helper : helpers_) helper.join();
  }

  void share(int count, void (*part)(const void*, int), const void* context) {
    if (size_ > 0) start_threads(helpers_, size_, [this] { help(); });
    size_ = 0;
    part_ = part;
    context_ = context;
    count_ = count;
    unfinished_ = count;
    unclaimed_ = count;
    while (take_part()) {
    }
    while (unfinished_ > 0) std::this_thread::yield();
  }

 private:
  bool take_part() {
    int left = unclaimed_;
    while (left > 0 && !unclaimed_.compare_exchange_weak(left, left - 1)) {
    }
    if (left <= 0) return false;
    part_(context_, count_ - left);
    --unfinished_;
    return true;
  }

  void help() {
    while (!is_dismissed_) {
      if (!take_part()) std::this_thread::yield();
    }
  }

  // How many helpers are still to be started.
  int size_;
  std::vector<std::thread> helpers_;
  void (*part_)(const void*, int) = nullptr;
  const void* context_ = nullptr;
  int count_ = 0;
  std::atomic<int> unclaimed_{0};
  std::atomic<int> unfinished_{0};
  std::atomic<bool> is_dismissed_{false};
};

thread_local Team* team = nullptr;

}  // namespace

void share(int count, void (*part)(const void*, int), const void* context) {
  team->share(count, part, context);
}

void on_threads(int threads, int helpers, void (*work)(const void*), const void* context) {
  const auto lead = [=] {
    Team own(helpers);
    team = &own;
    work(context);
    team = nullptr;
  };
  std::vector<std::thread> others;
  start_threads(others, threads - 1, lead);
  lead();
  for (std::thread& other : others) other.join();
}

}  // namespace riccatix
