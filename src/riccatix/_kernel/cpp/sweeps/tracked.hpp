// Defines `Tracked`, a number that carries probes of its own rounding error through linear steps.
#pragma once

#include "probes.hpp"

namespace riccatix {
namespace {

#if RX_HAS_PACKS && RX_VECTOR_BYTES == 32

// The class below, in one vector: the two probes, the value and the size. It gives the same bits.
class Tracked {
 public:
  Tracked() = default;
  RX_INLINE Tracked(Real value, Real size) : parts_{0, 0, value.high, size.high} {}

  RX_INLINE Real value() const { return parts_[2]; }
  RX_INLINE Real size() const { return parts_[3]; }
  RX_INLINE Real probe(int i) const { return parts_[i]; }
  RX_INLINE Real mean_of_probes() const { return 0.5 * (parts_[0] + parts_[1]); }

  friend RX_INLINE Tracked operator*(Real factor, Tracked a) {
    return Tracked(with_positive_size(spread(factor)) * a.parts_);
  }
  friend RX_INLINE Tracked multiply_add(Real factor, Tracked a, Tracked b) {
    return Tracked(multiply_add(with_positive_size(spread(factor)), a.parts_, b.parts_));
  }
  RX_INLINE void add_squares_to(Tracked& sum) const {
    sum.parts_ = multiply_add(parts_, parts_, sum.parts_);
  }

  RX_INLINE Tracked with_value(Real value, Mask chosen) const {
    const Pack fresh = Tracked(value, magnitude(value)).parts_;
    return any(chosen) ? Tracked(_mm256_blend_pd(parts_, fresh, kValueAndSize)) : *this;
  }
  RX_INLINE Tracked with_error(Real factor, const VectorProbes& error) const {
    const Pack moved = multiply_add(spread(factor), Pack(error.packs[0]), parts_);
    return Tracked(_mm256_blend_pd(moved, parts_, kValueAndSize));
  }
  RX_INLINE Tracked rounded(int place, int index) const {
    const Pack sizes_and_values = _mm256_permute4x64_pd(parts_, _MM_SHUFFLE(2, 2, 3, 3));
    const Pack noise = VectorProbes::noise(place, index).packs[0];
    const Pack moved = multiply_add(sizes_and_values, noise, parts_);
    return Tracked(_mm256_blend_pd(moved, with_positive_size(sizes_and_values), kValueAndSize));
  }

 private:
  static constexpr int kValueAndSize = 0b1100;

  RX_INLINE explicit Tracked(Pack parts) : parts_(parts) {}
  RX_INLINE static Pack with_positive_size(Pack parts) {
    return _mm256_andnot_pd(Pack{0, 0, 0, -0.0}, parts);
  }

  // Like a matrix, it is aligned only to a double.
  typedef double LoosePack __attribute__((vector_size(sizeof(Pack)), aligned(sizeof(double))));
  LoosePack parts_;
};

#else

class Tracked {
 public:
  Tracked() = default;
  // `size` is the sum of the magnitudes of the value's terms.
  RX_INLINE Tracked(Real value, Real size, VectorProbes probes = VectorProbes::zero())
      : value_(value), size_(size), probes_(probes) {}

  RX_INLINE Real value() const { return value_; }
  RX_INLINE Real size() const { return size_; }
  RX_INLINE Real probe(int i) const { return probes_[i]; }
  RX_INLINE Real mean_of_probes() const { return probes_.mean(); }

  friend RX_INLINE Tracked operator*(Real factor, const Tracked& a) {
    return {factor * a.value_, magnitude(factor) * a.size_, factor * a.probes_};
  }
  friend RX_INLINE Tracked multiply_add(Real factor, const Tracked& a, const Tracked& b) {
    return {multiply_add(factor, a.value_, b.value_),
            multiply_add(magnitude(factor), a.size_, b.size_),
            multiply_add(factor, a.probes_, b.probes_)};
  }
  // Adds the square of each part to that part of `sum`.
  RX_INLINE void add_squares_to(Tracked& sum) const {
    sum.value_ = multiply_add(value_, value_, sum.value_);
    sum.size_ = multiply_add(size_, size_, sum.size_);
    probes_.add_squares_to(sum.probes_);
  }

  // For the `chosen` members, another value of one term with the same errors.
  RX_INLINE Tracked with_value(Real value, Mask chosen) const {
    return {select(chosen, value, value_), select(chosen, magnitude(value), size_), probes_};
  }
  RX_INLINE Tracked with_error(Real factor, const VectorProbes& error) const {
    return {value_, size_, multiply_add(factor, error, probes_)};
  }
  // Ends a sum: its probes get noise of the size of its terms, and it counts as one term again.
  RX_INLINE Tracked rounded(int place, int index) const {
    const VectorProbes noise = VectorProbes::noise(place, index);
    return {value_, magnitude(value_), multiply_add(size_, noise, probes_)};
  }

 private:
  Real value_, size_;
  VectorProbes probes_;
};

#endif

RX_INLINE Tracked exactly(Real value) { return {value, magnitude(value)}; }

// The sums of the squares of each part, over a vector.
template <class Order>
RX_INLINE Tracked squares_of(const Tracked* vector, Order n) {
  Tracked sum(0, 0);
  each(n, [&](int i) { vector[i].add_squares_to(sum); });
  return sum;
}

}  // namespace
}  // namespace riccatix
