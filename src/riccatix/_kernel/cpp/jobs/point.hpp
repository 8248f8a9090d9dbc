// The solution that the poles and the derivatives start from.
#pragma once

#include "../method/newton.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

// Whether X and K fall short of this arithmetic's digits. With G given, K is still to be found.
RX_INLINE Mask is_coarse(const Equation& eq, Real error) {
  return is_finite(error) & (everywhere_if(eq.given_g) | (error > kLastDigits * kEps));
}

// X and K in the units of a scaled equation, refined where they are wanted and coarse.
RX_FUNCTION Point read_point(const Equation& eq, const Job& job, const Members& members, Real error,
                             Mask wanted, Arena& arena) {
  Point point{loaded(eq.n, eq.n, job, kX, members, arena), arena.matrix(eq.m, eq.n), error};
  const bool has_gain = job.given(kGain);
  if (has_gain) load(point.k, job, kGain, members);
  to_scaled_units(eq, point.x, has_gain ? point.k : Matrix{}, arena);
  if (!has_gain && eq.m > 0) {
    Arena scratch = arena;
    const GainSystem system = gain_system(eq, point.x, false, scratch);
    find_gain(point.k, system, scratch);
    // Such a gain may have lost half its digits.
    point.error = larger(root(job.eps()), error);
  }
  refine_point(eq, point, job.eps(), wanted & is_coarse(eq, error), arena);
  return point;
}

}  // namespace
}  // namespace riccatix
