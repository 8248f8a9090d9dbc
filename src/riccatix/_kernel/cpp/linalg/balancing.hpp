// Balances a matrix: a diagonal similarity evens out the norms of its rows and columns.
#pragma once

#include "matrix.hpp"

namespace riccatix {
namespace {

// M ← D⁻¹MD, with powers of two in D. `scales` gets D's diagonal.
RX_FUNCTION void balance(Matrix matrix, Matrix scales, Arena arena) {
  const int n = matrix.rows;
  const Matrix changes = arena.vector(n);
  fill(scales, 1);
  for (int sweep = 0; sweep < kMaxSweeps; ++sweep) {
    Mask moved = nowhere();
    for (int i = 0; i < n; ++i) {
      Real row = 0;
      Real column = 0;
      for (int j = 0; j < n; ++j) {
        row += magnitude(matrix(i, j));
        column += magnitude(matrix(j, i));
      }
      // A fourth root, not a square root, because all the states move at once.
      changes[i] = fourth_root_power(row, column);
      scales[i] *= changes[i];
      moved |= !(changes[i] == 1);
    }
    if (!any(moved)) break;
    Arena scratch = arena;
    scale_between(inverses_of_powers(changes, scratch), matrix, changes);
  }
}

}  // namespace
}  // namespace riccatix
