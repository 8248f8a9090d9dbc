// The smoother's two sweeps over the records of a filter whose prior is capped.
// _numerics/smoother.py is the same in array code, and has the formulas.
//
// A rounding error of the filter acts like a change of Q. So the filter's probes go through the
// smoother as the mean does, and come out as the probes of the smoothed results.
#pragma once

#include "../linalg/inverse.hpp"
#include "recursion.hpp"

namespace riccatix {
namespace {

// A symmetric matrix above its `Lines`, so that one product multiplies them all.
struct Stack {
  static constexpr int kLines = 1 + kLinearProbes + kProbes;
  Matrix all;

  RX_INLINE Stack(int n, Arena& arena) : all(arena.matrix(n + kLines, n)) {}
  RX_INLINE Matrix x() const { return rows_of(all, 0, all.columns); }
  RX_INLINE Lines lines() const { return {rows_of(all, all.columns, kLines)}; }
};

struct SmootherRecord {
  // The predicted P and m.
  Stack state;
  Matrix loop;
  // At first C'W⁻¹C and C'W⁻¹v, and after the sweep backwards N and r.
  Stack information;

  RX_INLINE SmootherRecord(int n, Arena& arena)
      : state(n, arena), loop(arena.matrix(n, n)), information(n, arena) {}

  // With the inverse Cholesky factor Z of W, `rows` is ZC and `gains` is ZCP.
  RX_FUNCTION void keep_model(In<Matrix> a, In<Matrix> rows, In<Matrix> gains, Arena arena) const {
    copy(loop, a);
    if (rows.rows < rows.columns) {
      product(loop, product_of(a, gains.transposed(), arena), rows, kSubtract);
    } else {
      product(loop, a, product_of(gains.transposed(), rows, arena), kSubtract);
    }
    product(information.x(), rows.transposed(), rows, kSymmetric);
  }
};

class Smoother {
 public:
  // The smoothed covariance and mean of the step that `advance` was last called for.
  const Stack smoothed;

  // It replaces the `prior` by P0.
  RX_FUNCTION Smoother(In<Matrix> prior, Real noise_level, Index steps, Arena& arena)
      : smoothed(prior.rows, arena),
        of_prior_(prior.rows, arena),
        excess_(arena.like(prior)),
        deviations_(arena.vector(prior.rows)),
        noise_(prior.rows, arena),
        noise_of_prior_(prior.rows, arena),
        steps_(steps),
        first_(&arena.next[0]) {
    const SmootherRecord record(prior.rows, arena);
    stride_ = &arena.next[0] - first_;
    arena.next = Address(first_ + steps * stride_);
    cap(prior, noise_level);
  }

  RX_INLINE SmootherRecord operator[](Index step) const {
    Arena room{Address(first_ + step * stride_)};
    return {excess_.rows, room};
  }

  // Finds this step's N and r from those of the next.
  RX_FUNCTION void go_back(Index step, Arena arena) {
    const SmootherRecord record = (*this)[step];
    const Stack& found = record.information;
    if (step + 1 < steps_) {
      const Stack later = (*this)[step + 1].information;
      const Stack moved(excess_.rows, arena);
      product(moved.all, later.all, record.loop);
      product(found.x(), record.loop.transposed(), moved.x(), kAdd | kSymmetric);
      add(found.lines().all, moved.lines().all);
      add_noise(noise_, found,
                product_of(sizes_of(later, arena), magnitudes(record.loop, arena), arena));
    }
    const Matrix sizes = sizes_of(found, arena);
    add_noise(noise_, found, sizes);
    coupling_ = larger(dot(sizes, 1, rows_of(sizes_of(record.state, arena), 0, 1)), coupling_);
  }

  // Finds the first D and d. It comes between the two sweeps.
  RX_FUNCTION void add_prior(Arena arena) {
    clear(of_prior_.all);
    if (!any(has_prior_)) return;
    const int n = excess_.rows;
    const Stack first = (*this)[0].information;
    const Stack right(n, arena);
    copy(right.x(), excess_);
    product(right.lines().all, first.lines().all, excess_);
    const Matrix of_first = sizes_of(first, arena);
    const Matrix sizes = product_of(of_first, magnitudes(excess_, arena), arena);
    add(rows_of(sizes, 0, 1), deviations_);
    add_noise(noise_of_prior_, right, sizes);

    const Matrix matrix = product_of(excess_, first.x(), arena);
    add_to_diagonal(matrix, 1);
    const Matrix inverse = arena.like(matrix);
    equilibrated_inverse(inverse, matrix, arena);
    // A step of refinement makes that as accurate as a solve.
    product(of_prior_.all, right.all, inverse.transposed());
    product(right.all, of_prior_.all, matrix.transposed(), kSubtract);
    product(of_prior_.all, right.all, inverse.transposed(), kAdd);
    symmetrize(of_prior_.x());
    fill_where(!has_prior_, of_prior_.all, 0);
    coupling_ += dot(of_first, 0, magnitudes(of_prior_.lines().linear(), arena));
  }

  // Finds the smoothed state of this step. The steps must come in order.
  RX_FUNCTION void advance(Index step, Real least_weight, Arena arena) {
    const int n = excess_.rows;
    const SmootherRecord record = (*this)[step];
    // T' = I - NP, above the lines of -Pr
    const Stack transfer(n, arena);
    clear(transfer.all);
    add_to_diagonal(transfer.x(), 1);
    product(transfer.all, record.information.all, record.state.x(), kSubtract);
    Matrix left = record.state.x();
    const Matrix lines = smoothed.lines().all;
    for_each<kPackWidth>(lines, [&](int i, int j) {
      lines.pack(i, j) = record.state.all.pack(n + i, j) - transfer.all.pack(n + i, j);
    });
    add_noise(noise_, smoothed, sizes_of(record.state, arena));
    if (any(has_prior_)) {
      left = copy_of(left, arena);
      add_noise(noise_of_prior_, of_prior_, sizes_of(of_prior_, arena));
      product(left, transfer.x().transposed(), of_prior_.x(), kAdd);
      product(lines, of_prior_.lines().all, transfer.x(), kAdd);
      move_prior(record.loop, least_weight, arena);
    }
    product(smoothed.x(), left, transfer.x(), kSymmetric);
  }

  // The errors of `smoothed`, in units of eps.
  RX_INLINE Real cov_error() const {
    return squared_norm(smoothed.lines().probes()) * (1.0 / kProbes);
  }
  RX_INLINE Real mean_error(Real cov_error) const {
    return typical_norm(smoothed.lines().linear_probes()) + coupling_ * rough_root(cov_error);
  }

 private:
  // A vague state gets the variance `level`, and no covariance with any other.
  RX_INLINE void cap(const Matrix& prior, Real level) {
    const auto is_vague = [&](int i) {
      return (square(deviations_[i]) > kCappedVariance * level) & (level > 0);
    };
    for (int i = 0; i < prior.rows; ++i) {
      deviations_[i] = rough_root(magnitude(prior(i, i)));
      has_prior_ |= is_vague(i);
    }
    RX_EACH(i, j, prior) {
      const Real capped = select(is_vague(i) | is_vague(j), i == j ? level : 0, prior(i, j));
      excess_(i, j) = prior(i, j) - capped;
      prior(i, j) = capped;
    }
  }

  RX_INLINE void move_prior(const Matrix& loop, Real least_weight, Arena arena) {
    // What is left of the prior is dropped below this share of the model's least weight. That saves
    // most of a long series' work, and keeps clear of subnormal numbers, which are slow.
    constexpr double kForgotten = 1e-60;
    const Stack moved(loop.rows, arena);
    product(moved.all, of_prior_.all, copy_of(loop.transposed(), arena));
    product(of_prior_.x(), loop, moved.x(), kSymmetric);
    copy(of_prior_.lines().all, moved.lines().all);
    Real size = squared_norm(moved.lines().all);
    for (int i = 0; i < loop.rows; ++i) size += magnitude(of_prior_.all(i, i));
    has_prior_ &= !(size < kForgotten * least_weight);
    fill_where(!has_prior_, of_prior_.all, 0);
  }

  // Two rows: a d that bounds the entries of the matrix by dd', and the vector's magnitudes.
  RX_FUNCTION static Matrix sizes_of(In<Stack> stack, Arena& arena) {
    const int n = stack.all.columns;
    const Matrix sizes = arena.matrix(2, n);
    for (int i = 0; i < n; ++i) sizes[i] = stack.all(i, i);
    for (int j = 0; j < n; j += kPackWidth) {
      sizes.pack(0, j) = rough_root(magnitude(Pack(sizes.pack(0, j))));
      sizes.pack(1, j) = magnitude(Pack(stack.all.pack(n, j)));
    }
    return sizes;
  }

  RX_FUNCTION static void add_noise(Noise& noise, In<Stack> to, In<Matrix> sizes) {
    noise.add_to<kProbes>(to.lines().probes(), sizes);
    noise.add_to<kLinearProbes>(to.lines().linear_probes(), rows_of(sizes, 1, 1));
  }

  // D and d, P1, and the roots of the prior's variances.
  const Stack of_prior_;
  const Matrix excess_, deviations_;
  // The prior has its own noise, so that a member's does not depend on whether others have a prior.
  Noise noise_, noise_of_prior_;
  const Index steps_;
  Real* const first_;
  Index stride_ = 0;
  // The members for which D and d are not zero.
  Mask has_prior_ = nowhere();
  // An error δP moves the mean by δP r. This is the largest r, in units of the deviations in P.
  Real coupling_ = 0;
};

}  // namespace
}  // namespace riccatix
