// A doubling step for a large plant with few inputs and outputs. The array code does without it.
//
// G and H then have low rank in the first steps, and for a diffusion model in all steps. With their
// factors, a step takes one product of order n in place of about seven.
#pragma once

#include "../linalg/cholesky.hpp"

namespace riccatix {
namespace {

constexpr int kMinLowRankOrder = kMaxAcrossOrder + 1;

// Only the variants that solve one equation at a time take large ones.
#if RX_HAS_PACKS

// If a rank is above this share of the order, the step is no quicker than the dense one.
constexpr double kMaxRankShare = 0.4;

// A factor Z with Z'Z = M to within rounding, by Cholesky's method with pivoting. It is absent if
// M is not semidefinite, or needs more than `most` rows.
RX_FUNCTION Matrix low_rank_factor(In<Matrix> matrix, int most, Arena& arena) {
  // What is left of a diagonal entry is rounding noise below this many eps of that entry, and
  // negligible below this many eps of the largest one.
  constexpr double kOwnNoise = 256;
  constexpr double kNegligible = 1.0 / 64;
  const int n = matrix.rows;
  const Matrix z = arena.matrix(most, n);
  Arena scratch = arena;
  const Matrix left = scratch.vector(n);
  for (int i = 0; i < n; ++i) left[i] = matrix(i, i);
  const Real floor = kNegligible * kEps * largest(left);
  const auto noise = [&](int i) { return kOwnNoise * kEps * magnitude(matrix(i, i)) + floor; };
  for (int rank = 0; rank <= most; ++rank) {
    int pivot = -1;
    for (int i = 0; i < n; ++i) {
      if (any(left[i] > noise(i)) && (pivot < 0 || any(left[i] > left[pivot]))) pivot = i;
    }
    if (pivot < 0) {
      const Matrix factor = z.block(0, 0, rank, n);
      const Matrix rest = copy_of(matrix, scratch);
      product(rest, factor.transposed(), factor, kSubtract);
      const bool fits = any(norm(rest) <= kOwnNoise * kEps * root(n) * norm(matrix));
      return fits && rank > 0 ? factor : Matrix{};
    }
    if (rank == most) break;
    const Matrix row = z.block(rank, 0, 1, n);
    copy(row, matrix.block(pivot, 0, 1, n));
    product(row, z.block(0, pivot, rank, 1).transposed(), z.block(0, 0, rank, n), kSubtract);
    multiply(row, 1 / root(left[pivot]));
    for (int i = 0; i < n; ++i) left[i] -= square(row[i]);
    left[pivot] = 0;
  }
  return {};
}

// Turns a factor Z of G into one of (I + GH)⁻¹G, or a factor of H into one of (I + HG)⁻¹H.
// That is L⁻¹Z, with LL' = I + ZHZ'. Returns the new factor times the other matrix.
RX_FUNCTION Matrix resolve_factor(In<Matrix> z, In<Matrix> other, Arena& arena) {
  const Matrix seen = product_of(z, other, arena);
  Arena scratch = arena;
  const Matrix inner = product_of(seen, z.transposed(), scratch);
  add_to_diagonal(inner, 1);
  const Matrix inverse = scratch.like(inner);
  clear(inverse);
  invert_factor(inverse, inner, scratch);
  const Matrix moved = scratch.like(z);
  product(moved, inverse, z, kLowerLeft);
  copy(z, moved);
  product(moved, inverse, seen, kLowerLeft);
  copy(seen, moved);
  return seen;
}

// Updates G and H, and writes the next A. Returns false, and changes nothing, if a rank is too
// high.
RX_FUNCTION bool double_by_factors(In<Matrix> next_a, In<Matrix> a, In<Matrix> g, In<Matrix> h,
                                   Arena arena) {
  const int most = int(kMaxRankShare * a.rows);
  const Matrix z = low_rank_factor(g, most, arena);
  const Matrix y = z ? low_rank_factor(h, most, arena) : z;
  if (!y) return false;
  const Matrix zh = resolve_factor(z, h, arena);
  resolve_factor(y, g, arena);

  // With W⁻¹ = I - Z'ZH:  A ← A² - (AZ')(ZHA),  G ← G + (AZ')(ZA'),  H ← H + (YA)'(YA)
  const Matrix az = product_of(a, copy_of(z.transposed(), arena), arena);
  const Matrix ya = product_of(y, a, arena);
  product(next_a, a, a);
  product(next_a, az, product_of(zh, a, arena), kSubtract);
  product(g, az, az.transposed(), kAdd | kSymmetric);
  product(h, ya.transposed(), ya, kAdd | kSymmetric);
  return true;
}

#else

RX_INLINE bool double_by_factors(In<Matrix>, In<Matrix>, In<Matrix>, In<Matrix>, Arena) {
  return false;
}

#endif

}  // namespace
}  // namespace riccatix
