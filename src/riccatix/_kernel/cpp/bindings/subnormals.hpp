// Turns subnormal numbers on for the present thread. XLA's threads flush them to zero, and so
// does a process that has called torch.set_flush_denormal. Tiny data would then be read as zero.
#pragma once

#include <cstdint>

namespace riccatix {

// The thread's own setting comes back at the end of the scope.
class KeepSubnormals {
 public:
  KeepSubnormals() : flushing_(read_control() & kFlushBits) {
    if (flushing_) write_control(read_control() & ~kFlushBits);
  }
  KeepSubnormals(const KeepSubnormals&) = delete;
  KeepSubnormals& operator=(const KeepSubnormals&) = delete;
  ~KeepSubnormals() {
    if (flushing_) write_control(read_control() | flushing_);
  }

 private:
#ifdef __x86_64__
  // Flush-to-zero and denormals-are-zero, in MXCSR.
  static constexpr uint64_t kFlushBits = 0x8040;
  static uint64_t read_control() { return __builtin_ia32_stmxcsr(); }
  static void write_control(uint64_t bits) { __builtin_ia32_ldmxcsr(unsigned(bits)); }
#elif defined(__aarch64__)
  // Flush-to-zero, in FPCR.
  static constexpr uint64_t kFlushBits = 1 << 24;
  static uint64_t read_control() {
    uint64_t bits = 0;
    __asm__ volatile("mrs %0, fpcr" : "=r"(bits));
    return bits;
  }
  static void write_control(uint64_t bits) { __asm__ volatile("msr fpcr, %0" : : "r"(bits)); }
#else
  static constexpr uint64_t kFlushBits = 0;
  static uint64_t read_control() { return 0; }
  static void write_control(uint64_t /*bits*/) {}
#endif

  const uint64_t flushing_;
};

}  // namespace riccatix
