// The floors of a recursion's results. A result that tends to zero cannot keep its relative
// accuracy, so its error is compared with the larger of its norm and its floor. docs/accuracy.md
// has the table, and _numerics/recursion_floors.py is the same in array code.
#pragma once

#include "recursion.hpp"

namespace riccatix {
namespace {

// The smaller of two sizes, where zero or NaN stands for none.
RX_INLINE Real least_nonzero(Real a, Real b) {
  return select((a > 0) & !((b > 0) & (b < a)), a, select(b > 0, b, 0));
}

RX_INLINE Real least_nonzero_diagonal(const Matrix& matrix) {
  Real least = 0;
  for (int i = 0; i < matrix.rows; ++i) least = least_nonzero(least, magnitude(matrix(i, i)));
  return least;
}

// The squared norm of each column, as a row.
RX_INLINE Matrix squared_columns(const Matrix& matrix, Arena& arena) {
  const Matrix squares = arena.vector(matrix.columns);
  for (int j = 0; j < matrix.columns; j += kPackWidth) {
    Pack sum = spread(0);
    for (int i = 0; i < matrix.rows; ++i) sum += matrix.pack(i, j) * matrix.pack(i, j);
    squares.pack(0, j) = sum;
  }
  return squares;
}

// The least weight, or noise level, that the model has had so far, in the units of X. All floors
// derive from it. The final cost or the prior counts only while Q is zero, because it may be huge.
class LeastWeight {
 public:
  RX_INLINE explicit LeastWeight(const Matrix& boundary)
      : of_boundary_(norm(boundary)), finest_of_boundary_(least_nonzero_diagonal(boundary)) {}

  RX_INLINE void include_q(Real q_norm) { of_q_ = least_nonzero(of_q_, q_norm); }

  RX_FUNCTION void include_r(const Stage& stage, Arena arena) {
    const Matrix squares = squared_columns(stage.b, arena);
    for (int j = 0; j < squares.columns; ++j) {
      const Real weight = magnitude(stage.r(j, j)) / squares[j];
      include_input(select(is_finite(weight), weight, 0));
    }
  }

  // Takes in one input's weight over its squared gain.
  RX_INLINE void include_input(Real weight) { of_r_ = least_nonzero(of_r_, weight); }

  RX_INLINE Real value() const {
    return least_nonzero(select(of_q_ > 0, of_q_, of_boundary_), of_r_);
  }

  // The larger of the least weights of Q and of R.
  RX_INLINE Real noise_level() const { return larger(of_q_, of_r_); }

  // The least weight of any one state, which may be far less in mixed units.
  RX_INLINE Real finest(const Matrix& q) const {
    return least_nonzero(value(),
                         select(of_q_ > 0, least_nonzero_diagonal(q), finest_of_boundary_));
  }

 private:
  const Real of_boundary_, finest_of_boundary_;
  Real of_q_ = 0;
  Real of_r_ = 0;
};

}  // namespace
}  // namespace riccatix
