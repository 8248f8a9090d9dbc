// Reads the solution that the poles and the derivatives start from, and refines it if needed.
#pragma once

#include "../method/newton.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

// Whether X and K have fewer digits than this variant's arithmetic. An equation in G always counts,
// because its K has still to be computed.
RX_INLINE Mask is_coarse(const Equation& eq, Real error) {
  return is_finite(error) & (everywhere_if(eq.given_g) | (error > kLastDigits * kEps));
}

// Reads X and K, and converts them to the scaled units. Wanted members that are coarse are refined.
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
