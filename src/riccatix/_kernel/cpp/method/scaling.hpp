// Scales an equation by powers of two, which rounds nothing. _numerics/scaling.py is the same in
// array code.
#pragma once

#include "equation.hpp"

namespace riccatix {
namespace {

// Scales that bring the diagonal of R, or of R + B'QB in discrete time, near 1.
RX_INLINE void choose_input_scales(const Equation& eq) {
  for (int j = 0; j < eq.m; ++j) {
    Real weight = magnitude(eq.r(j, j));
    for (int i = 0; eq.discrete && i < eq.n; ++i) {
      weight += square(eq.reduced_b(i, j)) * magnitude(eq.q(i, i));
    }
    eq.inputs[j] = nearest_power(1 / root(weight));
  }
}

// The sizes of the Hamiltonian's entries, estimated without inverting R, which may be singular.
RX_INLINE Hamiltonian entry_sizes(const Equation& eq, Arena& arena) {
  const Matrix g = eq.given_g ? magnitudes(eq.reduced_b, arena) : arena.like(eq.a);
  const Hamiltonian sizes{magnitudes(eq.reduced_a, arena), g, magnitudes(eq.q, arena)};
  // A finely sampled plant is near the identity, and its dynamics are in the rest.
  for (int i = 0; eq.discrete && i < eq.n; ++i) sizes.a(i, i) = magnitude(sizes.a(i, i) - 1);
  if (eq.given_g) return sizes;

  Arena scratch = arena;
  const auto scaled_size = [&](Matrix tall) {
    const Matrix wide = scratch.matrix(eq.m, eq.n);
    RX_EACH(j, i, wide) wide(j, i) = magnitude(tall(i, j)) * eq.inputs[j];
    return wide;
  };
  const Matrix b = scaled_size(eq.reduced_b);
  product(sizes.g, b.transposed(), b, kSymmetric);
  if (eq.s) {
    const Matrix s = scaled_size(eq.s);
    product(sizes.a, b.transposed(), s, kAdd);
    product(sizes.q, s.transposed(), s, kAdd | kSymmetric);
  }
  return sizes;
}

// State scales that even out the rows and columns of the Hamiltonian [A G; Q -A'].
RX_FUNCTION void choose_state_scales(const Equation& eq, Arena arena) {
  const int n = eq.n;
  const Hamiltonian sizes = entry_sizes(eq, arena);
  const Matrix states = eq.states;
  const Matrix inverse = arena.vector(n);
  const Matrix changes = arena.vector(n);
  fill(inverse, 1);
  Real a_total = 0;
  Real g_total = 0;
  Real q_total = 0;
  for (int sweep = 0; sweep <= kMaxSweeps; ++sweep) {
    a_total = g_total = q_total = 0;
    Mask moved = nowhere();
    for (int i = 0; i < n; ++i) {
      Real a_row = 0;
      Real g_row = 0;
      Real a_column = 0;
      Real q_column = 0;
      for (int j = 0; j < n; ++j) {
        a_row = multiply_add(sizes.a(i, j), states[j], a_row);
        g_row = multiply_add(sizes.g(i, j), inverse[j], g_row);
        a_column = multiply_add(sizes.a(j, i), inverse[j], a_column);
        q_column = multiply_add(sizes.q(i, j), states[j], q_column);
      }
      a_total += a_row * inverse[i];
      g_total += g_row * inverse[i];
      q_total += q_column * states[i];
      // A fourth root, not a square root, because all the states move at once.
      changes[i] =
          fourth_root_power((a_row + g_row) * inverse[i], (a_column + q_column) * states[i]);
      moved |= !(changes[i] == 1);
    }
    if (!any(moved) || sweep == kMaxSweeps) break;
    for (int i = 0; i < n; ++i) {
      states[i] *= changes[i];
      inverse[i] = inverse_of_power(states[i]);
    }
  }

  // Where A outweighs both Q and G, the sweeps leave those two unequal, so they are evened out
  // here.
  const Real a_size = root(a_total);
  const Real g_size = root(g_total);
  const Real q_size = root(q_total);
  const Real with_g = select(q_size == 0, g_size / a_size, root(g_size / q_size));
  multiply(states, nearest_power(select(g_size == 0, a_size / q_size, with_g)));
}

// The scales on both sides of a matrix of the equation, or of its change.
struct Sides {
  Matrix left, right;
};

RX_INLINE Sides sides_of(const Equation& eq, int slot) {
  switch (slot) {
    case kB:
    case kG:
      return {eq.rows, eq.inputs};
    case kQ:
      return {eq.states, eq.states};
    case kR:
      return {eq.inputs, eq.inputs};
    case kS:
      return {eq.states, eq.inputs};
    default:
      return {eq.rows, eq.states};
  }
}

RX_FUNCTION void scale_as(const Equation& eq, int slot, In<Matrix> matrix) {
  const Sides sides = sides_of(eq, slot);
  scale_between(sides.left, matrix, sides.right);
}

// Chooses the scales of the rows, and multiplies the matrices by all the scales.
RX_FUNCTION void apply_scales(const Equation& eq, Arena scratch) {
  const Matrix per_state = inverses_of_powers(eq.states, scratch);
  copy(eq.rows, per_state);
  for (int i = 0; eq.e && i < eq.n; ++i) {
    Real size = 0;
    for (int j = 0; j < eq.n; ++j) size = larger(size, magnitude(eq.e(i, j)) * eq.states[j]);
    eq.rows[i] = nearest_power(1 / size);
  }

  scale_as(eq, kA, eq.a);
  scale_as(eq, kB, eq.b);
  scale_as(eq, kB, eq.b_low);
  scale_as(eq, kQ, eq.q);
  scale_as(eq, kS, eq.s);
  if (!eq.given_g) scale_as(eq, kR, eq.r);
  if (!eq.e) return;
  scale_as(eq, kE, eq.e);
  scale_between(per_state, eq.e_inverse, inverses_of_powers(eq.rows, scratch));
  scale_between(per_state, eq.reduced_a, eq.states);
  scale_between(per_state, eq.reduced_b, eq.given_g ? per_state : eq.inputs);
}

RX_INLINE void start_scales(Equation& eq, Arena& arena) {
  eq.states = arena.vector(eq.n);
  eq.rows = arena.vector(eq.n);
  eq.inputs = eq.given_g ? eq.rows : arena.vector(eq.m);
  fill(eq.states, 1);
  fill(eq.rows, 1);
  fill(eq.inputs, 1);
}

// Scales a reduced equation into good units. If `enabled` is false, all scales are 1.
RX_FUNCTION void scale(Equation& eq, bool enabled, Arena& arena) {
  start_scales(eq, arena);
  if (!enabled) return;
  if (!eq.given_g) choose_input_scales(eq);
  choose_state_scales(eq, arena);
  apply_scales(eq, arena);
}

// X = rows X^ rows and K = inputs K^ / states. Either may be absent.
RX_FUNCTION void to_user_units(const Equation& eq, Matrix x, Matrix k, Arena arena) {
  scale_between(eq.rows, x, eq.rows);
  scale_between(eq.inputs, k, inverses_of_powers(eq.states, arena));
}

RX_FUNCTION void to_scaled_units(const Equation& eq, Matrix x, Matrix k, Arena arena) {
  const Matrix per_row = inverses_of_powers(eq.rows, arena);
  scale_between(per_row, x, per_row);
  scale_between(inverses_of_powers(eq.inputs, arena), k, eq.states);
}

// Returns the members in which the diagonal of E'XE is uneven. If there are any, `states` gets the
// scales that even it out, and ones for the other members. In those units the closed loop is
// nearest to normal.
RX_FUNCTION Mask find_even_scales(In<Matrix> states, const Equation& eq, In<Matrix> x, Mask wanted,
                                  Arena arena) {
  const Matrix reduced = eq.e ? copy_of(x, arena) : x;
  if (eq.e) apply_congruence(reduced, eq.e, arena, eq.symmetry());
  Real most = 0;
  Real least = kLargest;
  for (int i = 0; i < eq.n; ++i) {
    const Real size = magnitude(reduced(i, i));
    most = larger(size, most);
    least = select(size > 0, smaller(size, least), least);
  }
  wanted &= most > kUnevenDiagonal * least;
  for (int i = 0; i < eq.n && any(wanted); ++i) {
    states[i] = select(wanted, nearest_power(root(most / magnitude(reduced(i, i)))), 1);
  }
  return wanted;
}

// Rescales the states so that the diagonal of E'XE is even, which lowers the error bounds. X and K
// are converted too. Returns the members that were rescaled.
RX_FUNCTION Mask even_out(const Equation& eq, In<Matrix> x, In<Matrix> k, Mask wanted,
                          Arena arena) {
  const Matrix states = arena.vector(eq.n);
  wanted = find_even_scales(states, eq, x, wanted, arena);
  if (!any(wanted)) return wanted;
  Equation step = eq;
  start_scales(step, arena);
  step.states = states;
  apply_scales(step, arena);
  to_scaled_units(step, x, k, arena);
  for (int i = 0; i < eq.n; ++i) {
    eq.states[i] *= step.states[i];
    eq.rows[i] *= step.rows[i];
  }
  return wanted;
}

// The scales over their largest, so that a norm weighted by them cannot overflow.
RX_INLINE Matrix as_weights(const Matrix& scales, Arena& arena) {
  const Matrix weights = copy_of(scales, arena);
  multiply(weights, inverse_of_power(largest(scales)));
  return weights;
}

}  // namespace
}  // namespace riccatix
