// What a translated module needs: registers, checked memory, and a block's threads as coroutines.
// program.py appends the module's functions, and `run_entry`.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

// The types have the names that PTX gives them.
typedef uint8_t u8, b8, pred;
typedef uint16_t u16, b16;
typedef uint32_t u32, b32;
typedef uint64_t u64, b64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;

typedef union {
  u8 u8, b8, pred;
  u16 u16, b16;
  u32 u32, b32;
  u64 u64, b64;
  s8 s8;
  s16 s16;
  s32 s32;
  s64 s64;
  f32 f32;
  f64 f64;
} Register;

enum { kMaxThreads = 1024, kStackBytes = 1 << 19, kSharedBytes = 1 << 16 };

static u32 tid, ntid, ctaid, nctaid;
static _Alignas(256) char shared[kSharedBytes];
static char* stacks;
// The start and the end of each array that the launch may touch.
static const u64 (*ranges)[2];
static int range_count, fault_count;
const char* first_fault;

static int is_inside(u64 address, int size, u64 start, u64 end) {
  return address >= start && address + size <= end;
}

// Returns the address if it may be accessed. If not, it counts a fault and returns spare memory.
static void* checked(u64 address, int size, const char* statement) {
  static _Alignas(32) char spare[32];
  const u64 stack = (u64)stacks + (u64)kStackBytes * tid;
  int is_allowed = is_inside(address, size, stack, stack + kStackBytes) ||
                   is_inside(address, size, (u64)shared, (u64)shared + kSharedBytes);
  for (int i = 0; !is_allowed && i < range_count; ++i) {
    is_allowed = is_inside(address, size, ranges[i][0], ranges[i][1]);
  }
  if (is_allowed && address % size == 0) return (void*)address;
  if (fault_count++ == 0) first_fault = statement;
  return spare;
}

static f32 flushed(f32 x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }

// Each digit of `selector` picks one of the eight bytes, or with its top bit that byte's sign.
static u32 permuted(u32 low, u32 high, u32 selector) {
  const u64 bytes = (u64)high << 32 | low;
  u32 result = 0;
  for (int i = 0; i < 4; ++i) {
    const int digit = selector >> 4 * i & 15;
    const s8 byte = bytes >> 8 * (digit & 7);
    result |= (u32)(u8)(digit & 8 ? byte >> 7 : byte) << 8 * i;
  }
  return result;
}

static ucontext_t scheduler, threads[kMaxThreads];
static char is_alive[kMaxThreads];
static char** arguments;

// Each thread runs to its next barrier before any goes on.
static void barrier(void) { swapcontext(&threads[tid], &scheduler); }

static void run_entry(void);

static void run_thread(void) {
  run_entry();
  is_alive[tid] = 0;
}

static void run_block(void) {
  memset(shared, 0xFF, sizeof shared);
  for (tid = 0; tid < ntid; ++tid) {
    getcontext(&threads[tid]);
    threads[tid].uc_stack.ss_sp = stacks + (u64)kStackBytes * tid;
    threads[tid].uc_stack.ss_size = kStackBytes;
    threads[tid].uc_link = &scheduler;
    makecontext(&threads[tid], run_thread, 0);
    is_alive[tid] = 1;
  }
  while (memchr(is_alive, 1, ntid)) {
    // The last thread goes first, so that a missing barrier after thread 0's work shows.
    for (tid = ntid; tid-- > 0;) {
      if (is_alive[tid]) swapcontext(&scheduler, &threads[tid]);
    }
  }
}

// Returns the number of bad accesses.
int launch(u32 blocks, u32 threads_each, char** given, const u64 (*allowed)[2], int allowed_count) {
  nctaid = blocks;
  ntid = threads_each;
  arguments = given;
  ranges = allowed;
  range_count = allowed_count;
  fault_count = 0;
  stacks = malloc((u64)kStackBytes * ntid);
  for (ctaid = 0; ctaid < nctaid; ++ctaid) run_block();
  free(stacks);
  return fault_count;
}
