// Defines dual matrices, which carry a value and its change along one direction. A formula that is
// a template on its matrix type computes its own derivative when it is given these.
// _numerics/dual.py is the same in array code.
#pragma once

#include "inverse.hpp"

namespace riccatix {
namespace {

struct Dual {
  // An absent change is zero.
  Matrix value, change;

  RX_INLINE explicit operator bool() const { return bool(value); }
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

// The functions below overload those for plain matrices. A target must have room for a change.

RX_INLINE void clear(const Dual& matrix) {
  on_parts([](Matrix part) { clear(part); }, matrix);
}

RX_INLINE void symmetrize(const Dual& matrix) {
  on_parts([](Matrix part) { symmetrize(part); }, matrix);
}

RX_INLINE void multiply(const Dual& matrix, Real factor) {
  on_parts([=](Matrix part) { multiply(part, factor); }, matrix);
}

RX_INLINE void add(const Dual& to, const Dual& term) {
  add(to.value, term.value);
  if (term.change) add(to.change, term.change);
}

RX_FUNCTION Dual copy_of(In<Dual> from, Arena& arena) {
  const Dual to = room_like(from, arena);
  copy(to.value, from.value);
  from.change ? copy(to.change, from.change) : clear(to.change);
  return to;
}

RX_FUNCTION void product(In<Dual> c, In<Dual> a, In<Dual> b, int mode = kAssign) {
  const int onto = mode & kSubtract ? mode : mode | kAdd;
  if (a.change) {
    product(c.change, a.change, b.value, mode);
  } else if (mode != onto) {
    clear(c.change);
  }
  if (b.change) product(c.change, a.value, b.change, onto);
  product(c.value, a.value, b.value, mode);
}

RX_INLINE Dual product_of(const Dual& a, const Dual& b, Arena& arena) {
  const Dual c = {arena.matrix(a.value.rows, b.value.columns),
                  arena.matrix(a.value.rows, b.value.columns)};
  product(c, a, b);
  return c;
}

// d(M⁻¹) = -M⁻¹ dM M⁻¹
RX_FUNCTION void invert(In<Dual> matrix, Arena arena) {
  invert(matrix.value, arena);
  product(matrix.change, matrix.value, product_of(matrix.change, matrix.value, arena));
  multiply(matrix.change, -1);
}

}  // namespace
}  // namespace riccatix
