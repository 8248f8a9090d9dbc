#include "threads.hpp"

#include <exception>
#include <thread>
#include <vector>

namespace riccatix {

void on_threads(int threads, void (*work)(const void*), const void* context) {
  std::vector<std::thread> others;
  try {
    others.reserve(threads - 1);
    for (int i = 1; i < threads; ++i) others.emplace_back(work, context);
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
    // The threads that did start share the work.
  }
  work(context);
  for (std::thread& other : others) other.join();
}

}  // namespace riccatix
