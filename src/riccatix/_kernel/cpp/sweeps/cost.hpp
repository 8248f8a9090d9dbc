// The regulator's matrix sweep: the cost to go, the gains and their rounding errors. It is the step
// of method/recursion.hpp without linear terms, fused so that a small step makes few calls.
#pragma once

#include "../linalg/cholesky.hpp"
#include "probes.hpp"
#include "reader.hpp"

namespace riccatix {
namespace {

// A view whose extents and stride are known to the compiler, as far as these are.
template <class Rows, class Columns>
RX_INLINE Matrix shaped(const Matrix& matrix, Rows rows, Columns columns, int first_row = 0) {
  const int stride = kIsFixed<Columns> ? row_length(columns) : matrix.row_step;
  return {matrix.data + Index(first_row) * stride, rows, columns, stride, 1};
}

// Like `product`, and with the same bits. It is inlined if the order of the problem is fixed.
template <class Order, int kMode = kAssign, class Rows, class Depth, class Columns>
RX_INLINE void fused_product(const Matrix& c, const Matrix& a, const Matrix& b, Rows rows,
                             Depth depth, Columns columns) {
  if constexpr (!kIsFixed<Order>) return product(c, a, b, kMode);
  each(rows, [&](int i) {
    Real sums[kTinyOrder];
    const auto entry = [&](int j) {
      Real sum = 0;
      each(depth, [&](int k) { sum = multiply_add(a(i, k), b(k, j), sum); });
      if (kMode & kAdd) sum = c(i, j) + sum;
      return kMode & kSubtract ? c(i, j) - sum : sum;
    };
    const auto is_wanted = [&](int j) { return !(kMode & kTriangle) || j <= i; };
    // Storing a row only once it is whole lets the compiler keep its factors in registers.
    if constexpr (kIsFixed<Columns>)
      each(columns, [&](int j) {
        if (is_wanted(j)) sums[j] = entry(j);
      });
    each(columns, [&](int j) {
      if (!is_wanted(j)) return;
      c(i, j) = kIsFixed<Columns> ? sums[j] : entry(j);
      if (kMode & kMirror) c(j, i) = c(i, j);
    });
  });
}

RX_INLINE Real fused_norm(const Matrix& matrix) {
  return norm_of(matrix, [=](int i, int j) { return matrix(i, j); });
}

// The regulator's matrices at the present step.
class Plant {
 public:
  const Matrix a, b, q, r, s;
  int summary = 0;

  RX_FUNCTION Plant(const Job& job, const Members& members, Arena& arena)
      : a(arena.matrix(job.states(), job.states())),
        b(arena.matrix(job.states(), job.inputs())),
        q(arena.like(a)),
        r(arena.matrix(job.inputs(), job.inputs())),
        s(job.given(regulator_operand::kS) ? arena.like(b) : Matrix{}),
        of_a_(job, regulator_operand::kA, members),
        of_b_(job, regulator_operand::kB, members),
        of_q_(job, regulator_operand::kQ, members),
        of_r_(job, regulator_operand::kR, members),
        of_s_(job, regulator_operand::kS, members) {}

  template <class Order, class Inputs>
  RX_INLINE void read_dynamics(Index step, Order n, Inputs m) {
    if (!has_dynamics_ || of_a_.varies) of_a_.read(a, step, n, n);
    if (!has_dynamics_ || of_b_.varies) of_b_.read(b, step, n, m);
    has_dynamics_ = true;
  }

  template <class Order, class Inputs>
  RX_INLINE void read_weights(Index step, Order n, Inputs m) {
    if (!has_weights_ || of_q_.varies) summary |= of_q_.read_weight(q, step, n);
    if (!has_weights_ || of_r_.varies) summary |= of_r_.read_weight(r, step, m);
    if (s && (!has_weights_ || of_s_.varies)) of_s_.read(s, step, n, m);
    has_weights_ = true;
  }

  // A step is fetched in parts, between the products of the step before. All at once, the processor
  // would have to wait for them.
  static constexpr int kParts = 6;
  RX_INLINE void prefetch_part(Index step, int part) const {
    constexpr int kHalf = kParts / 2;
    (part < kHalf ? of_a_ : of_q_).prefetch_part(step, part % kHalf, kHalf);
    if (part == 0) of_b_.prefetch_part(step, 0, 1);
    if (part == kHalf) of_r_.prefetch_part(step, 0, 1);
  }

  RX_INLINE void prefetch_dynamics(Index step) const {
    of_a_.prefetch_part(step, 0, 1);
    of_b_.prefetch_part(step, 0, 1);
  }

 private:
  const Reader of_a_, of_b_, of_q_, of_r_, of_s_;
  bool has_dynamics_ = false;
  bool has_weights_ = false;
};

class CostSweep {
 public:
  static constexpr int kProbes = 4;
  // The norms of the last step's X and K, and their errors in units of eps. That of W is relative.
  Real x_size = 0, gain_size = 0;
  Real x_error = 0, gain_error = 0, weight_error = 0;
  // The inverse Cholesky factor of W.
  const Matrix whitening;

  RX_FUNCTION CostSweep(int n, int m, Arena& arena)
      : whitening(arena.matrix(m, m)),
        stack_(arena.matrix(n + kProbes + m, n)),
        by_a_(arena.like(stack_)),
        by_b_(arena.matrix(kProbes + m, m)),
        whitened_(arena.matrix(m, n)),
        seen_(arena.matrix(m, kProbes)),
        of_gain_(arena.like(seen_)),
        roots_(arena.vector(n)),
        sizes_(arena.vector(n)),
        input_sizes_(arena.vector(m)),
        scratch_(arena) {
    arena.matrix(2 * m, m);
    clear(stack_);
    clear(whitening);
  }

  RX_INLINE Matrix x() const { return stack_.block(0, 0, stack_.columns, stack_.columns); }

  template <class Order, class Inputs>
  RX_INLINE void step(const Matrix& gain_room, const Plant& plant, Index step, Order n, Inputs m) {
    constexpr Size<kProbes> kSamples;
    const Matrix a = shaped(plant.a, n, n), b = shaped(plant.b, n, m), r = shaped(plant.r, m, m);
    // X, its probes and B'X are stacked, so that one product multiplies them all by A.
    const Matrix x = shaped(stack_, n, n), probes = shaped(stack_, kSamples, n, n);
    const Matrix weight = shaped(by_b_, m, m, kProbes), target = shaped(by_a_, m, n, n + kProbes);
    const Matrix z = shaped(whitening, m, m), whitened = shaped(whitened_, m, n);
    const Matrix seen = shaped(seen_, m, kSamples), gain = shaped(gain_room, m, n);
    int part = 0;
    const auto prefetch_next = [&] { plant.prefetch_part(step - 1, part++); };
    measure(x, a, b, n, m);
    prefetch_next();

    fused_product<Order>(shaped(stack_, m, n, n + kProbes), b.transposed(), x, m, n, n);
    fused_product<Order>(shaped(by_b_, kProbes + m, m), shaped(stack_, kProbes + m, n, n), b,
                         kProbes + m, n, m);
    prefetch_next();
    fused_product<Order>(shaped(by_a_, n + kProbes + m, n), shaped(stack_, n + kProbes + m, n), a,
                         n + kProbes + m, n, n);
    prefetch_next();
    each(m, [&](int i) {
      add_multiple(Table<Real, Inputs>(weight, m), i, Real(1), Table<Real, Inputs>(r, m), i);
    });
    if (plant.s) each(m, [&](int i) { each(n, [&](int j) { target(i, j) += plant.s(j, i); }); });
    if (m == 1) {
      z(0, 0) = 1 / root(weight(0, 0));
    } else {
      invert_factor(z, weight, scratch_);
    }
    fused_product<Order>(whitened, z, target, m, m, n);
    fused_product<Order>(gain, z.transposed(), whitened, m, m, n);
    copy_rows(Table<Real, Order>(x, n), Table<Real, Order>(plant.q, n), n);
    prefetch_next();
    fused_product<Order, kAdd | kTriangle>(x, a.transposed(), shaped(by_a_, n, n), n, n, n);
    prefetch_next();
    fused_product<Order, kSubtract | kSymmetric>(x, whitened.transposed(), whitened, n, m, n);

    prefetch_next();

    // Rounding R counts as an error of B'XB.
    const Matrix of_inputs = shaped(by_b_, kSamples, m);
    each(m, [&](int j) { input_sizes_[j] += root(magnitude(r(j, j))); });
    add_noise(of_inputs, of_inputs, input_sizes_, noise_place(step, 0), m);
    fused_product<Size<1>>(seen, z, of_inputs.transposed(), m, m, kSamples);
    fused_product<Size<1>>(shaped(of_gain_, m, kSamples), z.transposed(), seen, m, m, kSamples);
    add_noise(probes, shaped(by_a_, kSamples, n, n), sizes_, noise_place(step, 1), n);
    fused_product<Order, kSubtract>(probes, seen.transposed(), whitened, kSamples, m, n);

    x_size = fused_norm(x);
    gain_size = fused_norm(gain);
    const auto mean_square = [](const Matrix& samples) {
      return sum_of_squares(samples, [=](int i, int j) { return samples(i, j); }) * (1.0 / kProbes);
    };
    weight_error = mean_square(seen);
    x_error = mean_square(probes);
    gain_error = root(mean_square(shaped(of_gain_, m, kSamples))) * root(x_error);
  }

 private:
  // Finds the sizes of the step's terms. The entries of X are at most those of roots roots'.
  template <class Order, class Inputs>
  RX_INLINE void measure(const Matrix& x, const Matrix& a, const Matrix& b, Order n,
                         Inputs m) const {
    Real trace = 0;
    each(n, [&](int i) { trace += roots_[i] = magnitude(x(i, i)); });
    // The norm of a semidefinite X is at most its trace.
    const Real excess = larger(x_size - trace, 0);
    const Table<Real, Order> roots(roots_, n);
    roots.each_unit(
        [&](int j) { roots.set_unit(0, j, root(roots.unit(0, j) + roots.spread(excess))); });
    const auto weigh = [&](const auto& to, const auto& matrix) {
      to.each_unit([&](int j) {
        auto sum = to.spread(Real(0));
        each(n, [&](int k) {
          sum = multiply_add(to.spread(roots[k]), magnitude(matrix.unit(k, j)), sum);
        });
        to.set_unit(0, j, sum);
      });
    };
    weigh(Table<Real, Order>(sizes_, n), Table<Real, Order>(a, n));
    weigh(Table<Real, Inputs>(input_sizes_, m), Table<Real, Inputs>(b, m));
  }

  template <class Columns>
  RX_INLINE static void add_noise(const Matrix& to, const Matrix& from, const Matrix& sizes,
                                  int place, Columns columns) {
    const Table<Real, Columns> target(to, columns), source(from, columns), size(sizes, columns);
    target.each_unit([&](int j) {
      each(Size<kProbes>{}, [&](int i) {
        const auto noise = noise_unit<typename Table<Real, Columns>::Unit>((place + 37 * i + j) %
                                                                           NoiseTable::kPlaces);
        target.set_unit(i, j, multiply_add(noise, size.unit(0, j), source.unit(i, j)));
      });
    });
  }

  const Matrix stack_, by_a_, by_b_, whitened_;
  // The probes of the errors of W, times Z and times W⁻¹.
  const Matrix seen_, of_gain_;
  const Matrix roots_, sizes_, input_sizes_;
  const Arena scratch_;
};

}  // namespace
}  // namespace riccatix
