// How one large equation borrows the CPU threads that its batch leaves idle.
#pragma once

#include "job.hpp"

namespace riccatix {

// The least work for which a thread is started, in units of about a nanosecond.
constexpr Index kThreadWorth = 100000;

// Threads start one after another, so each further one must have more to gain.
constexpr bool is_worth_sharing(Index cost, int threads) { return cost >= threads * threads * kThreadWorth; }

// Calls part(context, i) for each i below `count`. `cost` is the work of all parts together.
void share(int count, Index cost, void (*part)(const void*, int), const void* context);

}  // namespace riccatix
