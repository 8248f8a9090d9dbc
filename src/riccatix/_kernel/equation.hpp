// One lane of equations: reading it from a job, and scaling it. Twin of _numerics/scaling.py.
#pragma once

#include "inverse.hpp"
#include "job.hpp"

namespace riccatix {
namespace {

// Reads the members' matrices in place, whatever their strides. Absent means the identity.
template <class L, class... A>
RX_FUNCTION Mask<L> load(RX_MATRIX(A) to, const Job& job, int input, const Index* members) {
  constexpr int width = Lane<L>::kWidth;
  const Operand& from = job.operands[input];
  const char* starts[width];
  for (int lane = 0; lane < width; ++lane) {
    Index rest = members[lane], offset = 0;
    for (int axis = int(job.rank) - 1; axis > 0; --axis) {
      offset += rest % job.shape[axis] * from.batch_strides[axis];
      rest /= job.shape[axis];
    }
    starts[lane] = from.data ? from.data + offset + rest * from.batch_strides[0] : nullptr;
  }
  const auto entry = [&](Index offset) {
    if constexpr (width == 1) {
      return *reinterpret_cast<const L*>(starts[0] + offset);
    } else {
      L value{};
      RX_UNROLL for (int lane = 0; lane < width; ++lane) value[lane] = *reinterpret_cast<const Real<L>*>(starts[lane] + offset);
      return value;
    }
  };
  if (!from.data || from.is_scalar) {
    const L diagonal = from.data ? entry(0) : constant<L>(1);
    clear(to), add_to_diagonal(to, diagonal);
    return is_finite(diagonal);
  }
  const Index row_stride = from.row_stride, column_stride = from.column_stride;
  Mask<L> finite = !nowhere<L>();
  RX_EACH(i, j, to) finite &= is_finite(to(i, j) = entry(i * row_stride + j * column_stride));
  return finite;
}

// Takes the symmetric part, and tells whether more than rounding errors were dropped.
template <class L, class... A> RX_FUNCTION bool symmetrize(RX_MATRIX(A) matrix) {
  L size{}, difference{};
  for (int i = 0; i < matrix.rows; ++i)
    for (int j = 0; j <= i; ++j) {
      const L lower = matrix(i, j) * Real<L>(0.5), upper = matrix(j, i) * Real<L>(0.5);
      size = larger(size, magnitude(lower));
      difference = larger(difference, magnitude(lower - upper));
      matrix(i, j) = matrix(j, i) = lower + upper;
    }
  return any(difference > size * Limits<L>::kAsymmetry);
}

template <class L, class... A> RX_FUNCTION void scale_between(const L* left, RX_MATRIX(A) matrix, const L* right) {
  RX_EACH(i, j, matrix) matrix(i, j) = left[i] * matrix(i, j) * right[j];
}

// The inverse, with pivots that do not depend on the units of the rows.
// Returns where rounding the entries could make the determinant vanish.
template <class L, class... A> RX_FUNCTION Mask<L> checked_inverse(RX_MATRIX(A) inverse, RX_MATRIX(A) matrix, Arena<L> arena) {
  L* rows = arena.vector(matrix.rows);
  for (int i = 0; i < matrix.rows; ++i) {
    L size{};
    for (int j = 0; j < matrix.columns; ++j) size = larger(size, magnitude(matrix(i, j)));
    rows[i] = nearest_power(Real<L>(1) / size);
    for (int j = 0; j < matrix.columns; ++j) inverse(i, j) = rows[i] * matrix(i, j);
  }
  invert(inverse, arena);
  L sensitivity{};
  RX_EACH(i, j, inverse) sensitivity += magnitude((inverse(i, j) *= rows[j]) * matrix(j, i));
  return !(sensitivity * (16 * Limits<L>::kEps) < Real<L>(1));
}

// With G given, `b` holds G, m equals n and `r` is the identity.
template <class L, class N, class M> struct Equation {
  using Square = Matrix<L, N, N>;
  using Tall = Matrix<L, N, M>;
  using Wide = Matrix<L, M, N>;
  using Small = Matrix<L, M, M>;
  static constexpr int kMaxSweeps = 32;

  N n;
  M m;
  bool discrete, given_g;
  Square a, q, e, e_inverse, reduced_a;
  Tall b, s, reduced_b;
  Small r;
  // x = states * x^ and u = inputs * u^, and the rows of E and A are multiplied by `rows`.
  L *rows, *states, *inputs;
  // kNotConverged where the equation is worth solving.
  L status;
  int asymmetric = 0;

  RX_FUNCTION Equation(const Job& job, const Index* members, N n, M m, Arena<L>& arena)
      : n(n), m(m), discrete(job.flags & kDiscrete), given_g(job.flags & kGivenG) {
    const bool has_e = job.operands[kE].data, has_s = job.operands[kS].data;
    a = arena.matrix(n, n), q = arena.matrix(n, n), b = arena.matrix(n, m), r = arena.matrix(m, m);
    e = has_e ? arena.matrix(n, n) : a.absent();
    e_inverse = has_e ? arena.matrix(n, n) : a.absent();
    reduced_a = has_e ? arena.matrix(n, n) : a;
    reduced_b = has_e ? arena.matrix(n, m) : b;
    s = has_s ? arena.matrix(n, m) : b.absent();
    rows = arena.vector(n), states = arena.vector(n), inputs = arena.vector(m);

    Mask<L> finite = load(a, job, kA, members);
    finite &= load(b, job, kB, members), finite &= load(q, job, kQ, members), finite &= load(r, job, kR, members);
    if (job.flags & kLyapunov) clear(b);
    if (e) finite &= load(e, job, kE, members);
    if (s) finite &= load(s, job, kS, members);
    asymmetric = symmetrize(q) << kQ | symmetrize(r) << kR | (given_g && symmetrize(b)) << kB;

    Mask<L> singular = nowhere<L>();
    if (!discrete && !given_g) {
      Arena<L> scratch = arena;
      const Small r_inverse = scratch.matrix(m, m);
      singular = checked_inverse(r_inverse, r, scratch);
    }
    if (e) singular |= checked_inverse(e_inverse, e, arena), reduce(arena);
    status = select<L>(singular, constant<L>(kSingular), constant<L>(kNotConverged));
    status = select<L>(finite, status, constant<L>(kNotFinite));

    for (int i = 0; i < n; ++i) rows[i] = states[i] = constant<L>(1);
    for (int j = 0; j < m; ++j) inputs[j] = constant<L>(1);
    if (job.flags & kScale) choose_inputs(), balance(arena), rescale(arena);
  }

  // The same storage as another shape, for G, whose m is n at run time only.
  RX_INLINE Square as_square(Tall matrix) const { return {matrix.data, n, n, a.row_step, {}}; }
  RX_INLINE Square as_square_gain(Wide matrix) const { return {matrix.data, n, n, a.row_step, {}}; }

  RX_FUNCTION void reduce(Arena<L> arena) {
    product(reduced_a, e_inverse, a);
    product(reduced_b, e_inverse, b);
    if (!given_g) return;
    const Square half = arena.matrix(n, n);
    transpose(half, as_square(reduced_b));
    product(as_square(reduced_b), e_inverse, half, kSymmetric);
  }

  RX_INLINE void choose_inputs() {
    if (given_g) return;
    for (int j = 0; j < m; ++j) {
      L weight = magnitude(r(j, j));
      if (discrete)
        for (int i = 0; i < n; ++i) weight += reduced_b(i, j) * reduced_b(i, j) * magnitude(q(i, i));
      inputs[j] = nearest_power(Real<L>(1) / root(weight));
    }
  }

  // Evens out the rows and columns of an entrywise estimate of the Hamiltonian.
  RX_FUNCTION void balance(Arena<L> arena) {
    const Square a_size = arena.matrix(n, n), g_size = arena.matrix(n, n), q_size = arena.matrix(n, n);
    RX_EACH(i, j, a) a_size(i, j) = magnitude(reduced_a(i, j)), q_size(i, j) = magnitude(q(i, j));
    if (discrete) add_to_diagonal(a_size, constant<L>(1));
    if (given_g) {
      RX_EACH(i, j, a) g_size(i, j) = magnitude(reduced_b(i, j));
    } else {
      const Wide b_size = arena.matrix(m, n), s_size = arena.matrix(m, n);
      RX_EACH(j, i, b_size) b_size(j, i) = magnitude(reduced_b(i, j)) * inputs[j];
      product(g_size, b_size.transposed(), b_size, kSymmetric);
      if (s) {
        RX_EACH(j, i, s_size) s_size(j, i) = magnitude(s(i, j)) * inputs[j];
        product(a_size, b_size.transposed(), s_size, kAdd);
        product(q_size, s_size.transposed(), s_size, kAdd | kSymmetric);
      }
    }
    L *inverse = arena.vector(n), *changes = arena.vector(n);
    L a_total{}, g_total{}, q_total{};
    for (int sweep = 0; sweep <= kMaxSweeps; ++sweep) {
      for (int i = 0; i < n; ++i) inverse[i] = Real<L>(1) / states[i];
      a_total = g_total = q_total = L{};
      Mask<L> moved = nowhere<L>();
      for (int i = 0; i < n; ++i) {
        L a_row{}, g_row{}, a_column{}, q_column{};
        for (int j = 0; j < n; ++j) {
          a_row = multiply_add(a_size(i, j), states[j], a_row);
          g_row = multiply_add(g_size(i, j), inverse[j], g_row);
          a_column = multiply_add(a_size(j, i), inverse[j], a_column);
          q_column = multiply_add(q_size(i, j), states[j], q_column);
        }
        a_total += a_row * inverse[i], g_total += g_row * inverse[i], q_total += q_column * states[i];
        changes[i] = nearest_power(root(root((a_row + g_row) * inverse[i]) / root((a_column + q_column) * states[i])));
        moved |= changes[i] != Real<L>(1);
      }
      if (!any(moved) || sweep == kMaxSweeps) break;
      for (int i = 0; i < n; ++i) states[i] *= changes[i];
    }
    a_total = root(a_total), g_total = root(g_total), q_total = root(q_total);
    const L with_g = select<L>(q_total == L{}, g_total / a_total, root(g_total / q_total));
    const L common = nearest_power(select<L>(g_total == L{}, a_total / q_total, with_g));
    for (int i = 0; i < n; ++i) states[i] *= common;
  }

  RX_FUNCTION void rescale(Arena<L> arena) {
    L *per_state = arena.vector(n), *per_row = arena.vector(n);
    for (int i = 0; i < n; ++i) {
      rows[i] = per_state[i] = Real<L>(1) / states[i];
      if (e) {
        L size{};
        for (int j = 0; j < n; ++j) size = larger(size, magnitude(e(i, j)) * states[j]);
        rows[i] = nearest_power(Real<L>(1) / size);
        per_row[i] = Real<L>(1) / rows[i];
      }
      if (given_g) inputs[i] = rows[i];
    }
    scale_between(rows, a, states), scale_between(rows, b, inputs), scale_between(states, q, states);
    if (!given_g) scale_between(inputs, r, inputs);
    if (s) scale_between(states, s, inputs);
    if (!e) return;
    scale_between(rows, e, states), scale_between(per_state, e_inverse, per_row);
    scale_between(per_state, reduced_a, states), scale_between(per_state, reduced_b, given_g ? per_state : inputs);
  }

  // X from E'XE, in place.
  RX_FUNCTION void lift(Square x, Arena<L> arena) const {
    if (!e) return;
    const Square half = arena.matrix(n, n);
    product(half, x, e_inverse);
    product(x, e_inverse.transposed(), half, kSymmetric);
  }
};

}  // namespace
}  // namespace riccatix
