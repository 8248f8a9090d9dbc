// Matrices that carry their change along one direction. Twin of _numerics/dual.py.
// A formula that is a template on its matrices gives its own tangent when it gets these.
#pragma once

#include "product.hpp"

namespace riccatix {
namespace {

struct Dual {
  Matrix value, change;

  RX_INLINE Dual transposed() const { return {value.transposed(), change.transposed()}; }
};

RX_INLINE Matrix value_part(const Matrix& matrix) { return matrix; }
RX_INLINE Matrix value_part(const Dual& dual) { return dual.value; }

// Calls a linear function on plain matrices, or on the values and then on the changes.
template <class Linear, class... Others>
RX_INLINE void on_parts(Linear linear, const Matrix& first, const Others&... others) {
  linear(first, others...);
}

template <class Linear, class... Others>
RX_INLINE void on_parts(Linear linear, const Dual& first, const Others&... others) {
  linear(first.value, others.value...);
  linear(first.change, others.change...);
}

RX_INLINE Matrix room_like(const Matrix& shape, Arena& arena) { return arena.like(shape); }

RX_INLINE Dual room_like(const Dual& shape, Arena& arena) {
  return {arena.like(shape.value), arena.like(shape.value)};
}

// The mode assigns or adds.
RX_FUNCTION void product(In<Dual> c, In<Dual> a, In<Dual> b, int mode = kAssign) {
  product(c.change, a.change, b.value, mode);
  product(c.change, a.value, b.change, mode | kAdd);
  product(c.value, a.value, b.value, mode);
}

}  // namespace
}  // namespace riccatix
