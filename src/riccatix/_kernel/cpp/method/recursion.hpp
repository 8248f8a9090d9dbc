// One step of the Riccati recursion, which the regulator and the Kalman filter share.
// _numerics/recursion.py is the same in array code.
//
// With the cost to go z'Xz / 2 + p'z, and p̃ = p + X drift:
//
//   W = R + B'XB       H = S' + B'XA              h = r + B'p̃
//   K = W⁻¹H           k = W⁻¹h                   X ← Q + A'XA - H'K       p ← q + A'p̃ - H'k
//
// Probes estimate the rounding errors, as docs/method.md derives. A probe is a vector that goes
// through the same steps as p, and gets random noise of the size of each step's terms.
#pragma once

#include "../linalg/cholesky.hpp"

namespace riccatix {
namespace {

// The error of X is about eps times the mean of vv' over its probes v. That of p is about eps times
// each of its own probes.
constexpr int kProbes = 4;
constexpr int kLinearProbes = 2;

// The data of one step. Vectors are rows, and `s` is S'. An absent `a` is the identity, a step
// without `b` has no inputs, and whatever else is absent is zero.
struct Stage {
  Matrix a, b, q, r, s, drift, q_linear, r_linear;
  // The magnitudes of the entries of A and B.
  Matrix a_sizes, b_sizes;
};

// A square root to double precision, which is enough for an estimate.
RX_INLINE Real rough_root(Real a) { return Real::of(root(a.high)); }

#if RX_HAS_PACKS
RX_INLINE Pack rough_root(Pack a) { return root(a); }
#endif

RX_INLINE Real dot(const Matrix& left, int row, const Matrix& right) {
  Real sum = 0;
  for (int j = 0; j < right.columns; ++j) sum = multiply_add(left(row, j), right[j], sum);
  return sum;
}

RX_INLINE Matrix rows_of(const Matrix& matrix, int first, int count) {
  return matrix.block(first, 0, count, matrix.columns);
}

// The root mean square of the rows' norms.
RX_INLINE Real typical_norm(const Matrix& rows) {
  return norm(rows) * (1 / root(double(rows.rows)));
}

// Random numbers of about size 1, which are the same for every member.
class Noise {
 public:
  RX_FUNCTION Noise(int longest, Arena& arena)
      : table_(arena.vector(longest + kOffsets + kProbes * kRowShifts + kPackWidth)) {
    for (int j = 0; j < table_.columns; ++j)
      table_[j] = scattered_sign(j, 1) * (0.5 + (next() >> 24) / 256.0);
    // The table's length depends on the variant, and the noise must not.
    state_ = 1;
  }

  // Adds noise to each row. In column j the noise has the size sizes[j].
  template <int kRows>
  RX_INLINE void add_to(const Matrix& rows, const Matrix& sizes) {
    const unsigned bits = next();
    const int row_shift = 1 + int(calls_++ % kRowShifts);
    const Pack sign = spread(bits >> 31 ? 1 : -1);
    const Matrix table = table_.block(0, int(bits >> 16 & (kOffsets - 1)), 1, rows.columns);
    for (int j = 0; j < rows.columns; j += kPackWidth) {
      const Pack size = sizes.pack(0, j) * sign;
      RX_UNROLL
      for (int i = 0; i < kRows; ++i) {
        rows.pack(i, j) =
            multiply_add(size, Pack(table.pack(0, j + i * row_shift)), Pack(rows.pack(i, j)));
      }
    }
  }

 private:
  // Each call starts reading the table at one of kOffsets random places, and each row starts a
  // little further on. That shift differs between nearby calls. Otherwise the noise of a state and
  // that of an input could cancel in all probes at once, as the terms themselves do.
  static constexpr int kOffsets = 16;
  static constexpr int kRowShifts = 8;

  // The linear congruential generator of Numerical Recipes.
  RX_INLINE unsigned next() { return state_ = state_ * 1664525u + 1013904223u; }

  Matrix table_;
  unsigned state_ = 1;
  unsigned calls_ = 0;
};

// In a trial, it moves each entry of a matrix by a few roundings, so that all later roundings
// differ from those of the first run.
struct Shaker {
  // The matrices that are moved. Each has its own pattern, or two moves could cancel.
  enum Site { kX, kLinear, kWeight, kGain, kOffset, kState, kInX, kInLinear, kInState };

  // A dual variant has its trial in every run. In double precision its other checks see the rest.
  bool is_on = kIsDual && kIsExtended;

  RX_INLINE void operator()(const Matrix& matrix, Site site) const {
    if (is_on) move(matrix, site);
  }

  RX_FUNCTION static void move(In<Matrix> matrix, int site) {
    constexpr double kGoldenSection = 0.6180339887498949;
    const double unit =
        kTrialChange * kEps * (site == kGain || site == kOffset ? kGainTrialFactor : 1);
    RX_EACH(i, j, matrix) {
      const double turns = kGoldenSection * (1 + site + 3 * i + 7 * j);
      const double size = unit * (0.5 + (turns - int(turns)));
#if RX_DUAL
      const double amount = size * scattered_sign(i + site, j);
      matrix(i, j) += Real::of(matrix(i, j).high.lanes_times({0, 0, amount, -amount}));
#else
      matrix(i, j) += matrix(i, j) * (size * scattered_sign(i + site, j));
#endif
    }
  }
};

// The row vectors that a step transforms in the same way: p and its probes, if there are linear
// terms, and the probes of X. A second set of `Lines` holds their counterparts in the inputs, h or
// k.
struct Lines {
  Matrix all;

  RX_INLINE bool has_linear() const { return all.rows > kProbes; }
  RX_INLINE Matrix linear() const { return rows_of(all, 0, 1); }
  RX_INLINE Matrix linear_probes() const { return rows_of(all, 1, kLinearProbes); }
  RX_INLINE Matrix probes() const { return rows_of(all, all.rows - kProbes, kProbes); }
};

class Recursion {
 public:
  Matrix x;
  Lines lines;
  // By how much the norm of X is above its trace, which is zero for a semidefinite X.
  Real excess = 0;
  // W, its inverse Cholesky factor Z, and the lines of h, all from the last step that had inputs.
  Matrix weight, whitening;
  Lines of_inputs;
  // ZH, and the lines of Zh.
  Matrix whitened;
  Lines whitened_lines;
  // In units of eps: the relative error of W that rounding R causes, and the factor by which the
  // errors of X enter p.
  Real of_rounding_r = 0;
  Real coupling = 0;
  Noise noise;

  // X and p start as zero.
  RX_FUNCTION Recursion(int n, int m, bool has_linear, Shaker shake, Arena& arena)
      : noise(n > m ? n : m, arena), shake_(shake) {
    const int count = kProbes + (has_linear ? 1 + kLinearProbes : 0);
    stack_ = arena.matrix(n + count + m, n);
    clear(stack_);
    x = rows_of(stack_, 0, n);
    lines = {rows_of(stack_, n, count)};
    by_b_ = arena.matrix(count + m, m);
    of_inputs = {rows_of(by_b_, 0, count)};
    weight = rows_of(by_b_, count, m);
    whitening = arena.matrix(m, m);
    clear(whitening);
    whitened = arena.matrix(m, n);
    whitened_lines = {arena.matrix(count, m)};
  }

  // The relative error of W, in units of eps. It is not finite unless W is positive definite.
  RX_INLINE Real weight_error() const {
    return squared_norm(whitened_lines.probes()) * (1.0 / kProbes) + of_rounding_r;
  }

  // The error of X, in the same units.
  RX_INLINE Real x_error() const { return squared_norm(lines.probes()) * (1.0 / kProbes); }

  // The error of p, in the same units.
  RX_INLINE Real linear_error() const { return typical_norm(lines.linear_probes()); }

  RX_FUNCTION void step(const Stage& stage, Arena arena) {
    const int n = x.rows;
    const int count = lines.all.rows;
    const int m = stage.b ? weight.rows : 0;
    shake_(x, Shaker::kX);
    if (lines.has_linear()) shake_(lines.linear(), Shaker::kLinear);
    // `sizes` holds the sizes of the terms. Its first row d bounds the entries of X by dd', and its
    // second row is |p̃|.
    Matrix sizes = arena.matrix(1 + lines.has_linear(), n);
    const Matrix along_drift = arena.vector(kProbes);
    measure(sizes, along_drift, stage.drift);
    if (m > 0) weigh_inputs(stage, sizes, arena);

    Matrix target = rows_of(stack_, n + count, m);
    if (stage.a) {
      const Matrix by_a = product_of(rows_of(stack_, 0, n + count + m), stage.a, arena);
      copy(x, stage.q);
      product(x, stage.a.transposed(), rows_of(by_a, 0, n),
              kAdd | (m > 0 ? kTriangle : kSymmetric));
      copy(lines.all, rows_of(by_a, n, count));
      target = rows_of(by_a, n + count, m);
      sizes = product_of(sizes, stage.a_sizes, arena);
    }
    if (stage.q_linear) add_linear_term(lines, sizes, stage.q_linear);
    if (stage.s) add(target, stage.s);
    if (m > 0) eliminate_inputs(stage, target, sizes, arena);
    add_noise(lines, sizes);
    if (m > 0 && lines.has_linear()) couple(along_drift);
  }

  // The errors of the K and k that find_gain gave with this `offset`, in the same units.
  RX_INLINE Real gain_error(const Lines& offset, Real gain_size) const {
    return typical_norm(offset.probes()) * rough_root(x_error()) + of_rounding_r * gain_size;
  }
  RX_INLINE Real offset_error(const Lines& offset, Real offset_size) const {
    return typical_norm(offset.linear_probes()) + of_rounding_r * offset_size;
  }

  // K and the lines of k, for the last step with inputs.
  RX_FUNCTION void find_gain(In<Matrix> gain, In<Lines> offset) const {
    product(gain, whitening.transposed(), whitened);
    product(offset.all, whitened_lines.all, whitening);
    shake_(gain, Shaker::kGain);
    if (!offset.has_linear()) return;
    shake_(offset.linear(), Shaker::kOffset);
    for (int i = 0; i < kLinearProbes; ++i) {
      add_row(offset.linear_probes(), i, coupling, offset.probes(), i, 0);
    }
  }

 private:
  // Fills `sizes`, turns p into p̃, and finds each probe's component along the drift.
  RX_INLINE void measure(const Matrix& sizes, const Matrix& along_drift,
                         const Matrix& drift) const {
    const int n = x.rows;
    for (int i = 0; i < n; ++i) sizes[i] = x(i, i);
    RX_EACH_PACK(i, j, rows_of(sizes, 0, 1)) {
      sizes.pack(0, j) = rough_root(magnitude(Pack(sizes.pack(0, j))) + spread(excess));
    }
    if (!lines.has_linear()) return;
    Real reach = 0;
    for (int i = 0; i < drift.columns; ++i) reach += sizes[i] * magnitude(drift[i]);
    for (int j = 0; j < n; j += kPackWidth) {
      sizes.pack(1, j) = magnitude(Pack(lines.all.pack(0, j))) + spread(reach) * sizes.pack(0, j);
    }
    for (int i = 0; i < kProbes; ++i) along_drift[i] = dot(lines.probes(), i, drift);
    if (drift) product(lines.linear(), drift, x, kAdd);
  }

  RX_INLINE static void add_linear_term(const Lines& to, const Matrix& sizes, const Matrix& term) {
    for (int j = 0; j < term.columns; j += kPackWidth) {
      to.all.pack(0, j) += term.pack(0, j);
      sizes.pack(1, j) += magnitude(Pack(term.pack(0, j)));
    }
  }

  RX_INLINE void add_noise(const Lines& to, const Matrix& sizes) {
    noise.add_to<kProbes>(to.probes(), sizes);
    if (to.has_linear()) noise.add_to<kLinearProbes>(to.linear_probes(), rows_of(sizes, 1, 1));
  }

  // Finds B'X, W and the lines of h.
  RX_INLINE void weigh_inputs(const Stage& stage, const Matrix& sizes, Arena arena) {
    const int n = x.rows;
    product(rows_of(stack_, n + lines.all.rows, weight.rows), stage.b.transposed(), x);
    product(by_b_, rows_of(stack_, n, by_b_.rows), stage.b);
    add(weight, stage.r);
    shake_(weight, Shaker::kWeight);
    const Matrix input_sizes = product_of(sizes, stage.b_sizes, arena);
    if (stage.r_linear) add_linear_term(of_inputs, input_sizes, stage.r_linear);
    add_noise(of_inputs, input_sizes);
  }

  // Subtracts H'K and H'k, and adds their rounding errors to `sizes`. `target` is H.
  RX_INLINE void eliminate_inputs(const Stage& stage, const Matrix& target, const Matrix& sizes,
                                  Arena arena) {
    const int m = weight.rows;
    invert_factor(whitening, copy_of(weight, arena), arena);
    product(whitened, whitening, target);
    product(whitened_lines.all, of_inputs.all, copy_of(whitening.transposed(), arena));
    // Without A, both triangles of X are up to date, and the whole product is quicker than half of
    // it and a mirroring.
    product(x, whitened.transposed(), whitened, kSubtract | (stage.a ? kSymmetric : kAssign));
    product(lines.all, whitened_lines.all, whitened, kSubtract);

    of_rounding_r = 0;
    for (int i = 0; i < m; ++i) {
      for (int j = 0; j <= i; ++j)
        of_rounding_r += square(whitening(i, j)) * magnitude(stage.r(j, j));
    }
    const Real of_offset =
        lines.has_linear() ? rough_root(of_rounding_r * squared_norm(whitened_lines.linear())) : 0;
    for (int j = 0; j < x.rows; j += kPackWidth) {
      Pack squares = spread(0);
      for (int i = 0; i < m; ++i) squares += whitened.pack(i, j) * whitened.pack(i, j);
      const Pack size = rough_root(spread(of_rounding_r) * squares);
      sizes.pack(0, j) += size;
      if (lines.has_linear()) sizes.pack(1, j) += size * spread(of_offset);
    }
  }

  // An error δX moves p by (A - BK)' δX (drift - Bk).
  RX_INLINE void couple(const Matrix& along_drift) {
    Real squares = 0;
    for (int i = 0; i < kProbes; ++i) {
      squares += square(along_drift[i] - dot(whitened_lines.probes(), i, whitened_lines.linear()));
    }
    coupling = rough_root(squares * (1.0 / kProbes));
    for (int i = 0; i < kLinearProbes; ++i) {
      add_row(lines.linear_probes(), i, coupling, lines.probes(), i, 0);
    }
  }

  const Shaker shake_;
  // X, the lines and B'X, stacked so that one product multiplies them all by A.
  Matrix stack_;
  // The lines and B'X, each times B.
  Matrix by_b_;
};

}  // namespace
}  // namespace riccatix
