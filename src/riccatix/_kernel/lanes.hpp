// Arithmetic on a lane: a scalar, or a SIMD vector with the same entry of several equations.
// Compile without contraction or reassociation: every fused operation is spelled out.
// No standard header is used, because NVRTC has none.
#pragma once

#ifdef __CUDACC__
#define RX_INLINE __device__ __forceinline__
// With every call inlined, NVRTC takes minutes.
#define RX_FUNCTION __device__ __noinline__
#define RX_UNROLL _Pragma("unroll")
#else
#define RX_INLINE inline __attribute__((always_inline))
#define RX_FUNCTION __attribute__((noinline))
#define RX_UNROLL _Pragma("GCC unroll 16")
#endif

#if defined(__CUDACC__) || defined(__FMA__) || defined(__aarch64__)
#define RX_HAS_FMA 1
#else
#define RX_HAS_FMA 0
#endif

#if defined(RX_VECTOR_BYTES) && defined(__FMA__)
#include <immintrin.h>
#elif defined(RX_VECTOR_BYTES) && defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace riccatix {
// Each instruction set gets its own copy, and the linker must not merge them.
namespace {

template <class T> struct Format;

template <> struct Format<double> {
  using Bits = long long;
  static constexpr int kFraction = 52;
  static constexpr double kEps = 0x1p-52, kRootEps = 0x1p-26, kFourthRootEps = 0x1p-13;
  static constexpr double kSmallest = 0x1p-1022, kLargest = 0x1p+1022, kSplitter = 0x1p+27 + 1;
  static constexpr double kSettled = 1.6e-10, kRegularization = 1.35e-6, kAsymmetry = 3.6e-11;
  static constexpr double kSmallChange = 2e-6, kCancellation = 1e6;
};

template <> struct Format<float> {
  using Bits = int;
  static constexpr int kFraction = 23;
  static constexpr float kEps = 0x1p-23f, kRootEps = 3.4526e-4f, kFourthRootEps = 1.858e-2f;
  static constexpr float kSmallest = 0x1p-126f, kLargest = 0x1p+126f, kSplitter = 0x1p+12f + 1;
  static constexpr float kSettled = 4.7e-5f, kRegularization = 2.5e-3f, kAsymmetry = 2.4e-5f;
  static constexpr float kSmallChange = 4e-3f, kCancellation = 1e3f;
};

// Pack is what a product computes at once: a lane, or for scalars several columns of a row.
template <class L> struct Lane {
  using Real = L;
  using Bits = typename Format<L>::Bits;
  using Mask = bool;
  static constexpr int kWidth = 1;
#ifdef RX_VECTOR_BYTES
  typedef L Pack __attribute__((vector_size(RX_VECTOR_BYTES), may_alias));
#else
  using Pack = L;
#endif
};

template <class L> using Real = typename Lane<L>::Real;
template <class L> using Mask = typename Lane<L>::Mask;
template <class L> using Pack = typename Lane<L>::Pack;
template <class L> using Limits = Format<Real<L>>;

template <class T> RX_INLINE T& member(T& scalar, int) { return scalar; }
RX_INLINE bool any(bool mask) { return mask; }

#ifdef __CUDACC__
RX_INLINE double fused(double a, double b, double c) { return fma(a, b, c); }
RX_INLINE float fused(float a, float b, float c) { return fmaf(a, b, c); }
RX_INLINE double root(double a) { return sqrt(a); }
RX_INLINE float root(float a) { return sqrtf(a); }
#else
RX_INLINE double fused(double a, double b, double c) { return __builtin_fma(a, b, c); }
RX_INLINE float fused(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
RX_INLINE double root(double a) { return __builtin_sqrt(a); }
RX_INLINE float root(float a) { return __builtin_sqrtf(a); }
#endif

#ifdef RX_VECTOR_BYTES

typedef double Doubles __attribute__((vector_size(RX_VECTOR_BYTES)));
typedef float Floats __attribute__((vector_size(RX_VECTOR_BYTES)));

template <class T, class V> struct VectorLane {
  using Real = T;
  using Mask = decltype(V{} < V{});
  using Bits = Mask;
  using Pack = V;
  static constexpr int kWidth = sizeof(V) / sizeof(T);
};
template <> struct Lane<Doubles> : VectorLane<double, Doubles> {};
template <> struct Lane<Floats> : VectorLane<float, Floats> {};

typedef double AliasedDouble __attribute__((may_alias));
typedef float AliasedFloat __attribute__((may_alias));
RX_INLINE AliasedDouble& member(Doubles& lane, int i) { return reinterpret_cast<AliasedDouble*>(&lane)[i]; }
RX_INLINE AliasedFloat& member(Floats& lane, int i) { return reinterpret_cast<AliasedFloat*>(&lane)[i]; }

template <class M> RX_INLINE auto any(M mask) -> decltype(mask[0] != 0) {
#if defined(__FMA__) && RX_VECTOR_BYTES == 32
  return !_mm256_testz_si256((__m256i)mask, (__m256i)mask);
#else
  auto merged = mask[0];
  RX_UNROLL for (unsigned i = 1; i < sizeof(M) / sizeof(merged); ++i) merged |= mask[i];
  return merged != 0;
#endif
}

template <class V> RX_INLINE V root(V a) {
  RX_UNROLL for (int i = 0; i < Lane<V>::kWidth; ++i) a[i] = root(Real<V>(a[i]));
  return a;
}

#if defined(__AVX512F__) && RX_VECTOR_BYTES == 64
RX_INLINE Doubles fused(Doubles a, Doubles b, Doubles c) { return _mm512_fmadd_pd(a, b, c); }
RX_INLINE Floats fused(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
#elif defined(__FMA__) && RX_VECTOR_BYTES == 32
RX_INLINE Doubles fused(Doubles a, Doubles b, Doubles c) { return _mm256_fmadd_pd(a, b, c); }
RX_INLINE Floats fused(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
#elif defined(__aarch64__) && RX_VECTOR_BYTES == 16
RX_INLINE Doubles fused(Doubles a, Doubles b, Doubles c) { return vfmaq_f64(c, a, b); }
RX_INLINE Floats fused(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
#else
template <class V> RX_INLINE V fused(V a, V b, V c) {
  RX_UNROLL for (int i = 0; i < Lane<V>::kWidth; ++i) c[i] = fused(Real<V>(a[i]), Real<V>(b[i]), Real<V>(c[i]));
  return c;
}
#endif

#endif  // RX_VECTOR_BYTES

// Subtracting zero changes no value, so the compiler reduces this to a broadcast.
template <class To, class From> RX_INLINE To spread(From value) { return value - To{}; }
template <class L> RX_INLINE L constant(double value) { return spread<L>(Real<L>(value)); }

template <class To, class From> RX_INLINE To reinterpret(From from) {
  union { From from; To to; } both = {from};
  return both.to;
}

// a * b + c, in one rounding where the processor can.
template <class L> RX_INLINE L multiply_add(L a, L b, L c) {
#if RX_HAS_FMA
  return fused(a, b, c);
#else
  return a * b + c;
#endif
}

template <class L> RX_INLINE L select(Mask<L> mask, L chosen, L otherwise) { return mask ? chosen : otherwise; }
template <class L> RX_INLINE L larger(L a, L b) { return a > b ? a : b; }
template <class L> RX_INLINE L smaller(L a, L b) { return a < b ? a : b; }
template <class L> RX_INLINE Mask<L> is_finite(L a) { return a - a == L{}; }
template <class L> RX_INLINE Mask<L> nowhere() { return L{} != L{}; }

template <class L> RX_INLINE L magnitude(L a) {
  using Bits = typename Lane<L>::Bits;
  return reinterpret<L>(Bits(reinterpret<Bits>(a) & ~reinterpret<Bits>(constant<L>(-0.0))));
}

template <class L> RX_INLINE L not_a_number() {
  using Bits = typename Lane<L>::Bits;
  return reinterpret<L>(Bits(~Bits{}));
}

// top / bottom, where nothing over nothing is nothing.
template <class L> RX_INLINE L ratio(L top, L bottom) { return select<L>(top == L{}, top, top / bottom); }

template <class L> RX_INLINE int count(Mask<L> mask) {
  L ones = select<L>(mask, constant<L>(1), L{});
  Real<L> total = 0;
  for (int i = 0; i < Lane<L>::kWidth; ++i) total += member(ones, i);
  return int(total);
}

// The nearest power of two, or 1 where the value is zero or not finite.
template <class L> RX_INLINE L nearest_power(L value) {
  using Bits = typename Lane<L>::Bits;
  const Bits bits = reinterpret<Bits>(value * constant<L>(1.4142135623730951));
  const L power = reinterpret<L>(Bits(bits >> Limits<L>::kFraction << Limits<L>::kFraction));
  return select<L>((value >= Limits<L>::kSmallest) & (value <= Limits<L>::kLargest), power, constant<L>(1));
}

// The mean of the bit patterns of positive numbers is their geometric mean, to about 6%.
template <class L> struct GeometricMean {
  using Bits = typename Lane<L>::Bits;
  static constexpr int kHeadroom = 12;
  Bits sum{};
  RX_INLINE void include(L positive) { sum += reinterpret<Bits>(positive) >> kHeadroom; }
  RX_INLINE L of(int terms) const { return reinterpret<L>(Bits(sum / terms << kHeadroom)); }
};

// high + low += value, with no rounding error in `high`.
template <class L> RX_INLINE void accumulate(L& high, L& low, L value) {
  const L total = high + value, value_part = total - high;
  low += (high - (total - value_part)) + (value - value_part);
  high = total;
}

// high + low += a * b, where `high` is several times as large as the product.
template <class T, class P> RX_INLINE void accumulate_product(P& high, P& low, P a, P b) {
#if RX_HAS_FMA
  const P total = fused(a, b, high);
  low += fused(a, b, high - total);
#else
  // Dekker's product, from halves whose own products are exact.
  const P a_big = a * Format<T>::kSplitter, b_big = b * Format<T>::kSplitter;
  const P a1 = a_big - (a_big - a), a2 = a - a1, b1 = b_big - (b_big - b), b2 = b - b1;
  const P product = a * b, total = high + product;
  low += (product - (total - high)) + ((((a1 * b1 - product) + a1 * b2) + a2 * b1) + a2 * b2);
#endif
  high = total;
}

}  // namespace
}  // namespace riccatix
