// Defines `Probes`, a few samples of the rounding error of one number, in units of eps. The probes
// of a vector go through the same linear steps as the vector, and get noise of the size of each
// step's terms. docs/method.md derives that.
#pragma once

#include "table.hpp"

namespace riccatix {
namespace {

// Random numbers of about size 1, which are the same for every member.
struct NoiseTable {
  static constexpr int kPlaces = 256;
  // The last places repeat the first, so that a pack may start anywhere.
  static constexpr int kSpare = 8;
  double values[kPlaces + kSpare] = {};

  constexpr NoiseTable() {
    // The linear congruential generator of Numerical Recipes.
    unsigned state = 1;
    for (int i = 0; i < kPlaces; ++i) {
      state = state * 1664525u + 1013904223u;
      values[i] = (state >> 31 ? 1 : -1) * (0.5 + (state >> 20 & 255) / 256.0);
    }
    for (int i = 0; i < kSpare; ++i) values[kPlaces + i] = values[i];
  }
};
constexpr NoiseTable kNoise;

// Where in that table the noise of a step starts. It depends on nothing else, so that a member's
// estimates are the same whatever its group skips.
RX_INLINE int noise_place(Index step, int use) {
  return int((unsigned(step) * 8 + use) * 0x9e3779b1u >> 24);
}

// The noise for a unit of neighbouring entries, from this place on.
template <class Unit>
RX_INLINE Unit noise_unit(int place) {
  const double* const values = kNoise.values + place;
  if constexpr (std::is_same_v<Unit, Real>) {
    return *values;
  } else {
    typedef double Stored __attribute__((vector_size(RX_VECTOR_BYTES), aligned(8), may_alias));
    return *reinterpret_cast<const Stored*>(values);
  }
}

// Probes are held in packs. A dual variant has none, but its probes need only plain doubles.
#if RX_DUAL
constexpr int kProbeWidth = kVectorWidth;
using ProbePack = Vector;
using StoredProbes = Vector;
RX_INLINE ProbePack for_probes(Real factor) { return value_of(factor, 0) - Vector{}; }
#else
constexpr int kProbeWidth = kPackWidth;
using ProbePack = Pack;
using StoredProbes = StoredPack;
RX_INLINE ProbePack for_probes(Real factor) { return spread(factor); }
#endif

template <int kCount>
struct Probes {
  static constexpr int kPacks = (kCount + kProbeWidth - 1) / kProbeWidth;
  StoredProbes packs[kPacks];

  template <class Make>
  RX_INLINE static Probes of(Make make) {
    Probes found;
    each(Size<kPacks>{}, [&](int i) { found.packs[i] = make(i); });
    return found;
  }

  RX_INLINE static Probes zero() {
    return of([](int) { return for_probes(0); });
  }

  // The noise for the entry `index` of a vector.
  RX_INLINE static Probes noise(int place, int index) {
    const int start = int(unsigned(place + 5 * index) % NoiseTable::kPlaces);
    return of([&](int i) { return noise_unit<ProbePack>(start + i * kProbeWidth); });
  }

  template <int kFewer>
  RX_INLINE Probes<kFewer> first() const {
    return Probes<kFewer>::of([&](int i) { return ProbePack(packs[i]); });
  }

  // Each probe's square, added to `sum`.
  RX_INLINE void add_squares_to(Probes& sum) const {
    sum = of([&](int i) {
      return multiply_add(ProbePack(packs[i]), ProbePack(packs[i]), ProbePack(sum.packs[i]));
    });
  }

  RX_INLINE Real operator[](int i) const {
#if RX_HAS_PACKS || RX_DUAL
    return packs[i / kProbeWidth][i % kProbeWidth];
#else
    return packs[i];
#endif
  }

  RX_INLINE Real mean() const {
    Real sum = 0;
    each(Size<kCount>{}, [&](int i) { sum += (*this)[i]; });
    return sum * (1.0 / kCount);
  }

  friend RX_INLINE Probes operator*(Real factor, const Probes& a) {
    return of([&](int i) { return for_probes(factor) * a.packs[i]; });
  }

  friend RX_INLINE Probes multiply_add(Real factor, const Probes& a, const Probes& b) {
    return of([&](int i) {
      return multiply_add(for_probes(factor), ProbePack(a.packs[i]), ProbePack(b.packs[i]));
    });
  }
};

// The error of a symmetric matrix is about eps times the mean of vv' over its probes v. That of a
// vector is about eps times each of its own.
using MatrixProbes = Probes<4>;
using VectorProbes = Probes<2>;

// The mean of the squared norms of a vector's probes.
template <class Samples, class Order>
RX_INLINE Real mean_square(const Samples* probes, Order n) {
  Samples sum = Samples::zero();
  each(n, [&](int i) { probes[i].add_squares_to(sum); });
  return sum.mean();
}

template <class Samples>
RX_INLINE Samples* zero_probes(int count, Arena& arena) {
  Samples* const probes = room_for<Samples>(count, arena);
  each(count, [&](int i) { probes[i] = Samples::zero(); });
  return probes;
}

// The rounding of wide numbers, relative to that of doubles, as a factor on a matrix's probes.
template <class Number>
constexpr double kProbeScale = kIsWide<Number> ? 0x1p-24 : 1;

}  // namespace
}  // namespace riccatix
