// The residual of an X and a gain. Twin of _numerics/residual.py.
#pragma once

#include "equation.hpp"

namespace riccatix {
namespace {

template <class L, class N, class M> struct Evaluation {
  Matrix<L, N, N> residual;
  Matrix<L, M, N> defect;
  Matrix<L, M, M> weight;
  // The sum of the terms' norms, each taken with the weights on both sides.
  L terms;

  RX_INLINE Evaluation(N n, M m, Arena<L>& arena)
      : residual(arena.matrix(n, n)), defect(arena.matrix(m, n)), weight(arena.matrix(m, m)), terms{} {}

  // In twice the working precision if the gain has a low part. Null weights are ones.
  RX_FUNCTION void compute(const Equation<L, N, M>& eq, Matrix<L, N, N> x, Twofold<Matrix<L, M, N>> k, const L* weights,
                           Arena<L> arena) {
    const N n = eq.n;
    const M m = eq.m;
    const bool precise = bool(k.low);
    const auto widen = [&](auto high) {
      return Twofold<decltype(high)>{high, precise ? arena.matrix(high.rows, high.columns) : high.absent()};
    };
    const auto fresh = [&](auto rows, auto columns) { return widen(arena.matrix(rows, columns)); };
    const auto assign = [](auto to, auto from) {
      copy(to.high, from.high);
      if (to.low) from.low ? copy(to.low, from.low) : clear(to.low);
    };
    const auto first = fresh(n, n), quadratic = fresh(n, n), scratch = fresh(n, n);
    const auto target = fresh(m, n), spare = fresh(m, n), d = widen(defect);
    const auto w = widen(weight);

    auto second = exactly(x), y = exactly(x);
    if (eq.e) product(y = scratch, exactly(x), exactly(eq.e));
    if (eq.discrete && eq.e) product(second = fresh(n, n), exactly(eq.e).transposed(), y, kSymmetric);
    if (eq.discrete) product(y = scratch, exactly(x), exactly(eq.a));
    product(first, exactly(eq.a).transposed(), y, eq.discrete ? kSymmetric : kAssign);

    assign(w, exactly(eq.r));
    if (eq.discrete) {
      if (eq.given_g) assign(spare, exactly(x));
      else product(spare, exactly(eq.b).transposed(), exactly(x));
      product(w, spare, exactly(eq.b), kAdd);
    }
    if (eq.s) transpose(target.high, eq.s), assign(target, exactly(target.high));
    if (eq.given_g) assign(target, y);
    else product(target, exactly(eq.b).transposed(), y, eq.s ? kAdd : kAssign);
    assign(d, target);
    product(d, eq.discrete ? w : exactly(eq.r), k, kSubtract);

    auto control = k;
    if (eq.given_g) {
      control = spare;
      product(Twofold<Matrix<L, N, N>>{eq.as_square_gain(spare.high), eq.as_square_gain(spare.low)}, exactly(eq.b), k);
    }
    product(quadratic, control.transposed(), target, kSymmetric);
    product(precise ? quadratic.low : quadratic.high, defect.transposed(), control.high, kAdd | kSymmetric);

    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j) {
        L high = first.high(i, j), low{};
        accumulate(high, low, eq.discrete ? -second.high(i, j) : first.high(j, i));
        accumulate(high, low, eq.q(i, j));
        accumulate(high, low, -quadratic.high(i, j));
        if (precise) low += first.low(i, j) - quadratic.low(i, j);
        if (precise && !eq.discrete) low += first.low(j, i);
        if (second.low) low -= second.low(i, j);
        residual(i, j) = residual(j, i) = high + low;
      }
    const auto size = [&](Matrix<L, N, N> term) { return weights ? weighted_norm(term, weights) : norm(term); };
    const L first_size = size(first.high);
    terms = size(eq.q) + first_size + (eq.discrete ? size(second.high) : first_size) + size(quadratic.high);
  }
};

}  // namespace
}  // namespace riccatix
