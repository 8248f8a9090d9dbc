// Solves Lyapunov and Stein equations by the squared iteration of Smith (1968),
// doi:10.1137/0116017. _numerics/smith.py is the same in array code. The estimates that it returns
// are bound 1 of docs/method.md.
//
// A member that is done gets no more terms, so it stays unchanged while the others go on.
#pragma once

#include "shift.hpp"

namespace riccatix {
namespace {

// The cap on squarings or doublings, for a significand of 52 bits.
constexpr int kMaxSquarings = 52 - kSpareSquarings + (kIsExtended ? kExtendedSquarings : 0);

// However loose the tolerance, a series leaves out at most kDecayed of its sum, or this share if
// only its norm matters. The rest lies along the fastest modes, where a gain can magnify it.
constexpr double kLooseTruncation = 0.1;

struct Smith {
  // Whether the powers of the closed loop were seen to decay, which proves it stable.
  Mask stable = nowhere();
  // An estimate from above of the norm of the Stein equation's solution operator.
  Real growth = 1;
  // The norm of the step from the given equation to the Stein equation.
  Real transform_norm = 1;
  // A bound on the part of the series that was left out, relative to X.
  Real truncation = 0;
  // How many terms of the series were summed.
  Real length = 1;
  // The largest squared norm of a power. Squaring it leaves errors of eps times that.
  Real peak = 1;

  RX_INLINE Real amplification() const { return growth * transform_norm; }
};

// The powers P, P², P⁴ and so on of a loop C, or in continuous time of its Cayley transform.
// The first few are kept for the next right side, as far as there is room.
struct Powers {
  // P, followed by the room for the others, and their squared norms.
  Matrix first, sizes;
  // M = (C - sI)⁻¹, in continuous time.
  Matrix resolvent;
  int count = 1;

  Powers() = default;

  // It overwrites `loop`. If `room` is above 1, `loop` must be the last matrix that `arena` gave.
  RX_FUNCTION Powers(Matrix loop, bool discrete, Real shift, int room, Mask running, Arena& arena)
      : first(loop) {
    for (int i = 1; i < room; ++i) arena.like(loop);
    sizes = arena.vector(room + 1).block(0, 0, 1, room);
    sizes[room] = shift;
    if (!discrete) {
      // P = I + 2sM
      resolvent = copy_of(loop, arena);
      add_to_diagonal(resolvent, -shift);
      invert(resolvent, arena);
      RX_EACH_PACK(i, j, first) first.pack(i, j) = resolvent.pack(i, j) * spread(2 * shift);
      add_to_diagonal(first, 1);
    }
    fill_where(!running, first, 0);
    sizes[0] = squared_norm(first);
  }

  // The Cayley shift. It is stored after the sizes, because a GPU's stack is small.
  RX_INLINE Real shift() const { return sizes[sizes.columns]; }

  RX_INLINE Matrix operator[](int i) const {
    return first.block(i * first.rows, 0, first.rows, first.rows);
  }
};

// Solves C'X + XC + right = 0, or C'XC - X + right = 0, until the tail of the series is below
// `tolerance`. `x` holds `right` on entry. Without an `x` it only tells whether C is stable.
RX_FUNCTION Smith solve_by_smith(In<Matrix> x, int symmetry, Powers& powers, Real tolerance,
                                 Mask running, Arena arena, int most_steps = kMaxSquarings,
                                 bool is_loose = false) {
  Matrix power = powers.first;
  Matrix spare = arena.like(power);
  Matrix other = arena.like(power);
  Smith found;
  if (powers.resolvent) {
    // X ← 2s M'XM
    found.transform_norm = 2 * powers.shift() * squared_stretch(powers.resolvent);
    if (x) {
      product(spare, x, powers.resolvent);
      multiply(spare, 2 * powers.shift());
      product(x, powers.resolvent.transposed(), spare, symmetry);
    }
  }
  Real size = powers.sizes[0];
  double length = 1;

  // A loose series can be complete before the powers have plainly decayed.
  Mask summing = running & !(norm(x) == 0);
  const Real largest_tail = select(tolerance > 0, is_loose ? kLooseTruncation : kDecayed, kEps);

  // Ends the series of each member for which a next power of this squared norm is negligible.
  const auto finish = [&](Real next_size) RX_INLINED {
    Mask complete = summing & (next_size <= largest_tail);
    if (any(complete)) {
      complete &= (next_size <= kEps) | (next_size * norm(x) <= tolerance);
      found.truncation = select(complete, next_size, found.truncation);
      summing &= !complete;
    }
    const Mask stable = running & (next_size <= kDecayed) & !summing;
    found.stable |= stable;
    running &= !stable;
  };

  for (int step = 1; step <= most_steps; ++step) {
    // X ← X + P'XP
    if (any(summing)) {
      product(spare, x, power);
      fill_where(!summing, spare, 0);
      product(x, power.transposed(), spare, kAdd | symmetry);
    }
    found.growth += select(running, length * size, 0);
    found.peak = select(running, larger(size, found.peak), found.peak);
    length *= 2;
    found.length = select(running, length, found.length);
    // The norm of the next power is at most the square of this one's, which often saves forming it.
    finish(size * size);
    if (!any(running)) break;

    // P ← P²
    if (step < powers.count) {
      power = powers[step];
      size = powers.sizes[step];
    } else {
      const bool is_kept = step < powers.sizes.columns;
      const Matrix squared = is_kept ? powers[step] : spare;
      product(squared, power, power);
      // Zero the powers of finished members. They would decay into subnormal numbers, which slow
      // the others.
      fill_where((size <= kEps) | !is_finite(size), squared, 0);
      size = select(is_finite(size), squared_norm(squared), size);
      if (is_kept) {
        powers.sizes[powers.count++] = size;
      } else {
        spare = other;
        other = squared;
      }
      power = squared;
    }
    finish(size);
    const double rounding = length * kPowerRounding * kEps;
    running &= size * (rounding * rounding) < 1;
    summing &= running;
    if (!any(running)) break;
  }
  return found;
}

// Whether a kept power proves that C is not stable: no stable one has a trace above its order.
// The rounding errors of C are relative to `terms`.
RX_FUNCTION Mask has_large_trace(const Powers& powers, Real terms) {
  const int n = powers.first.rows;
  if (powers.resolvent)
    terms = (terms + powers.shift()) * norm(powers.resolvent) * (1 + root(powers.sizes[0]));
  Real error = kDoubleEps * n * terms;
  Mask found = nowhere();
  for (int k = 0; k < powers.count; ++k) {
    Real trace = 0;
    for (int i = 0; i < n; ++i) trace += powers[k](i, i);
    found |= magnitude(trace) > n * (1 + error);
    error = error * (2 * root(powers.sizes[k]) + error) + kDoubleEps * n * powers.sizes[k];
  }
  return found;
}

}  // namespace
}  // namespace riccatix
