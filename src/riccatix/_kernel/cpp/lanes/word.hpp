// The machine's numbers: a double, and on a CPU a SIMD vector of them.
//
// The build compiles the kernel once for each choice of these macros:
//   RX_VECTOR_BYTES  the width of a vector, or 0 on a GPU
//   RX_ACROSS        1: a vector holds one entry of several equations; 0: several entries of a row
//   RX_EXTENDED      1: a number is the sum of two doubles
//
// Compile without contraction or reassociation: every fused operation is spelled out.
// No standard header is used, because NVRTC has none.
#pragma once

#include "../job.hpp"

#if defined(__CUDACC__) || defined(__FMA__) || defined(__aarch64__)
#define RX_HAS_FMA 1
#else
#define RX_HAS_FMA 0
#endif

#if RX_VECTOR_BYTES && defined(__SSE2__)
#include <immintrin.h>
#elif RX_VECTOR_BYTES && defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace riccatix {
// Each variant gets its own copy, and the linker must not merge them.
namespace {

template <class To, class From>
RX_INLINE To reinterpret(From from) {
  union {
    From from;
    To to;
  } both = {from};
  return both.to;
}

// a * b + c, in one rounding where the processor can.
RX_INLINE double multiply_add(double a, double b, double c) {
#ifdef __CUDACC__
  return fma(a, b, c);
#elif RX_HAS_FMA
  return __builtin_fma(a, b, c);
#else
  return a * b + c;
#endif
}

RX_INLINE double root(double a) {
#ifdef __CUDACC__
  return sqrt(a);
#else
  return __builtin_sqrt(a);
#endif
}

#if RX_VECTOR_BYTES

constexpr int kVectorWidth = RX_VECTOR_BYTES / sizeof(double);
typedef double Vector __attribute__((vector_size(RX_VECTOR_BYTES)));
typedef long long VectorBits __attribute__((vector_size(RX_VECTOR_BYTES)));

RX_INLINE Vector multiply_add(Vector a, Vector b, Vector c) {
#if RX_VECTOR_BYTES == 64
  return _mm512_fmadd_pd(a, b, c);
#elif RX_VECTOR_BYTES == 32
  return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  return vfmaq_f64(c, a, b);
#elif RX_HAS_FMA
  return _mm_fmadd_pd(a, b, c);
#else
  return a * b + c;
#endif
}

RX_INLINE Vector root(Vector a) {
#if RX_VECTOR_BYTES == 64
  return _mm512_maskz_sqrt_pd(0xff, a);
#elif RX_VECTOR_BYTES == 32
  return _mm256_sqrt_pd(a);
#else
  return Vector{root(a[0]), root(a[1])};
#endif
}

RX_INLINE Vector magnitude(Vector a) {
  return reinterpret<Vector>(reinterpret<VectorBits>(a) & 0x7fffffffffffffffLL);
}

#endif  // RX_VECTOR_BYTES

RX_INLINE double magnitude(double a) {
#ifdef __CUDACC__
  return fabs(a);
#else
  return __builtin_fabs(a);
#endif
}

// A word holds one double for each of the kWidth equations that are worked on together.
#if RX_ACROSS
constexpr int kWidth = kVectorWidth;
using Word = Vector;
using WordBits = VectorBits;
#else
constexpr int kWidth = 1;
using Word = double;
using WordBits = long long;
#endif

typedef double AliasedDouble __attribute__((may_alias));

RX_INLINE AliasedDouble& member_of(Word& word, int member) {
  return reinterpret_cast<AliasedDouble*>(&word)[kWidth > 1 ? member : 0];
}

RX_INLINE Word rounded_to_single(Word word) {
#if RX_ACROSS
  typedef float Singles __attribute__((vector_size(RX_VECTOR_BYTES / 2)));
  return __builtin_convertvector(__builtin_convertvector(word, Singles), Word);
#else
  return float(word);
#endif
}

// The rounding error of `product`, which is a * b rounded.
template <class Number>
RX_INLINE Number product_error(Number a, Number b, Number product) {
#if RX_HAS_FMA
  return multiply_add(a, b, -product);
#else
  // Dekker's product, from halves whose own products are exact.
  constexpr double kSplitter = 0x1p+27 + 1;
  const Number a_big = a * kSplitter;
  const Number b_big = b * kSplitter;
  const Number a1 = a_big - (a_big - a);
  const Number b1 = b_big - (b_big - b);
  const Number a2 = a - a1;
  const Number b2 = b - b1;
  return (((a1 * b1 - product) + a1 * b2) + a2 * b1) + a2 * b2;
#endif
}

// high + low += value, with no rounding error in `high` (Knuth's two-sum).
template <class Number>
RX_INLINE void accumulate(Number& high, Number& low, Number value) {
  const Number total = high + value;
  const Number value_part = total - high;
  low = low + ((high - (total - value_part)) + (value - value_part));
  high = total;
}

}  // namespace
}  // namespace riccatix
