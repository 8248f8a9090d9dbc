// Allocates one thread's scratch memory on a CPU.
#pragma once

#include <atomic>
#include <cstdint>
#include <cstdlib>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace riccatix {
namespace {

// The memory is zeroed, because the arithmetic also runs over the rows' padding, and stray
// subnormal numbers there would be slow.
class Workspace {
 public:
  // If `may_be_used`, it can hold the numbers of an earlier job instead.
  Workspace(size_t bytes, [[maybe_unused]] bool may_be_used) {
#ifndef __SANITIZE_ADDRESS__
    // Allocating and zeroing would take a twentieth of a small call.
    if (may_be_used && bytes <= sizeof spare_ && !is_spare_taken_.exchange(true)) {
      memory_ = spare_;
      return;
    }
#endif
#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
    // Ask for huge pages, because faults of small pages would take a twentieth of a job's time.
    // Pages that a job never touches cost nothing.
    if (bytes >= 2 * kHugePage) {
      mapped_ = bytes + kHugePage;
      memory_ = mmap(nullptr, mapped_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      if (memory_ == MAP_FAILED) memory_ = nullptr;
      if (memory_) madvise(memory_, mapped_, MADV_HUGEPAGE);
      return;
    }
#endif
    memory_ = calloc(bytes + kCacheLine, 1);
  }
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;

  ~Workspace() {
    if (memory_ == spare_) {
      is_spare_taken_.store(false, std::memory_order_release);
      return;
    }
#ifdef __linux__
    if (mapped_ && memory_) munmap(memory_, mapped_);
#endif
    if (!mapped_) free(memory_);
  }

  // Null if there was no memory.
  void* start() const {
    const uintptr_t offset =
        -reinterpret_cast<uintptr_t>(memory_) % (mapped_ ? kHugePage : kCacheLine);
    return memory_ ? static_cast<char*>(memory_) + offset : nullptr;
  }

 private:
  static constexpr size_t kCacheLine = 64;
  static constexpr size_t kHugePage = 1 << 21;

  alignas(kCacheLine) static inline char spare_[1 << 17];
  static inline std::atomic<bool> is_spare_taken_{false};

  void* memory_ = nullptr;
  size_t mapped_ = 0;
};

}  // namespace
}  // namespace riccatix
