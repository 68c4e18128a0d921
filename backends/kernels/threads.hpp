// Sharing a loop among threads.
//
// A kernel cuts its sums in a way that does not depend on the number of threads, so neither does
// its result.
#pragma once

#include <algorithm>
#include <functional>

#include "vectors.hpp"

namespace kernels {

constexpr double THREAD_WORK = 4e5;  // multiply-adds that repay a thread: some ten microseconds
constexpr double READ_WORK = 8;      // multiply-adds that take as long as reading an entry

// Calls `task(i)` for each i below `count`, on at most `threads` threads, of which this is one.
// The first exception of any of them is thrown here.
void run_tasks(Index count, int threads, const std::function<void(Index)>& task);

// How many of the allowed threads so many multiply-adds in the type T can use.
template <class T> int threads_for(double work, int allowed) {
  const double in_double = work * PARTS<T> * sizeof(T) / sizeof(double);
  return static_cast<int>(std::clamp<double>(in_double / THREAD_WORK, 1, std::max(allowed, 1)));
}

// Calls `body(from, to)` on ranges that cover those below `count`.
template <class Body> void for_ranges(Index count, int threads, const Body& body) {
  if (threads < 2 || count < 2) return body(Index(0), count);
  const Index ranges = std::min<Index>(count, 8 * threads);  // small ones even out a busy core
  run_tasks(ranges, threads, [&](Index i) { body(count * i / ranges, count * (i + 1) / ranges); });
}

// Calls `body(item, threads)` for each item of a batch. The threads share either the items or,
// where those are few, the work on each.
template <class Body> void for_items(Index items, int threads, const Body& body) {
  const bool shares_items = items >= threads;
  for_ranges(items, shares_items ? threads : 1, [&](Index from, Index to) {
    for (Index item = from; item < to; ++item) body(item, shares_items ? 1 : threads);
  });
}

}  // namespace kernels
