// Doubling and the squared Smith iteration. Twin of _numerics/doubling.py and lyapunov.py.
// A lane that is done has its A set to zero, which freezes it while the others go on.
#pragma once

#include "equation.hpp"

namespace riccatix {
namespace {

template <class L> constexpr int kMaxSquarings = Limits<L>::kFraction - 4;

// Lets a group of lanes drop a few slow members, to be solved later beside their like.
template <class L> struct Patience {
  bool endless;
  Mask<L> deferred = nowhere<L>();

  // `waited` counts the steps for which only a few lanes have been running.
  RX_INLINE bool gives_up(Mask<L> running, int& waited, int limit) {
    if (endless || count<L>(running) > (Lane<L>::kWidth + 3) / 4 || ++waited <= limit) return false;
    deferred |= running;
    return true;
  }
};

template <class L> struct SmithResult {
  Mask<L> stable;
  L growth, lift, truncation;
};

// Solves C'X + XC + right = 0, or C'XC - X + right = 0. `loop` is destroyed and `x` is `right` on entry.
template <class L, class... A>
RX_FUNCTION SmithResult<L> solve_lyapunov(RX_MATRIX(A) x, RX_MATRIX(A) loop, bool discrete, L shift, L tolerance,
                                          Mask<L> running, Patience<L>& patience, Arena<L> arena) {
  constexpr Real<L> eps = Limits<L>::kEps;
  auto power = loop, spare = arena.matrix(x.rows, x.columns);
  SmithResult<L> result{nowhere<L>(), constant<L>(1), constant<L>(1), L{}};
  if (!discrete) {
    add_to_diagonal(power, -shift), invert(power, arena);
    result.lift = (shift + shift) * squared_stretch(power, squared_norm(power), power);
    product(spare, x, power);
    multiply(power, shift + shift);
    product(x, power.transposed(), spare, kSymmetric);
    add_to_diagonal(power, constant<L>(1));
  }
  clear_where(!running, power);
  L size = squared_norm(power);
  Real<L> length = 1;
  for (int step = 0, waited = 0; step < kMaxSquarings<L>; ++step) {
    product(spare, x, power);
    product(x, power.transposed(), spare, kAdd | kSymmetric);
    result.growth += length * size, length *= 2;

    // The next power is at most the square of this one, which often saves forming it.
    const auto finish = [&](L next_size) {
      Mask<L> stable = running & (next_size <= Real<L>(1e-3));
      if (any(stable)) stable &= (next_size <= eps) | (next_size * norm(x) <= tolerance);
      result.stable |= stable;
      result.truncation = select<L>(running, next_size, result.truncation);
      return stable;
    };
    Mask<L> done = finish(size * size);
    if (!any(running &= !done)) break;
    product(spare, power, power);
    const auto squared = spare;
    spare = power, power = squared;
    size = squared_norm(power);
    done |= finish(size) | (running & !(root(size) * (length * 16 * eps) < Real<L>(1)));
    running &= !done;
    if (!any(running) || patience.gives_up(running, waited, 6)) break;
    clear_where(done, power);
    size = select<L>(done, L{}, size);
  }
  return result;
}

template <int N> RX_INLINE Fixed<2 * N> twice(Fixed<N>) { return {}; }
RX_INLINE int twice(int n) { return 2 * n; }

// Off the geometric mean, which is an eigenvalue of A in the simplest equations.
constexpr double kShiftFactor = 1.13;

// Turns A, G and Q into the discrete-time equation with the same solution. Returns the shift.
template <class L, class... A> RX_FUNCTION L cayley(RX_MATRIX(A) a, RX_MATRIX(A) g, RX_MATRIX(A) q, Arena<L> arena) {
  const auto n = a.rows;
  Arena<L> scratch = arena;
  const auto hamiltonian = scratch.matrix(twice(n), twice(n));
  RX_EACH(i, j, a) {
    hamiltonian(i, j) = a(i, j), hamiltonian(i, n + j) = g(i, j);
    hamiltonian(n + i, j) = q(i, j), hamiltonian(n + i, n + j) = -a(j, i);
  }
  const L shift = invert<true>(hamiltonian, scratch) * Real<L>(kShiftFactor);

  const auto w = arena.matrix(n, n), q_resolved = arena.matrix(n, n), g_weighted = arena.matrix(n, n);
  add_to_diagonal(a, -shift);
  transpose(w, a), invert(a, arena);
  product(q_resolved, q, a);
  product(w, q_resolved, g, kAdd);
  invert(w, arena), multiply(w, shift + shift);
  product(g_weighted, g, w);
  product(g, a, g_weighted, kSymmetric);
  product(q, w, q_resolved, kSymmetric);
  transpose(a, w), add_to_diagonal(a, constant<L>(1));
  return shift;
}

// H tends to X as A tends to zero. Returns where it did.
template <class L, class... A>
RX_FUNCTION Mask<L> doubling(RX_MATRIX(A) a, RX_MATRIX(A) g, RX_MATRIX(A) h, Mask<L> running, Patience<L>& patience, Arena<L> arena) {
  const auto n = a.rows;
  auto w = arena.matrix(n, n);
  const auto advanced = arena.matrix(n, n), spare = arena.matrix(n, n);
  Mask<L> settled = nowhere<L>();
  clear_where(!running, a);
  for (int step = 0, waited = 0; step < kMaxSquarings<L>; ++step) {
    // This is the transpose of W = I + GH, so that W^-1 is accurate as a left factor.
    product(w, h, g), add_to_diagonal(w, constant<L>(1)), invert(w, arena);
    product(advanced, w.transposed(), a);
    product(spare, w.transposed(), g, kSymmetric);
    product(w, h, advanced);
    product(h, a.transposed(), w, kAdd | kSymmetric);
    product(w, a, advanced);

    const L size = squared_norm(w);
    const Mask<L> small = running & (size <= Limits<L>::kSettled), done = small | (running & !is_finite(size));
    settled |= small, running &= !done;
    if (!any(running) || patience.gives_up(running, waited, 3)) break;

    product_with_transpose(advanced, spare, a, kAssign, arena);
    product(g, a, advanced, kAdd | kSymmetric);
    const auto next = w;
    w = a, a = next;
    clear_where(done, a), clear_where(done, g);
  }
  return settled;
}

// Doubling for a positive definite Q, at half the cost. It carries K = H^-1, F = AK and N = G + AKA'.
// Returns where K settled without losing too many digits to cancellation, and sets the Cayley shift.
template <class L, class... A>
RX_FUNCTION Mask<L> definite_doubling(RX_MATRIX(A) x, RX_MATRIX(A) a, RX_MATRIX(A) g, RX_MATRIX(A) q, bool discrete, L& shift,
                                      Mask<L> running, Patience<L>& patience, Arena<L> arena) {
  using T = Real<L>;
  const auto order = a.rows;
  const auto k = x, n = arena.matrix(order, order), f = arena.matrix(order, order), z = arena.matrix(order, order);
  const auto d = arena.matrix(order, order), backward = arena.matrix(order, order), forward = d;
  L *first_diagonal = arena.vector(order), *diagonal = arena.vector(order);
  const auto few_digits_lost = [&](RX_MATRIX(A) inverse) {
    L loss{};
    for (int i = 0; i < order; ++i) loss += first_diagonal[i] * inverse(i, i);
    return loss <= Limits<L>::kCancellation * order;
  };

  clear(z), copy(d, q);
  const L q_mean = invert_factor(z, d);
  product(k, z.transposed(), z, kSymmetric | kLowerRight);
  for (int i = 0; i < order; ++i) first_diagonal[i] = k(i, i);
  if (!any(running &= few_digits_lost(q))) return running;
  product_with_transpose(backward, z, a, kLowerLeft, arena), copy(n, g);
  product(f, backward.transposed(), z, kLowerRight);
  product(n, backward.transposed(), backward, kAdd | (discrete ? kTriangle : kSymmetric));
  if (!discrete) {
    // The Hamiltonian's determinant is that of Q times that of N.
    copy(d, n);
    shift = root(q_mean) * root(invert_factor(z, d)) * T(kShiftFactor);
    const L outer = T(0.5) / shift, inner = T(0.5) * shift;
    for (int i = 0; i < order; ++i) {
      for (int j = 0; j <= i; ++j) {
        const L large = outer * n(i, j), small = inner * k(i, j);
        const L even = T(0.5) * (f(i, j) + f(j, i)), odd = T(0.5) * (f(j, i) - f(i, j));
        k(i, j) = (large + small) - even, n(i, j) = (large + small) + even;
        f(i, j) = (large - small) + odd, f(j, i) = (large - small) - odd;
      }
      first_diagonal[i] = k(i, i);
    }
  }

  Mask<L> settled = nowhere<L>();
  clear_where(!running, f);
  for (int step = 0, waited = 0; step < kMaxSquarings<L>; ++step) {
    for (int i = 0; i < order; ++i) {
      for (int j = 0; j <= i; ++j) d(j, i) = k(i, j) + n(i, j);
      diagonal[i] = k(i, i);
    }
    invert_factor(z, d);
    product(forward, z, f, kLowerLeft);
    product(k, forward.transposed(), forward, kSubtract | kTriangle);

    // What remains of the error is about the square of this change.
    L change{};
    Mask<L> sound = running;
    for (int i = 0; i < order; ++i) {
      change += (diagonal[i] - k(i, i)) / k(i, i);
      sound &= k(i, i) * Limits<L>::kCancellation * T(order) > first_diagonal[i];
    }
    const Mask<L> small = change <= Limits<L>::kSmallChange;
    const Mask<L> done = running & (small | !sound);
    settled |= small & sound, running &= !done;
    if (!any(running) || patience.gives_up(running, waited, 3)) break;

    product_with_transpose(backward, z, f, kLowerLeft, arena);
    product(n, backward.transposed(), backward, kSubtract | kTriangle);
    product(f, backward.transposed(), forward);
    clear_where(done, f);
  }
  transpose(d, k), invert_factor(z, d);
  product(x, z.transposed(), z, kSymmetric | kLowerRight);
  return settled & few_digits_lost(x);
}

// A first X and gain, from the equation with `amount` more weight on states and inputs.
// Returns where there is one, and sets the Cayley shift.
template <class L, class N, class M>
RX_FUNCTION Mask<L> first_guess(const Equation<L, N, M>& eq, Matrix<L, N, N> x, Matrix<L, M, N> k, L& shift, Real<L> amount,
                                Patience<L>& patience, Arena<L> arena) {
  const N n = eq.n;
  const M m = eq.m;
  const auto a = arena.matrix(n, n), g = arena.matrix(n, n), q = arena.matrix(n, n);
  const auto r = arena.matrix(m, m), r_inverse = arena.matrix(m, m);
  const auto b_transposed = arena.matrix(m, n), s_transposed = arena.matrix(m, n), wide = arena.matrix(m, n);
  copy(a, eq.reduced_a), copy(q, eq.q), copy(r, eq.r);
  if (amount > 0) {
    const L b_size = largest(eq.reduced_b), reach = eq.given_g ? b_size : b_size * b_size, speed = largest(a);
    const L size = largest(q) + select<L>(reach > L{}, speed * (speed / reach), L{});
    add_to_diagonal(q, amount * select<L>(size > L{}, size, constant<L>(1)));
    if (eq.discrete && !eq.given_g) add_to_diagonal(r, spread<L>(amount));
  }
  copy(r_inverse, r);
  if (eq.given_g) {
    copy(g, eq.as_square(eq.reduced_b));
  } else {
    invert(r_inverse, arena), transpose(b_transposed, eq.reduced_b);
    product(wide, r_inverse, b_transposed);
    product(g, eq.reduced_b, wide, kSymmetric);
  }
  if (eq.s) {
    transpose(s_transposed, eq.s);
    product(wide, r_inverse, s_transposed);
    product(a, eq.reduced_b, wide, kSubtract);
    product(q, eq.s, wide, kSubtract | kSymmetric);
  }
  const Mask<L> wanted = eq.status == Real<L>(kNotConverged);
  Mask<L> settled = nowhere<L>();
  if (amount == 0) settled = definite_doubling(x, a, g, q, eq.discrete, shift, wanted, patience, arena);
  if (const Mask<L> left = wanted & !settled & !patience.deferred; any(left)) {
    if (!eq.discrete) shift = select<L>(left, cayley(a, g, q, arena), shift);
    settled |= doubling(a, g, q, left, patience, arena);
    copy_where(left, x, q);
  }

  // The gain solves W K = H, as in _numerics/residual.py.
  const auto seen = eq.discrete ? b_transposed : wide;
  if (eq.given_g) copy(eq.as_square_gain(seen), x);
  else product(seen, eq.reduced_b.transposed(), x);
  if (eq.discrete) {
    product(wide, seen, eq.reduced_a);
    product(r, seen, eq.reduced_b, kAdd);
    copy(r_inverse, r), invert(r_inverse, arena);
  }
  if (eq.s) RX_EACH_PACK(i, j, wide) wide.pack(i, j) += s_transposed.pack(i, j);
  product(k, r_inverse, wide);
  product(wide, r, k, kSubtract), product(k, r_inverse, wide, kAdd);
  if (eq.given_g && eq.e) copy(a, eq.as_square_gain(k)), product(eq.as_square_gain(k), eq.e_inverse.transposed(), a);
  eq.lift(x, arena);
  return settled;
}

}  // namespace
}  // namespace riccatix
