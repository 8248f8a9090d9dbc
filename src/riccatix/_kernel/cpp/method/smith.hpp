// Lyapunov and Stein equations by the squared Smith iteration. Twin of _numerics/smith.py.
// Smith (1968), doi:10.1137/0116017. What it tells of the loop is bound 1 of docs/method.md.
// A member that is done has its power set to zero, which freezes it while the others go on.
#pragma once

#include "../linalg/inverse.hpp"

namespace riccatix {
namespace {

// Past this many squarings or doublings, rounding errors could pass for decay.
constexpr int kMaxSquarings = kIsExtended ? 56 : 48;

// A power whose squared norm is below this has plainly decayed.
constexpr double kDecayed = 1e-3;

// Rounding moves an eigenvalue by up to this many eps times the norm of the powers.
constexpr double kPowerRounding = 16;

struct Smith {
  // Whether the powers of the closed loop were seen to decay, which proves it stable.
  Mask stable = nowhere();
  // An estimate from above of the norm of the Stein equation's solution operator.
  Lane growth = 1;
  // The norm of the step from the given equation to the Stein equation.
  Lane lift = 1;
  // A bound on the part of the series that was left out, relative to X.
  Lane truncation = 0;
  // How many terms of the series were summed.
  Lane length = 1;
  // The largest squared norm of a power. Squaring it leaves errors of eps times that.
  Lane peak = 1;

  RX_INLINE Lane amplification() const { return growth * lift; }
};

// The geometric mean of the eigenvalues' moduli.
RX_INLINE Lane cayley_shift(const Matrix& matrix, Arena arena) {
  const Matrix factors = copy_of(matrix, arena);
  return invert(factors, arena, Inversion::kMeanOnly);
}

// Solves C'X + XC + right = 0, or C'XC - X + right = 0, until the tail of the series is below
// `tolerance`. `loop` is destroyed, and `x` holds `right` on entry. Without an `x` it only tells
// whether C is stable.
RX_FUNCTION Smith solve_by_smith(Matrix x, Matrix loop, bool discrete, Lane shift, Lane tolerance,
                                 Mask running, Arena arena) {
  Matrix power = loop;
  Matrix spare = arena.like(loop);
  Smith found;
  if (!discrete) {
    // With M = (C - sI)⁻¹:  X ← 2s M'XM,  P = I + 2sM
    add_to_diagonal(power, -shift);
    invert(power, arena);
    found.lift = 2 * shift * squared_stretch(power);
    if (x) product(spare, x, power);
    multiply(power, 2 * shift);
    if (x) product(x, power.transposed(), spare, kSymmetric);
    add_to_diagonal(power, 1);
  }

  fill_where(!running, power, 0);
  Lane size = squared_norm(power);
  double length = 1;
  // Marks the members for which a power of this squared norm ends the series.
  const auto finish = [&](Lane next_size) {
    Mask stable = running & (next_size <= kDecayed);
    if (any(stable)) stable &= (next_size <= kEps) | (next_size * norm(x) <= tolerance);
    found.stable |= stable;
    found.truncation = select(running, next_size, found.truncation);
    found.length = select(running, length, found.length);
    running &= !stable;
    return stable;
  };
  for (int step = 0; step < kMaxSquarings; ++step) {
    // X ← X + P'XP
    if (x) {
      product(spare, x, power);
      product(x, power.transposed(), spare, kAdd | kSymmetric);
    }
    found.growth += length * size;
    found.peak = larger(size, found.peak);
    length *= 2;
    // The norm of the next power is at most the square of this one's, which often saves forming it.
    Mask done = finish(size * size);
    if (!any(running)) break;

    // P ← P²
    product(spare, power, power);
    const Matrix squared = spare;
    spare = power;
    power = squared;
    size = squared_norm(power);
    done |= finish(size);
    const double rounding = length * kPowerRounding * kEps;
    const Mask hopeless = running & !(size * (rounding * rounding) < 1);
    done |= hopeless;
    running &= !hopeless;
    if (!any(running)) break;
    fill_where(done, power, 0);
    size = select(done, 0, size);
  }
  return found;
}

}  // namespace
}  // namespace riccatix
