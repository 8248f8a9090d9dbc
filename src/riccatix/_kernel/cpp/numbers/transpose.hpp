// Moves a square block of entries and members at once, between the members' arrays and vectors.
// With AVX-512 that takes a third of the time of moving them one by one.
#pragma once

#include "real.hpp"

#define RX_TRANSPOSES (RX_VECTOR_BYTES >= 32 && RX_ACROSS == 1 && !RX_EXTENDED)
#if RX_TRANSPOSES

namespace riccatix {
namespace {

// Fewer entries are quicker moved one by one.
constexpr int kShortestRun = 4;

#if RX_VECTOR_BYTES == 64

// Transposes an 8 x 8 block. Each round swaps the off-diagonal blocks, of the orders 1, 2 and 4 in
// turn.
RX_INLINE void transpose(Vector (&rows)[kWidth]) {
  const auto swap_blocks = [&](int order, VectorBits upper, VectorBits lower) RX_INLINED {
    RX_UNROLL
    for (int i = 0; i < kWidth; ++i) {
      if (i & order) continue;
      const Vector first = rows[i];
      rows[i] = _mm512_permutex2var_pd(first, upper, rows[i + order]);
      rows[i + order] = _mm512_permutex2var_pd(first, lower, rows[i + order]);
    }
  };
  swap_blocks(1, VectorBits{0, 8, 2, 10, 4, 12, 6, 14}, VectorBits{1, 9, 3, 11, 5, 13, 7, 15});
  swap_blocks(2, VectorBits{0, 1, 8, 9, 4, 5, 12, 13}, VectorBits{2, 3, 10, 11, 6, 7, 14, 15});
  swap_blocks(4, VectorBits{0, 1, 2, 3, 8, 9, 10, 11}, VectorBits{4, 5, 6, 7, 12, 13, 14, 15});
}

RX_INLINE __mmask8 first_places(int count) { return count < kWidth ? (1 << count) - 1 : 0xff; }

// These touch only the first `count` doubles, or a whole vector if there are more.
RX_INLINE Vector load_first(const char* from, int count) {
  return _mm512_maskz_loadu_pd(first_places(count), from);
}
RX_INLINE void store_first(double* to, int count, Vector from) {
  _mm512_mask_storeu_pd(to, first_places(count), from);
}

#else

RX_INLINE void transpose(Vector (&rows)[kWidth]) {
  constexpr int kLowHalves = 0x20;
  constexpr int kHighHalves = 0x31;
  const Vector even[] = {_mm256_unpacklo_pd(rows[0], rows[1]),
                         _mm256_unpacklo_pd(rows[2], rows[3])};
  const Vector odd[] = {_mm256_unpackhi_pd(rows[0], rows[1]), _mm256_unpackhi_pd(rows[2], rows[3])};
  rows[0] = _mm256_permute2f128_pd(even[0], even[1], kLowHalves);
  rows[1] = _mm256_permute2f128_pd(odd[0], odd[1], kLowHalves);
  rows[2] = _mm256_permute2f128_pd(even[0], even[1], kHighHalves);
  rows[3] = _mm256_permute2f128_pd(odd[0], odd[1], kHighHalves);
}

// AVX2's masked moves are slow on some processors.
RX_INLINE Vector load_first(const char* from, int count) {
  Vector loaded{};
  if (count >= kWidth) {
    __builtin_memcpy(&loaded, from, sizeof loaded);
    return loaded;
  }
  RX_UNROLL
  for (int i = 0; i < kWidth - 1; ++i) {
    double number = 0;
    if (i < count) __builtin_memcpy(&number, from + i * sizeof number, sizeof number);
    loaded[i] = number;
  }
  return loaded;
}

RX_INLINE void store_first(double* to, int count, Vector from) {
  if (count >= kWidth) return _mm256_storeu_pd(to, from);
  RX_UNROLL
  for (int i = 0; i < kWidth - 1; ++i) {
    if (i < count) to[i] = from[i];
  }
}

#endif

// Reads `count` consecutive doubles of each member, from `offset` bytes after its start.
RX_INLINE void read_run(Real* to, int count, const char* const (&starts)[kWidth], Index offset) {
  for (; count > 0; count -= kWidth, to += kWidth, offset += sizeof(Vector)) {
    Vector block[kWidth];
    RX_UNROLL
    for (int i = 0; i < kWidth; ++i) block[i] = load_first(starts[i] + offset, count);
    transpose(block);
    RX_UNROLL
    for (int i = 0; i < kWidth; ++i) {
      if (i < count) to[i].high = block[i];
    }
  }
}

// The reverse of read_run. A member whose target is null is skipped.
RX_INLINE void write_run(double* const (&targets)[kWidth], Index offset, const Real* from,
                         int count) {
  for (; count > 0; count -= kWidth, from += kWidth, offset += kWidth) {
    Vector block[kWidth];
    RX_UNROLL
    for (int i = 0; i < kWidth; ++i) block[i] = from[i < count ? i : 0].high;
    transpose(block);
    RX_UNROLL
    for (int i = 0; i < kWidth; ++i) {
      if (targets[i]) store_first(targets[i] + offset, count, block[i]);
    }
  }
}

}  // namespace
}  // namespace riccatix

#endif
