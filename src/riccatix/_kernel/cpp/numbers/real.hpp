// Defines `Real`, the kernel's number type. It holds one value for each member of a SIMD group, in
// double or in extended precision.
//
// The mathematics is written once in terms of `Real`. Where members differ, it computes both sides
// and picks with `select`. It branches only on whether a mask holds for any member.
#pragma once

#include "mask.hpp"

namespace riccatix {
namespace {

constexpr bool kIsExtended = RX_EXTENDED;
constexpr bool kIsDual = RX_DUAL;

// The precision of this variant's arithmetic.
constexpr double kEps = kIsExtended ? kDoubleEps * kDoubleEps : kDoubleEps;

constexpr double kSmallest = 0x1p-1022;
constexpr double kLargest = 0x1p+1022;

struct Real {
  Word high;
#if RX_EXTENDED
  Word low;
#endif

  Real() = default;
  // Subtracting zero changes no value, so the compiler reduces this to a broadcast.
  RX_INLINE Real(double value) {  // NOLINT(*-explicit-constructor)
    *this = of(value - Word{});
  }

  RX_INLINE static Real of(Word word) {
    Real number{};
    number.high = word;
    return number;
  }
};

// Double-double arithmetic, as in Dekker (1971), on any type with the parts `high` and `low`. The
// error of a sum is relative to its terms.
template <class Number, class Part>
RX_INLINE Number normalized_as(Part high, Part low) {
  Number sum;
  sum.high = high + low;
  sum.low = low - (sum.high - high);
  return sum;
}

template <class Number>
RX_INLINE Number sum_of_wide(Number a, Number b) {
  auto low = a.low + b.low;
  accumulate(a.high, low, b.high);
  return normalized_as<Number>(a.high, low);
}

template <class Number>
RX_INLINE Number product_of_wide(Number a, Number b) {
  const auto high = a.high * b.high;
  const auto low = multiply_add(a.high, b.low, product_error(a.high, b.high, high));
  return normalized_as<Number>(high, multiply_add(a.low, b.high, low));
}

#if RX_EXTENDED

RX_INLINE Real normalized(Word high, Word low) { return normalized_as<Real>(high, low); }

RX_INLINE Real operator-(Real a) {
  a.high = -a.high;
  a.low = -a.low;
  return a;
}

RX_INLINE Real operator+(Real a, Real b) { return sum_of_wide(a, b); }
RX_INLINE Real operator-(Real a, Real b) { return a + -b; }
RX_INLINE Real operator*(Real a, Real b) { return product_of_wide(a, b); }

RX_FUNCTION Real operator/(Real a, Real b) {
  const Word first = a.high / b.high;
  return normalized(first, (a - b * Real::of(first)).high / b.high);
}

RX_INLINE Real multiply_add(Real a, Real b, Real c) { return a * b + c; }

RX_INLINE Real select(Mask mask, Real chosen, Real otherwise) {
  chosen.high = blend(mask, chosen.high, otherwise.high);
  chosen.low = blend(mask, chosen.low, otherwise.low);
  return chosen;
}

RX_FUNCTION Real root(Real a) {
  const Real first = Real::of(root(a.high));
  const Word rest = (a - first * first).high / (2 * first.high);
  return select(is_equal(a.high, Word{}), a, normalized(first.high, rest));
}

RX_INLINE Real magnitude(Real a) { return select(is_less(a.high, Word{}), -a, a); }

#else

RX_INLINE Real operator-(Real a) { return Real::of(-a.high); }
RX_INLINE Real operator+(Real a, Real b) { return Real::of(a.high + b.high); }
RX_INLINE Real operator-(Real a, Real b) { return Real::of(a.high - b.high); }
RX_INLINE Real operator*(Real a, Real b) { return Real::of(a.high * b.high); }
RX_INLINE Real operator/(Real a, Real b) { return Real::of(a.high / b.high); }

RX_INLINE Real multiply_add(Real a, Real b, Real c) {
  return Real::of(multiply_add(a.high, b.high, c.high));
}

RX_INLINE Real select(Mask mask, Real chosen, Real otherwise) {
  return Real::of(blend(mask, chosen.high, otherwise.high));
}

RX_INLINE Real root(Real a) { return Real::of(root(a.high)); }
RX_INLINE Real magnitude(Real a) { return Real::of(magnitude(a.high)); }

#endif

RX_INLINE void operator+=(Real& a, Real b) { a = a + b; }
RX_INLINE void operator-=(Real& a, Real b) { a = a - b; }
RX_INLINE void operator*=(Real& a, Real b) { a = a * b; }

// Comparisons look at the leading double, and are false for NaN.
RX_INLINE Mask operator<(Real a, Real b) { return is_less(a.high, b.high); }
RX_INLINE Mask operator>(Real a, Real b) { return b < a; }
RX_INLINE Mask operator<=(Real a, Real b) { return is_at_most(a.high, b.high); }
RX_INLINE Mask operator>=(Real a, Real b) { return b <= a; }
RX_INLINE Mask operator==(Real a, Real b) {
#if RX_DUAL
  // An entry that counts as zero or as one must not have a change.
  if (a.high[Word::kChange] != b.high[Word::kChange]) return nowhere();
#endif
  return is_equal(a.high, b.high);
}
RX_INLINE Mask is_finite(Real a) { return is_equal(a.high * 0.0, Word{}); }

// larger() and smaller() return `b` if either argument is NaN.
RX_INLINE Real larger(Real a, Real b) { return select(a > b, a, b); }
RX_INLINE Real smaller(Real a, Real b) { return select(a < b, a, b); }

RX_INLINE Real square(Real a) { return a * a; }
RX_INLINE Real with_sign_of(Real size, Real sign) { return select(sign < 0, -size, size); }
RX_INLINE Real not_a_number() { return reinterpret<double>(0x7ff8000000000000LL); }
RX_INLINE Real infinity() { return reinterpret<double>(0x7ff0000000000000LL); }

#if RX_DUAL
// Moves the trial's value and change by a few roundings, which depend on the `place`.
RX_INLINE Real with_trial_moved(Real a, Index place) {
  constexpr double kUnit = kTrialChange * kEps;
  constexpr int kPlaces = 4;
  static constexpr double kAmounts[kPlaces][Word::kLanes] = {{0, 0, 0.6 * kUnit, -0.7 * kUnit},
                                                             {0, 0, -1.1 * kUnit, 1.2 * kUnit},
                                                             {0, 0, -0.5 * kUnit, -1.3 * kUnit},
                                                             {0, 0, 1.4 * kUnit, 0.9 * kUnit}};
  return a + Real::of(a.high.lanes_times(kAmounts[place & (kPlaces - 1)]));
}
#endif

// top / bottom, with 0 / 0 = 0.
RX_INLINE Real ratio(Real top, Real bottom) { return select(top == 0, top, top / bottom); }

// One member's value, rounded to a double.
RX_INLINE double value_of(Real number, int member) { return member_of(number.high, member); }

// The nearest power of two, or 1 where the value is zero or not finite.
RX_INLINE Real nearest_power(Real value) {
  constexpr double kRootTwo = 1.4142135623730951;
  const WordBits exponent = reinterpret<WordBits>(value.high * kRootTwo) & 0x7ff0000000000000LL;
  const Mask usable = (value >= kSmallest) & (value <= kLargest);
  return select(usable, Real::of(reinterpret<Word>(exponent)), 1);
}

// 1 / power for a power of two, without a division.
RX_INLINE Real inverse_of_power(Real power) {
  constexpr long long kTwiceOne = 0x7fe0000000000000LL;
  return Real::of(reinterpret<Word>(WordBits(kTwiceOne - reinterpret<WordBits>(power.high))));
}

// Returns k for the power 2^k. It moves the exponent's bits into the last places of a number near
// 2^52.
RX_INLINE Real exponent_of(Real power) {
  const WordBits bits = (reinterpret<WordBits>(power.high) >> 52) | 0x4330000000000000LL;
  return Real::of(reinterpret<Word>(bits) - (0x1p52 + 1023));
}

// The natural logarithm. It has only double precision, even in an extended variant.
RX_INLINE Real logarithm(Real positive) {
#if RX_DUAL
  return Real::of(logarithm(positive.high));
#else
  return Real::of(word_of([&](int member) { return logarithm(value_of(positive, member)); }));
#endif
}

// A power of two near (top / bottom)^(1/4), or 1 unless both are positive and finite.
// The bit pattern of a positive number is nearly its logarithm.
RX_INLINE Real fourth_root_power(Real top, Real bottom) {
  constexpr long long kOneAndAHalf = 0x3ff8000000000000LL;
  const WordBits logarithm =
      (reinterpret<WordBits>(top.high) >> 2) - (reinterpret<WordBits>(bottom.high) >> 2);
  const WordBits exponent = (logarithm + kOneAndAHalf) & 0x7ff0000000000000LL;
  const Mask usable = (top >= kSmallest) & (bottom >= kSmallest) & (top + bottom <= kLargest);
  return select(usable, Real::of(reinterpret<Word>(exponent)), 1);
}

// Approximates the geometric mean of positive numbers to about 6%, by the mean of their bit
// patterns.
class GeometricMean {
 public:
  RX_INLINE void include(Real positive) {
    sum_ = sum_ + (reinterpret<WordBits>(positive.high) >> kHeadroom);
  }

  RX_INLINE Real of(int terms) const {
    constexpr long long kUnit = 1 << kHeadroom;
    const WordBits mean = (sum_ / terms) & (0x7fffffffffffffffLL >> kHeadroom);
    return Real::of(reinterpret<Word>(WordBits(mean * kUnit)));
  }

 private:
  // The sum of 2^12 terms must not overflow.
  static constexpr int kHeadroom = 12;
  WordBits sum_{};
};

#define RX_HAS_PACKS (RX_VECTOR_BYTES && !RX_ACROSS && !RX_EXTENDED && !RX_DUAL)

// A `Pack` is the unit that a matrix product works on: one `Real`, or several neighbouring entries
// in a row of one equation.
#if RX_HAS_PACKS
constexpr int kPackWidth = kVectorWidth;
using Pack = Vector;
typedef double StoredPack __attribute__((vector_size(RX_VECTOR_BYTES), aligned(8), may_alias));
RX_INLINE Pack spread(Real value) { return value.high - Pack{}; }
#else
constexpr int kPackWidth = 1;
using Pack = Real;
using StoredPack = Real;
RX_INLINE Pack spread(Real value) { return value; }
#endif

// sum += a b, as one term of many. The sum is a valid number only once it is `completed`.
#if RX_EXTENDED
RX_INLINE void add_term(Pack& sum, Pack a, Pack b) {
  accumulate(sum.high, sum.low, a.high, a.low, b.high, b.low);
}
RX_INLINE Pack completed(Pack sum) { return normalized(sum.high, sum.low); }
#else
RX_INLINE void add_term(Pack& sum, Pack a, Pack b) { sum = multiply_add(a, b, sum); }
RX_INLINE Pack completed(Pack sum) { return sum; }
#endif

}  // namespace
}  // namespace riccatix
