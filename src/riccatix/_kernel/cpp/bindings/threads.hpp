// The threads of one call. They live no longer than it, so there is no pool for a fork to break.
#pragma once

#include <atomic>

namespace riccatix {

// Calls work(context) on so many threads, this one included.
void on_threads(int threads, void (*work)(const void*), const void* context);

template <class Work>
void on_threads(int threads, const Work& work) {
  const auto call = [](const void* context) { (*static_cast<const Work*>(context))(); };
  on_threads(threads, call, &work);
}

}  // namespace riccatix
