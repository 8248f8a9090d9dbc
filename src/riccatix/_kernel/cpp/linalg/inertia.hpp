// Counts the positive eigenvalues of a Hermitian matrix, by elimination. By Sylvester's law of
// inertia, they are as many as the positive pivots.
#pragma once

#include "complex.hpp"

namespace riccatix {
namespace {

// Copies each member's chosen row, from column `first` on, out of the upper triangle.
RX_FUNCTION void gather_row(In<ComplexMatrix> row, In<ComplexMatrix> upper, Real chosen,
                            int first) {
  const int order = upper.real.rows;
  for (int i = first; i < order; ++i) {
    const Mask is_chosen = chosen == i;
    if (!any(is_chosen)) continue;
    for (int j = first; j < order; ++j) {
      const Complex entry = j < i ? upper(j, i).conjugate() : upper(i, j);
      row.set(0, j, select(is_chosen, entry, row(0, j)));
    }
  }
}

// Makes the diagonal entry of row k large enough to be a pivot, by a congruence.
// Row k gets t times the row r that it is most strongly coupled to. With the coupling c and the
// largest entry s of row r, t = ±c / s gives a pivot of at least 2|c|² / s. So no entry grows by
// more than 2s in this step, and members that share a SIMD group need no 2 x 2 pivots.
RX_FUNCTION void strengthen_pivot(In<ComplexMatrix> upper, int k, In<ComplexMatrix> partner) {
  const int order = upper.real.rows;
  Real chosen = k + 1;
  Complex coupling{0, 0};
  for (int j = k + 1; j < order; ++j) {
    const Mask is_stronger = upper(k, j).squared() > coupling.squared();
    chosen = select(is_stronger, j, chosen);
    coupling = select(is_stronger, upper(k, j), coupling);
  }
  gather_row(partner, upper, chosen, k);
  Real squared_size = kSmallest;
  Real diagonal = 0;
  for (int j = k; j < order; ++j) {
    squared_size = larger(partner(0, j).squared(), squared_size);
    diagonal = select(chosen == j, partner.real[j], diagonal);
  }
  const Real base = upper.real(k, k) + coupling.squared() / squared_size * diagonal;
  const Real share = with_sign_of(1 / root(squared_size), base);
  upper.add_row(k, coupling * share, partner, 0, k);
  upper.real(k, k) = base + 2 * share * coupling.squared();
}

// Returns the count. It reads the upper triangle, and destroys the matrix. A pivot that is NaN does
// not count.
RX_FUNCTION Real count_positive_eigenvalues(In<ComplexMatrix> upper, Arena arena) {
  const int order = upper.real.rows;
  const ComplexMatrix partner{arena.vector(order), arena.vector(order)};
  clear(partner.real);
  clear(partner.imaginary);
  Real count = 0;
  for (int k = 0; k < order; ++k) {
    if (k + 1 < order) strengthen_pivot(upper, k, partner);
    count += select(upper.real(k, k) > 0, 1, 0);
    const Real factor = -1 / upper.real(k, k);
    for (int i = k + 1; i < order; ++i) {
      upper.add_row(i, upper(k, i).conjugate() * factor, upper, k, i);
    }
  }
  return count;
}

}  // namespace
}  // namespace riccatix
