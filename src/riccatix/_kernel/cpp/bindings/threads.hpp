// The threads of one call. They live no longer than it, so there is no pool for a fork to break.
#pragma once

#include "../job.hpp"

namespace riccatix {

// The least work, in vector operations, that is shared with a thread which is already running.
constexpr bool is_worth_sharing(Index cost) { return cost >= 20000; }

// Calls part(context, i) for each i below `count`, with the help of any threads that the batch
// leaves idle.
void share(int count, void (*part)(const void*, int), const void* context);

template <class Part>
void share(int count, const Part& part) {
  const auto call = [](const void* context, int i) { (*static_cast<const Part*>(context))(i); };
  share(count, call, &part);
}

// Calls work(context) on `threads` threads, this one included, each with `helpers` more to share
// with.
void on_threads(int threads, int helpers, void (*work)(const void*), const void* context);

template <class Work>
void on_threads(int threads, int helpers, const Work& work) {
  const auto call = [](const void* context) { (*static_cast<const Work*>(context))(); };
  on_threads(threads, helpers, call, &work);
}

}  // namespace riccatix
