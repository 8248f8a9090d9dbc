// Implements `Team`: hands pieces of work to helper threads.
#include "threads.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

namespace riccatix {

class Team::Helpers {
 public:
  ~Helpers() {
    announce([&] { has_ended_ = true; });
    for (std::thread& thread : threads_) thread.join();
  }

  void share_out(int helpers, int count, Call call, const void* context) {
    announce([&] {
      call_ = call;
      context_ = context;
      unfinished_ = count;
      untaken_ = count;
    });
    try {
      while (int(threads_.size()) < helpers) threads_.emplace_back([this] { help(); });
    } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
      // The threads that did start share the work.
    }
    work();
    wait_until([&] { return unfinished_ == 0; });
  }

 private:
  // A waiting thread spins for this long before it sleeps. Waking it would take as long as a
  // product of order 200, and the next product usually comes sooner than this.
  static constexpr std::chrono::microseconds kTimeAwake{500};

  void help() {
    while (!has_ended_) {
      work();
      wait_until([&] { return untaken_ > 0 || has_ended_; });
    }
  }

  // Does pieces until none is left to take.
  void work() {
    for (int left = untaken_; left > 0; left = untaken_) {
      if (!untaken_.compare_exchange_weak(left, left - 1)) continue;
      call_(context_, left - 1);
      if (--unfinished_ == 0) announce([] {});
    }
  }

  template <class Change>
  void announce(Change change) {
    const std::lock_guard<std::mutex> lock(mutex_);
    change();
    changed_.notify_all();
  }

  template <class Condition>
  void wait_until(Condition holds) {
    const auto bedtime = std::chrono::steady_clock::now() + kTimeAwake;
    while (std::chrono::steady_clock::now() < bedtime) {
      if (holds()) return;
      std::this_thread::yield();
    }
    std::unique_lock<std::mutex> lock(mutex_);
    changed_.wait(lock, holds);
  }

  Call call_ = nullptr;
  const void* context_ = nullptr;
  std::atomic<int> untaken_{0};
  std::atomic<int> unfinished_{0};
  std::atomic<bool> has_ended_{false};
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<std::thread> threads_;
};

Team::~Team() { delete helpers_; }

void Team::share_out(int count, Call call, const void* context) {
  const int helpers = std::min(size_, count) - 1;
  if (helpers > 0 && !helpers_) helpers_ = new (std::nothrow) Helpers;
  if (helpers > 0 && helpers_) return helpers_->share_out(helpers, count, call, context);
  for (int piece = count - 1; piece >= 0; --piece) call(context, piece);
}

}  // namespace riccatix
