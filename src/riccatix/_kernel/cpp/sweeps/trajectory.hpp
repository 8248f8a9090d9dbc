// The regulator's vector sweep: u = -Kz and z ← Az + Bu, from the gains of the matrix sweep.
#pragma once

#include "cost.hpp"

namespace riccatix {
namespace {

// The errors of a step's input and of its next state, in units of eps times the largest norm of a
// state so far. In those units they depend only on the model.
struct TrajectoryErrors {
  Real of_input, of_state;
};

class TrajectoryProbes {
 public:
  RX_FUNCTION TrajectoryProbes(int n, int m, Arena& arena)
      : of_state_(zero_probes<MatrixProbes>(n, arena)),
        of_next_(room_for<MatrixProbes>(n, arena)),
        of_input_(room_for<MatrixProbes>(m, arena)),
        input_sizes_(arena.vector(m)) {}

  template <class Order, class Inputs>
  RX_INLINE TrajectoryErrors step(const Plant& plant, const Matrix& gain, Real gain_error,
                                  Index step, Order n, Inputs m) {
    each(m, [&](int j) {
      Real size = 0;
      MatrixProbes sum = MatrixProbes::zero();
      each(n, [&](int k) {
        size += magnitude(gain(j, k));
        sum = multiply_add(-gain(j, k), of_state_[k], sum);
      });
      input_sizes_[j] = size;
      of_input_[j] =
          multiply_add(size + gain_error, MatrixProbes::noise(noise_place(step, 2), j), sum);
    });
    each(n, [&](int i) {
      Real size = 0;
      MatrixProbes sum = MatrixProbes::zero();
      each(n, [&](int k) {
        size += magnitude(plant.a(i, k));
        sum = multiply_add(plant.a(i, k), of_state_[k], sum);
      });
      each(m, [&](int j) {
        size = multiply_add(magnitude(plant.b(i, j)), input_sizes_[j], size);
        sum = multiply_add(plant.b(i, j), of_input_[j], sum);
      });
      of_next_[i] = multiply_add(size, MatrixProbes::noise(noise_place(step, 3), i), sum);
    });
    each(n, [&](int i) { of_state_[i] = of_next_[i]; });
    return {root(mean_square(of_input_, m)), root(mean_square(of_state_, n))};
  }

 private:
  MatrixProbes* const of_state_;
  MatrixProbes* const of_next_;
  MatrixProbes* const of_input_;
  const Matrix input_sizes_;
};

// to += M v, for the rows `to` and v. Several sums at a time hide the latency of each.
template <class Rows, class Columns>
RX_INLINE void add_times_vector(const Matrix& to, const Matrix& matrix, const Matrix& v, Rows rows,
                                Columns columns, double sign) {
  const auto strip = [&](int first, auto height) {
    Real sums[decltype(height)::kValue];
    each(height, [&](int i) { sums[i] = 0; });
    each(columns, [&](int k) {
      each(height, [&](int i) { sums[i] = multiply_add(matrix(first + i, k), v[k], sums[i]); });
    });
    each(height, [&](int i) { to[first + i] = multiply_add(sign, sums[i], to[first + i]); });
  };
  if constexpr (kIsFixed<Rows>) {
    strip(0, rows);
  } else {
    constexpr int kHeight = 4;
    int first = 0;
    for (; first + kHeight <= rows; first += kHeight) strip(first, Size<kHeight>{});
    for (; first < rows; ++first) strip(first, Size<1>{});
  }
}

class Trajectory {
 public:
  const Matrix state, input;
  // The squares of the scales of the states and of the inputs.
  Real state_scale = 0;
  Real input_scale = 0;

  RX_INLINE Trajectory(int n, int m, Arena& arena)
      : state(arena.vector(n)), input(arena.vector(m)), next_(arena.vector(n)) {}

  // Returns the members whose scales have squares that neither overflow nor come near underflow.
  RX_FUNCTION Mask start(In<Matrix> gain) {
    state_scale = squared_norm(state);
    for (int j = 0; j < gain.rows; ++j) {
      Real size = 0;
      for (int k = 0; k < gain.columns; ++k) size += magnitude(gain(j, k) * state[k]);
      input_scale += square(kSmallFloor * size);
    }
    constexpr double kLeastScale = 0x1p-500;
    return (state_scale >= kLeastScale) | (largest(state) == 0);
  }

  template <class Order, class Inputs>
  RX_INLINE void step(const Plant& plant, const Matrix& gain, Order n, Inputs m) {
    each(m, [&](int j) { input[j] = 0; });
    each(n, [&](int i) { next_[i] = 0; });
    add_times_vector(input, shaped(gain, m, n), state, m, n, -1);
    add_times_vector(next_, shaped(plant.a, n, n), state, n, n, 1);
    add_times_vector(next_, shaped(plant.b, n, m), input, n, m, 1);
    const Real size = squared_entries(Table<Real, Order>(next_, n), Size<1>{});
    // A state this far below its scale is set to zero, because subnormal numbers are slow.
    constexpr double kNegligible = 0x1p-400;
    const Mask has_settled = size < kNegligible * state_scale;
    each(n, [&](int i) { state[i] = next_[i]; });
    fill_where(has_settled, state, 0);
    state_scale = larger(state_scale, size);
    input_scale = larger(input_scale, squared_entries(Table<Real, Inputs>(input, m), Size<1>{}));
  }

 private:
  const Matrix next_;
};

}  // namespace
}  // namespace riccatix
