// The residual, the check and the refinement. Twin of _numerics/residual.py and newton.py,
// which give the reasons for each rule.
#pragma once

#include "iterations.hpp"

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

// `scales` over their largest entry, so that a weighted norm cannot overflow.
template <class L> RX_INLINE void normalize(L* scales, int n) {
  L top{};
  for (int i = 0; i < n; ++i) top = larger(top, scales[i]);
  for (int i = 0; i < n; ++i) scales[i] *= Real<L>(1) / top;
}

template <class L, class N, class M> struct Newton {
  using T = Real<L>;
  static constexpr int kMaxSteps = 100;
  static constexpr T kEps = Limits<L>::kEps, kRootEps = Limits<L>::kRootEps;

  struct Step {
    Mask<L> stable, safe, solves, is_noise;
    L growth, size, next_size;
  };

  const Equation<L, N, M>& eq;
  const bool precise;
  Patience<L>& patience;
  Matrix<L, N, N> x, kept_x;
  Matrix<L, M, N> k, k_low, kept_k;
  L* units;
  L shift{}, reach{}, status{}, kept_error{};

  RX_INLINE Newton(const Equation<L, N, M>& eq, bool precise, Patience<L>& patience, Arena<L>& arena)
      : eq(eq), precise(precise), patience(patience), x(arena.matrix(eq.n, eq.n)), kept_x(arena.matrix(eq.n, eq.n)),
        k(arena.matrix(eq.m, eq.n)), k_low(arena.matrix(eq.m, eq.n)), kept_k(arena.matrix(eq.m, eq.n)),
        units(arena.vector(eq.n)) {}

  // Moves x and k by one step. Their old values go to old_x and old_k.
  RX_FUNCTION Step step(Matrix<L, N, N> old_x, Matrix<L, M, N> old_k, Mask<L> running, Arena<L> arena) {
    const N n = eq.n;
    const M m = eq.m;
    Evaluation<L, N, M> found(n, m, arena);
    found.compute(eq, x, {k, precise ? k_low : k.absent()}, nullptr, arena);
    Step result;
    result.solves = norm(found.residual) <= T(1e3) * kEps * found.terms;

    const auto loop = arena.matrix(n, n), reduced_loop = arena.matrix(n, n), change = found.residual;
    copy(loop, eq.a), product(loop, eq.b, k, kSubtract);
    eq.e ? product(reduced_loop, eq.e_inverse, loop) : copy(reduced_loop, loop);
    const L loop_size = norm(reduced_loop), tolerance = kEps / 8 * weighted_norm(x, units) / reach;
    const auto smith = solve_lyapunov(change, reduced_loop, eq.discrete, shift, tolerance, running, patience, arena);
    const L reduced_size = norm(change);
    eq.lift(change, arena);

    const auto seen = arena.matrix(m, n), gain_change = arena.matrix(m, n);
    if (eq.given_g) copy(seen, change);
    else product(seen, eq.b.transposed(), change);
    if (eq.discrete) product(found.weight, seen, eq.b, kAdd);
    if (eq.discrete || eq.e) product(found.defect, seen, eq.discrete ? loop : eq.e, kAdd);
    else RX_EACH_PACK(i, j, seen) found.defect.pack(i, j) += seen.pack(i, j);
    invert(found.weight, arena);
    product(gain_change, found.weight, found.defect);

    copy(old_x, x), copy(old_k, k);
    RX_EACH_PACK(i, j, x) x.pack(i, j) += change.pack(i, j);
    RX_EACH(i, j, k) {
      const L total = k_low(i, j) + gain_change(i, j);
      k_low(i, j) = L{};
      accumulate(k(i, j), k_low(i, j), total);
    }

    const L amplification = smith.growth * smith.lift, moved = norm(gain_change);
    const L pushed = eq.given_g ? moved * norm(eq.b) : moved;
    L left_over = amplification * pushed * norm(found.defect) + (smith.truncation + kEps * smith.growth) * reduced_size;
    const L x_size = norm(x), user_size = weighted_norm(x, units), change_size = norm(change);
    left_over += 32 * kEps * kEps * smith.growth * (eq.e ? x_size * squared_norm(eq.e) : x_size);
    result.size = larger(ratio(change_size, x_size), ratio(weighted_norm(change, units), user_size));
    result.next_size = ratio(left_over * reach, user_size) + (precise ? L{} : result.size);

    L loop_change = moved * norm(eq.reduced_b);
    if (eq.given_g && eq.e) loop_change *= norm(eq.e);
    if (eq.discrete) loop_change *= loop_size + loop_change;
    const L capped_growth = smaller(smith.growth, constant<L>(1 / Limits<L>::kFourthRootEps));
    result.stable = smith.stable & is_finite(moved + x_size);
    result.growth = smith.growth;
    result.safe = amplification * loop_change <= T(0.01);
    result.is_noise = eq.s ? x_size + change_size <= 256 * kEps * kEps * found.terms * smith.lift * capped_growth : nowhere<L>();
    return result;
  }

  // From a first x and k to kept_x, kept_k, kept_error and status.
  RX_FUNCTION void refine(Mask<L> running, Arena<L> arena) {
    const auto old_x = arena.matrix(eq.n, eq.n);
    const auto old_k = arena.matrix(eq.m, eq.n);
    for (int i = 0; i < eq.n; ++i) units[i] = eq.rows[i];
    normalize(units, eq.n);
    const auto to_user = [&](int i, int j) { return eq.e_inverse(i, j) * units[j]; };
    reach = eq.e ? squared_stretch(eq.e, sum_of_squares(eq.e, to_user), to_user) : constant<L>(1);
    clear(k_low);
    status = eq.status;

    const T goal = precise ? kEps : kRootEps / 8;
    L old_error = constant<L>(Limits<L>::kLargest), growth{}, first_growth{}, stalls{};
    for (int count = 0, waited = 0; count < kMaxSteps && any(running); ++count) {
      if (count > 0 && patience.gives_up(running, waited, 0)) break;
      const Step made = step(old_x, old_k, running, arena);
      running &= made.stable;

      const Mask<L> steady = made.growth < T(1.2) * growth, small = made.size < T(0.01);
      const Mask<L> stalled = steady & small & (made.size > T(0.9) * old_error);
      if (count == 0) first_growth = made.growth;
      stalls += select<L>(stalled, constant<L>(1), L{});

      const Mask<L> predicted = made.safe & (made.next_size <= goal), vanishes = steady & made.is_noise & !small;
      const Mask<L> finished = running & (predicted | vanishes | (steady & (made.size <= 2 * goal)) | (stalls >= T(2)));
      L error = select<L>(stalled, larger(made.size, old_error), made.size);
      error = select<L>(vanishes, L{}, select<L>(predicted, made.next_size, error));
      clear_where(vanishes, x);

      const Mask<L> slid = (made.growth > T(2) * first_growth) & (made.solves | (old_error <= kRootEps));
      const L unfinished = select<L>(slid, constant<L>(kMarginal), constant<L>(kNotConverged));
      const L accuracy = select<L>(error <= kRootEps, constant<L>(kOk), constant<L>(kInaccurate));
      status = select<L>(running, select<L>(finished, accuracy, unfinished), status);
      kept_error = select<L>(running, select<L>(finished, error, T(2) * old_error) + kEps / 2, kept_error);
      running &= !finished;
      copy_where(finished, kept_x, x), copy_where(finished, kept_k, k);
      copy_where(running, kept_x, old_x), copy_where(running, kept_k, old_k);
      old_error = error, growth = made.growth;
    }
  }

  // The relative residual of the result, in the user's units.
  RX_FUNCTION L relative_residual(Arena<L> arena) {
    Evaluation<L, N, M> found(eq.n, eq.m, arena);
    L* weights = arena.vector(eq.n);
    for (int i = 0; i < eq.n; ++i) weights[i] = Real<L>(1) / eq.states[i];
    normalize(weights, eq.n);
    found.compute(eq, kept_x, exactly(kept_k), weights, arena);
    return ratio(weighted_norm(found.residual, weights), found.terms);
  }
};

}  // namespace
}  // namespace riccatix
