// The check and the refinement. Twin of _numerics/newton.py, which gives the reasons for each rule.
#pragma once

#include "iterations.hpp"
#include "residual.hpp"

namespace riccatix {
namespace {

// `scales` over their largest entry, so that a weighted norm cannot overflow.
template <class L> RX_INLINE void normalize(L* scales, int n) {
  L top{};
  for (int i = 0; i < n; ++i) top = larger(top, scales[i]);
  for (int i = 0; i < n; ++i) scales[i] *= Real<L>(1) / top;
}

// A right side of norm 1 moves X by at most `sensitivity` times X, and E'XE has the norm `size`.
template <class L> struct Certificate {
  L sensitivity, size;
};

// For a stable continuous loop C whose W = -(C'XE + E'XC) is positive definite. The Lyapunov
// equation keeps the order of matrices and turns W into X, so the norm of W^-1 is such a bound.
// Elsewhere the sensitivity is not finite.
template <class L, class... A>
RX_FUNCTION Certificate<L> certify(RX_MATRIX(A) x, RX_MATRIX(A) loop, RX_MATRIX(A) e, Arena<L> arena) {
  const auto n = x.rows;
  const auto y = e ? arena.matrix(n, n) : x, w = arena.matrix(n, n), z = arena.matrix(n, n);
  if (e) product(y, x, e), product(w, e.transposed(), y, kSymmetric);
  const L size = norm(e ? w : x);
  product(z, loop.transposed(), y);
  RX_EACH(i, j, w) w(i, j) = -(z(i, j) + z(j, i));
  clear(z), invert_factor(z, w);
  product(w, z.transposed(), z, kSymmetric | kLowerRight);
  const L sensitivity = norm(w), rounding = Limits<L>::kEps * norm(loop) * (e ? norm(x) * norm(e) : size);
  return {select<L>(sensitivity * rounding <= Real<L>(0.01), sensitivity, not_a_number<L>()), size};
}

template <class L, class N, class M> struct Newton {
  using T = Real<L>;
  static constexpr int kMaxSteps = 100;
  static constexpr T kEps = Limits<L>::kEps, kRootEps = Limits<L>::kRootEps;

  struct Step {
    Mask<L> stable, safe, solves, is_noise;
    L growth, size, next_size, blur;
  };

  const Equation<L, N, M>& eq;
  const bool precise;
  const T goal = precise ? kEps : kRootEps / 8;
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
    const L next_residual = (eq.given_g ? moved * norm(eq.b) : moved) * norm(found.defect);
    const L x_size = norm(x), user_size = weighted_norm(x, units), change_size = norm(change);
    const L cancellation = T(1) + (eq.e ? ratio(norm(eq.e_inverse) * norm(loop), loop_size) : L{});
    L left_over = (smith.truncation + kEps * cancellation * smith.growth) * reduced_size;
    left_over += 32 * kEps * kEps * smith.growth * (eq.e ? x_size * squared_norm(eq.e) : x_size);
    result.size = larger(ratio(change_size, x_size), ratio(weighted_norm(change, units), user_size));
    result.blur = ratio(kEps * cancellation * reduced_size * reach, user_size);
    const L rounding = ratio(left_over * reach, user_size) + (precise ? L{} : result.size);
    result.next_size = ratio(amplification * next_residual * reach, user_size) + rounding;

    L loop_change = moved * norm(eq.reduced_b);
    if (eq.given_g && eq.e) loop_change *= norm(eq.e);
    if (eq.discrete) loop_change *= loop_size + loop_change;
    const L capped_growth = smaller(smith.growth, constant<L>(1 / Limits<L>::kFourthRootEps));
    result.stable = smith.stable & is_finite(moved + x_size);
    result.growth = smith.growth;
    result.safe = amplification * loop_change <= T(0.01);
    result.is_noise = eq.s ? x_size + change_size <= 256 * kEps * kEps * found.terms * smith.lift * capped_growth : nowhere<L>();
    if (eq.discrete || n <= 16) return result;

    // On a large loop that is far from normal, `amplification` is some thousand times too high.
    // A tighter bound costs a tenth of the step that it saves.
    const Mask<L> doubted = running & result.stable & (result.size < T(0.01)) & !(result.safe & (result.next_size <= goal));
    if (!any(doubted)) return result;
    const Certificate<L> bound = certify(old_x, loop, eq.e, arena);
    const L next_size = bound.sensitivity * (next_residual + kEps * loop_size * reduced_size) + rounding;
    result.next_size = select<L>(doubted, smaller(next_size, result.next_size), result.next_size);
    result.safe |= doubted & (bound.sensitivity * bound.size * loop_change <= T(0.01));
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
      const Mask<L> confirmed = (made.growth * kRootEps < T(0.1)) | (old_error <= 4 * goal);
      const Mask<L> settled = steady & confirmed & (made.size <= 2 * goal);
      const Mask<L> finished = running & (predicted | vanishes | settled | (stalls >= T(2)));
      L error = select<L>(stalled, larger(made.size, old_error), made.size);
      error = select<L>(vanishes, L{}, select<L>(predicted, made.next_size, error));
      clear_where(vanishes, x);

      const Mask<L> slid = (made.growth > T(2) * first_growth) & (made.solves | (old_error <= kRootEps));
      const L unfinished = select<L>(slid, constant<L>(kMarginal), constant<L>(kNotConverged));
      const L blurred = select<L>(vanishes, L{}, larger(made.blur, error));
      const L accuracy = select<L>(blurred <= kRootEps, constant<L>(kOk), constant<L>(kInaccurate));
      status = select<L>(running, select<L>(finished, accuracy, unfinished), status);
      kept_error = select<L>(running, select<L>(finished, blurred, T(2) * old_error) + kEps / 2, kept_error);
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
