// One pool of threads for the process. It is stopped before a fork, and starts again when needed.
#include "threads.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace kernels {
namespace {

// Kernels follow each other closely, and waking a thread takes longer than many of them do.
constexpr std::chrono::microseconds AWAKE{300};

class Job {
 public:
  Job(Index count, const std::function<void(Index)>& task) : count(count), task(task) {}

  void work() {
    try {
      for (Index i; (i = next++) < count;) task(i);
    } catch (...) {
      next = count;
      if (!has_failed.exchange(true)) failure = std::current_exception();
    }
  }

  void rethrow() const {
    if (failure) std::rethrow_exception(failure);
  }

 private:
  const Index count;
  const std::function<void(Index)>& task;
  std::atomic<Index> next{0};
  std::atomic<bool> has_failed{false};
  std::exception_ptr failure;
};

class Pool {
 public:
  // A caller that finds the pool in use works alone, since the cores are then busy anyway.
  void run(Job& job, int wanted) {
    const std::unique_lock<std::mutex> turn(in_use, std::try_to_lock);
    if (!turn) return job.work();
    grow_to(wanted);
    current = &job;
    {
      const std::lock_guard<std::mutex> lock(sleeping);
      vacancies = wanted;
    }
    for (int i = 0; i < wanted; ++i) alarm.notify_one();
    job.work();
    vacancies = 0;
    while (working) std::this_thread::yield();
  }

  // Waits for the job that is running, and ends the threads. No job starts before `resume`.
  void stop() {
    in_use.lock();
    {
      const std::lock_guard<std::mutex> lock(sleeping);
      is_stopping = true;
    }
    alarm.notify_all();
    for (auto& helper : helpers) helper.join();
    helpers.clear();
    is_stopping = false;
  }

  void resume() { in_use.unlock(); }

 private:
  void grow_to(std::size_t count) {
    try {
      while (helpers.size() < count) helpers.emplace_back([this] { help(); });
    } catch (const std::system_error&) {  // the system allows no more, so fewer do the work
    }
  }

  void help() {
    while (wait_for_job()) {
      ++working;  // first, so that the caller cannot miss a helper that has taken a vacancy
      if (int open = vacancies; open > 0 && vacancies.compare_exchange_strong(open, open - 1))
        current->work();
      --working;
    }
  }

  bool wait_for_job() {
    const auto is_called = [this] { return vacancies > 0 || is_stopping; };
    const auto bedtime = std::chrono::steady_clock::now() + AWAKE;
    while (!is_called() && std::chrono::steady_clock::now() < bedtime) std::this_thread::yield();
    if (!is_called()) {
      std::unique_lock<std::mutex> lock(sleeping);
      if (!is_called()) alarm.wait(lock);
    }
    return !is_stopping;
  }

  std::mutex in_use, sleeping;
  std::condition_variable alarm;
  std::vector<std::thread> helpers;
  Job* current = nullptr;
  std::atomic<int> vacancies{0}, working{0};
  std::atomic<bool> is_stopping{false};
};

// It is never destroyed, since a daemon thread of Python's may be in a kernel as the process ends.
Pool* const pool = [] {
#ifndef _WIN32
  pthread_atfork([] { pool->stop(); }, [] { pool->resume(); }, [] { pool->resume(); });
#endif
  return new Pool;
}();

}  // namespace

void run_tasks(Index count, int threads, const std::function<void(Index)>& task) {
  Job job(count, task);
  if (threads > 1 && count > 1)
    pool->run(job, static_cast<int>(std::min<Index>(threads, count)) - 1);
  else job.work();
  job.rethrow();
}

}  // namespace kernels
