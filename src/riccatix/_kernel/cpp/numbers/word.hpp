// Defines `Word`, the machine's own number: a double, or on a CPU a SIMD vector of doubles.
//
// The build compiles the kernel once for each choice of these macros, which is called a variant:
//   RX_VECTOR_BYTES  the width of a vector, or 0 on a GPU
//   RX_ACROSS        0: a vector holds several entries of one equation's row
//                    1: a vector holds one entry of several equations
//                    2: as 1, with two vectors side by side
//   RX_EXTENDED      1: a number is the sum of two doubles
//   RX_DUAL          1: a word is a dual number of one member, as dual_word.hpp defines it
//   RX_WIDE_PRODUCT  if defined, products use AVX-512 although RX_VECTOR_BYTES is 32
//
// Compile without contraction or reassociation: every fused operation is spelled out. No standard
// header is used, because NVRTC has none.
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
// The namespace is anonymous so that each variant gets its own copy, which the linker cannot merge.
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

RX_INLINE double logarithm(double a) {
#ifdef __CUDACC__
  return log(a);
#else
  return __builtin_log(a);
#endif
}

RX_INLINE double arctangent(double a) {
#ifdef __CUDACC__
  return atan(a);
#else
  return __builtin_atan(a);
#endif
}

// Conversions between a double and a number as an array stores it. CuPy compiles with -ftz=true,
// under which a plain cast would turn a subnormal float into zero.
RX_INLINE double as_double(double stored) { return stored; }
RX_INLINE void assign(double& stored, double value) { stored = value; }

#ifdef __CUDA_ARCH__
RX_INLINE double as_double(float stored) {
  double value;
  asm("cvt.f64.f32 %0, %1;" : "=d"(value) : "f"(stored));
  return value;
}
RX_INLINE void assign(float& stored, double value) {
  asm("cvt.rn.f32.f64 %0, %1;" : "=f"(stored) : "d"(value));
}
#else
RX_INLINE double as_double(float stored) { return stored; }
RX_INLINE void assign(float& stored, double value) { stored = float(value); }
#endif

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

#if RX_ACROSS == 2
// Two vectors that act as one. A tiny equation spends most of its time on loop overhead and
// latency, which twice as many members then share.
template <class Half>
struct Twice {
  Half first, second;

  Twice() = default;
  RX_INLINE Twice(Half first, Half second) : first(first), second(second) {}
  // Copy each half explicitly. GCC would copy in narrower pieces, which stalls the next wide load.
  RX_INLINE Twice(const Twice& other) : first(other.first), second(other.second) {}
  RX_INLINE Twice& operator=(const Twice& other) {  // NOLINT(*-self-assignment, *-equals-default)
    first = other.first;
    second = other.second;
    return *this;
  }
};

template <class To, class Half>
RX_INLINE To reinterpret(Twice<Half> from) {
  using Other = decltype(To::first);
  return {Other(from.first), Other(from.second)};
}

#define RX_ON_BOTH(op)                                              \
  template <class Half>                                             \
  RX_INLINE Twice<Half> operator op(Twice<Half> a, Twice<Half> b) { \
    return {a.first op b.first, a.second op b.second};              \
  }                                                                 \
  template <class Half, class Scalar>                               \
  RX_INLINE Twice<Half> operator op(Twice<Half> a, Scalar b) {      \
    return {a.first op b, a.second op b};                           \
  }                                                                 \
  template <class Half, class Scalar>                               \
  RX_INLINE Twice<Half> operator op(Scalar a, Twice<Half> b) {      \
    return {a op b.first, a op b.second};                           \
  }
RX_ON_BOTH(+)
RX_ON_BOTH(-)
RX_ON_BOTH(*)
RX_ON_BOTH(/)
RX_ON_BOTH(&)
RX_ON_BOTH(|)
RX_ON_BOTH(>>)

using Vectors = Twice<Vector>;

RX_INLINE Vectors operator-(Vectors a) { return {-a.first, -a.second}; }
RX_INLINE Vectors root(Vectors a) { return {root(a.first), root(a.second)}; }
RX_INLINE Vectors magnitude(Vectors a) { return {magnitude(a.first), magnitude(a.second)}; }
RX_INLINE Vectors multiply_add(Vectors a, Vectors b, Vectors c) {
  return {multiply_add(a.first, b.first, c.first), multiply_add(a.second, b.second, c.second)};
}
#endif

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

#if RX_DUAL
#include "dual_word.hpp"
#endif

namespace riccatix {
namespace {

// A word holds one double for each of the kWidth members of a SIMD group.
#if RX_ACROSS == 2
constexpr int kWidth = 2 * kVectorWidth;
using Word = Twice<Vector>;
using WordBits = Twice<VectorBits>;
#elif RX_ACROSS
constexpr int kWidth = kVectorWidth;
using Word = Vector;
using WordBits = VectorBits;
#elif RX_DUAL
constexpr int kWidth = 1;
using Word = DualWord;
using WordBits = long long;
#else
constexpr int kWidth = 1;
using Word = double;
using WordBits = long long;
#endif

typedef double AliasedDouble __attribute__((may_alias));

RX_INLINE AliasedDouble& member_of(Word& word, int member) {
  return reinterpret_cast<AliasedDouble*>(&word)[kWidth > 1 ? member : 0];
}

// What a result gets of a member's word. Of a dual number that is the change.
RX_INLINE double result_of(Word& word, int member) {
  return reinterpret_cast<AliasedDouble*>(&word)[kWidth > 1 ? member : RX_DUAL];
}

RX_INLINE Word rounded_to_single(Word word) {
#if RX_ACROSS
  typedef float Singles __attribute__((vector_size(RX_VECTOR_BYTES / 2)));
  const auto rounded = [](Vector a) {
    return __builtin_convertvector(__builtin_convertvector(a, Singles), Vector);
  };
#endif
#if RX_ACROSS == 2
  return {rounded(word.first), rounded(word.second)};
#elif RX_ACROSS
  return rounded(word);
#else
  float single = 0;
  assign(single, member_of(word, 0));
  return as_double(single);
#endif
}

// Builds a word from entry(member) for each member.
template <class Entry>
RX_INLINE Word word_of(Entry entry) {
#if RX_ACROSS
  const auto from = [&](int first) RX_INLINED {
    Vector vector{};
    RX_UNROLL
    for (int member = 0; member < kVectorWidth; ++member) vector[member] = entry(first + member);
    return vector;
  };
#endif
#if RX_ACROSS == 2
  return {from(0), from(kVectorWidth)};
#elif RX_ACROSS
  return from(0);
#else
  return entry(0);
#endif
}

// high + low += a b, for factors that are each the sum of two numbers.
template <class Number>
RX_INLINE void accumulate(Number& high, Number& low, Number a_high, Number a_low, Number b_high,
                          Number b_low) {
  const Number product = a_high * b_high;
  const Number error = multiply_add(a_high, b_low, product_error(a_high, b_high, product));
  low = low + multiply_add(a_low, b_high, error);
  accumulate(high, low, product);
}

}  // namespace
}  // namespace riccatix
