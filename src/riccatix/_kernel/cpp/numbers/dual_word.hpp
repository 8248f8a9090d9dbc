// Defines `DualWord`, the word of the variants that differentiate a recursion. It is a dual number:
// a value, and its change along one direction. So every formula that is written in terms of `Real`
// computes its own derivative. Only word.hpp includes this file.
//
// The word also holds a trial: a second such number, from data that are moved by a few roundings.
// Its four lanes fill one AVX2 vector, so the trial costs no further instruction.
#pragma once

namespace riccatix {
namespace {

// Each pair of lanes is a value and its change. These are (value, value) and (0, change).
#if RX_VECTOR_BYTES == 32
RX_INLINE Vector values_of(Vector a) { return _mm256_movedup_pd(a); }
RX_INLINE Vector changes_of(Vector a) { return _mm256_unpackhi_pd(Vector{}, a); }
RX_INLINE Vector in_each_pair(double value, double change) {
  return Vector{value, change, value, change};
}
#else
RX_INLINE Vector values_of(Vector a) { return Vector{a[0], a[0]}; }
RX_INLINE Vector changes_of(Vector a) { return Vector{0, a[1]}; }
RX_INLINE Vector in_each_pair(double value, double change) { return Vector{value, change}; }
#endif

struct DualWord {
  enum Lane { kValue, kChange, kTrialValue, kTrialChange, kLanes };
  static constexpr int kParts = kLanes / kVectorWidth;
  Vector parts[kParts];

  DualWord() = default;
  RX_INLINE DualWord(double value, double change = 0) {  // NOLINT(*-explicit-constructor)
    RX_UNROLL
    for (Vector& part : parts) part = in_each_pair(value, change);
  }

  RX_INLINE double operator[](Lane lane) const {
    return parts[lane / kVectorWidth][lane % kVectorWidth];
  }

  // Applies a function to each vector of these words.
  template <class Function, class... Words>
  RX_INLINE static DualWord of(Function function, Words... words) {
    DualWord found;
    RX_UNROLL
    for (int i = 0; i < kParts; ++i) found.parts[i] = function(words.parts[i]...);
    return found;
  }

  // Each lane times its own factor.
  RX_INLINE DualWord lanes_times(const double (&factors)[kLanes]) const {
    DualWord found;
    RX_UNROLL
    for (int i = 0; i < kParts; ++i) {
      Vector part;
      __builtin_memcpy(&part, &factors[Index(i) * kVectorWidth], sizeof part);
      found.parts[i] = parts[i] * part;
    }
    return found;
  }
};

RX_INLINE DualWord operator-(DualWord a) {
  return DualWord::of([](Vector x) { return -x; }, a);
}
RX_INLINE DualWord operator+(DualWord a, DualWord b) {
  return DualWord::of([](Vector x, Vector y) { return x + y; }, a, b);
}
RX_INLINE DualWord operator-(DualWord a, DualWord b) {
  return DualWord::of([](Vector x, Vector y) { return x - y; }, a, b);
}

RX_INLINE DualWord operator*(DualWord a, DualWord b) {
  const auto times = [](Vector x, Vector y) {
    return multiply_add(values_of(x), y, changes_of(x) * values_of(y));
  };
  return DualWord::of(times, a, b);
}

RX_INLINE DualWord multiply_add(DualWord a, DualWord b, DualWord c) {
  const auto fused = [](Vector x, Vector y, Vector z) {
    return multiply_add(changes_of(x), values_of(y), multiply_add(values_of(x), y, z));
  };
  return DualWord::of(fused, a, b, c);
}

// The trial's quotient is off by a few roundings. Other data alone would not show where a gain
// cancels a term: such a difference is a small multiple of one rounding, and often the same twice.
RX_INLINE DualWord operator/(DualWord a, DualWord b) {
  const auto divided = [](Vector x, Vector y) {
    const Vector quotient = values_of(x) / values_of(y);
    return multiply_add(-quotient, changes_of(y), x) / values_of(y);
  };
  constexpr double kOff = 2 * kTrialChange * kDoubleEps;
  return DualWord::of(divided, a, b).lanes_times({1, 1, 1 + kOff, 1 - kOff});
}

// The root of zero has no change. Only estimates of errors take that root.
RX_INLINE DualWord root(DualWord a) {
  const auto rooted = [](Vector x) {
    const Vector value = root(values_of(x));
    const VectorBits change = VectorBits(changes_of(x) / (2 * value)) & VectorBits(value > 0);
    return value * in_each_pair(1, 0) + Vector(change);
  };
  return DualWord::of(rooted, a);
}

RX_INLINE DualWord magnitude(DualWord a) {
  const auto unsigned_value = [](Vector x) {
    const VectorBits sign = VectorBits(values_of(x)) & VectorBits(-Vector{});
    return Vector(VectorBits(x) ^ sign);
  };
  return DualWord::of(unsigned_value, a);
}

RX_INLINE DualWord logarithm(DualWord a) {
  DualWord found = DualWord::of([](Vector x) { return changes_of(x) / values_of(x); }, a);
  return found + logarithm(a[DualWord::kValue]);
}

// The change is a sum of two products, so its error has three terms.
RX_INLINE DualWord product_error(DualWord a, DualWord b, DualWord product) {
  const auto error_of = [](Vector x, Vector y, Vector rounded) {
    Vector sum = values_of(x) * y;
    const Vector second = changes_of(x) * values_of(y);
    Vector error =
        product_error(values_of(x), y, sum) + product_error(changes_of(x), values_of(y), second);
    accumulate(sum, error, second);
    return (sum - rounded) + error;
  };
  return DualWord::of(error_of, a, b, product);
}

// Comparisons and bits are those of the value, so the trial takes the same branches.
RX_INLINE bool operator<(DualWord a, DualWord b) { return a.parts[0][0] < b.parts[0][0]; }
RX_INLINE bool operator<=(DualWord a, DualWord b) { return a.parts[0][0] <= b.parts[0][0]; }
RX_INLINE bool operator==(DualWord a, DualWord b) { return a.parts[0][0] == b.parts[0][0]; }

template <>
RX_INLINE DualWord reinterpret<DualWord, long long>(long long from) {
  return reinterpret<double>(from);
}

}  // namespace
}  // namespace riccatix
