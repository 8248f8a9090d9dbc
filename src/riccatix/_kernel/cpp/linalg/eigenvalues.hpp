// Computes eigenvalues by balancing, the Hessenberg form, and Francis's double-shift QR iteration.
//
// Each member of a SIMD group deflates at its own pace, and is left unchanged by the other members'
// reflections. If a `basis` is given, it accumulates V' of H = V⁻¹AV, and all of H is kept up to
// date.
#pragma once

#include "balancing.hpp"
#include "inverse.hpp"

namespace riccatix {
namespace {

// Column k += factors[j] times column j, for each later j. It reads along a few rows at a time.
RX_INLINE void add_columns(const Matrix& h, int k, const Matrix& factors) {
  constexpr int kRows = RX_VECTOR_BYTES && !kIsExtended ? 8 : 1;
  const auto in_rows = [&](int top, auto count) RX_INLINED {
    Real sums[decltype(count)::kValue];
    RX_UNROLL
    for (int i = 0; i < decltype(count)::kValue; ++i) sums[i] = h(top + i, k);
    for (int j = k + 1; j < h.rows; ++j) {
      const Real factor = factors[j];
      RX_UNROLL
      for (int i = 0; i < decltype(count)::kValue; ++i)
        sums[i] = multiply_add(factor, h(top + i, j), sums[i]);
    }
    RX_UNROLL
    for (int i = 0; i < decltype(count)::kValue; ++i) h(top + i, k) = sums[i];
  };
  int top = 0;
  for (; top + kRows <= h.rows; top += kRows) in_rows(top, Size<kRows>{});
  for (; top < h.rows; ++top) in_rows(top, Size<1>{});
}

// Reduces to Hessenberg form by elimination with pivoting, which takes half the work of reflections
// and keeps zeros. If `h` has more columns than rows, the others get only the row operations.
RX_FUNCTION void reduce_to_hessenberg(Matrix h, Matrix basis, Arena arena) {
  const int n = h.rows;
  const Matrix factors = arena.vector(n);
  for (int k = 1; k + 1 < n; ++k) {
    const Real pivot = choose_pivot(h, k, k - 1, 1);
    swap_rows_if_needed(h, k, pivot);
    swap_rows_if_needed(h.transposed(), k, pivot);
    swap_rows_if_needed(basis, k, pivot);
    const Real reciprocal = select(magnitude(h(k, k - 1)) >= kSmallest, 1 / h(k, k - 1), 0);
    bool has_eliminated = false;
    for (int i = k + 1; i < n; ++i) {
      const Real factor = h(i, k - 1) * reciprocal;
      factors[i] = factor;
      if (!any(!(h(i, k - 1) == 0))) continue;
      has_eliminated = true;
      add_row(h, i, -factor, h, k, k);
      h(i, k - 1) = 0;
      add_row(basis, k, factor, basis, i, 0);
    }
    if (has_eliminated) add_columns(h, k, factors);
  }
}

// The rows of each member's last unreduced block of order three or more, and a pair of shifts.
struct ActiveBlock {
  Real first = -1;
  Real last = -1;
  // The shifts are the eigenvalues of [a b; c d].
  Real a = 0;
  Real d = 0;
  Real bc = 0;
  Real coupling = 0;
  // The rows that hold the blocks of all members.
  int top = 0;
  int bottom = -1;
};

// Sets negligible subdiagonal entries to zero, and finds what is left to do above row `bottom`.
RX_INLINE ActiveBlock deflate(Matrix h, int bottom) {
  ActiveBlock block;
  Real start = 0;
  for (int k = 1; k <= bottom; ++k) {
    // The matrix has a size of about 1, so the second term is far below its rounding errors.
    const Real negligible = kEps * (magnitude(h(k - 1, k - 1)) + magnitude(h(k, k)) + 0.01);
    const Mask coupled = magnitude(h(k, k - 1)) > negligible;
    h(k, k - 1) = select(coupled, h(k, k - 1), 0);
    start = select(coupled, start, k);
    const Mask large = start <= k - 2;
    if (!any(large)) continue;
    block.first = select(large, start, block.first);
    block.last = select(large, k, block.last);
    block.a = select(large, h(k - 1, k - 1), block.a);
    block.d = select(large, h(k, k), block.d);
    block.bc = select(large, h(k - 1, k) * h(k, k - 1), block.bc);
    const Real coupling = magnitude(h(k, k - 1)) + magnitude(h(k - 1, k - 2));
    block.coupling = select(large, coupling, block.coupling);
    block.bottom = k;
  }
  block.top = bottom;
  for (int member = 0; member < kWidth; ++member) {
    const int first = int(value_of(block.first, member));
    if (first >= 0 && first < block.top) block.top = first;
  }
  return block;
}

// I - u v' with v = (1, v1, v2), on three rows or on two.
struct Reflection {
  Real u0, u1, u2, v1, v2;
  bool has_third;

  // Applies it to the rows from k on, in the columns [from, to). It may also change a few columns
  // beyond those.
  RX_INLINE void apply(Matrix side, int k, int from, int to) const {
    int j = from;
    const bool has_packs = kPackWidth > 1 && side.column_step == 1;
    for (; j < to && (!has_packs || j % kPackWidth != 0); ++j) {
      on_column<Real>([&](int i) -> Real& { return side(k + i, j); }, [](Real x) { return x; });
    }
    for (; has_packs && j < to; j += kPackWidth) {
      on_column<Pack>([&](int i) -> StoredPack& { return side.pack(k + i, j); },
                      [](Real x) { return spread(x); });
    }
  }

  RX_INLINE void on_packs(Pack (&packs)[3]) const {
    on_column<Pack>([&](int i) -> Pack& { return packs[i]; }, [](Real x) { return spread(x); });
  }

 private:
  template <class Number, class Entry, class Widen>
  RX_INLINE void on_column(Entry entry, Widen wide) const {
    const Number first = entry(0);
    const Number second = entry(1);
    Number along = multiply_add(wide(v1), second, first);
    if (has_third) {
      const Number third = entry(2);
      along = multiply_add(wide(v2), third, along);
      entry(2) = multiply_add(-along, wide(u2), third);
    }
    entry(0) = multiply_add(-along, wide(u0), first);
    entry(1) = multiply_add(-along, wide(u1), second);
  }
};

#if RX_HAS_PACKS
// The reflections of a stretch of columns, which the rows above it have yet to get. Each of those
// rows takes them all in one pass, and several rows share a pack.
class WaitingReflections {
 public:
  RX_INLINE WaitingReflections(const Matrix& h, int top, int first)
      : h_(h), top_(top), first_(first) {}

  // Keeps the next reflection for the rows above the one that it returns.
  RX_INLINE int defer(const Reflection& reflection) {
    if (count_ == kMost || !reflection.has_third) catch_up();
    const int rows = (first_ - top_) / kRows * kRows;
    if (!reflection.has_third) return top_;
    waiting_[count_++] = reflection;
    return top_ + rows;
  }

 private:
  static constexpr int kMost = 16;
  // Two packs hide the latency of one reflection after another.
  static constexpr int kPacks = 2;
  static constexpr int kRows = kPacks * kPackWidth;

  RX_FUNCTION void catch_up() {
    const Matrix h = h_;
    for (int top = top_; top + kRows <= first_; top += kRows) {
      const auto read = [&](int pack, int column) RX_INLINED {
        Pack entries;
        RX_UNROLL
        for (int i = 0; i < kPackWidth; ++i)
          entries[i] = h(top + pack * kPackWidth + i, first_ + column).high;
        return entries;
      };
      const auto write = [&](int pack, int column, Pack entries) RX_INLINED {
        RX_UNROLL
        for (int i = 0; i < kPackWidth; ++i)
          h(top + pack * kPackWidth + i, first_ + column).high = entries[i];
      };
      Pack held[kPacks][3];
      for (int pack = 0; pack < kPacks; ++pack) {
        held[pack][1] = read(pack, 0);
        held[pack][2] = read(pack, 1);
      }
      for (int k = 0; k < count_; ++k) {
        RX_UNROLL
        for (int pack = 0; pack < kPacks; ++pack) {
          held[pack][0] = held[pack][1];
          held[pack][1] = held[pack][2];
          held[pack][2] = read(pack, k + 2);
          waiting_[k].on_packs(held[pack]);
          write(pack, k, held[pack][0]);
        }
      }
      for (int pack = 0; pack < kPacks; ++pack) {
        write(pack, count_, held[pack][1]);
        write(pack, count_ + 1, held[pack][2]);
      }
    }
    first_ += count_;
    count_ = 0;
  }

  Matrix h_;
  int top_;
  // The column of the first reflection that waits.
  int first_;
  int count_ = 0;
  Reflection waiting_[kMost];
};
#endif

// One implicit QR step on each member's block: a bulge is made at its top and chased down.
RX_FUNCTION void chase_bulge(Matrix h, Matrix basis, const ActiveBlock& block) {
  const int top = block.top;
  const int bottom = block.bottom;
#if RX_HAS_PACKS
  WaitingReflections waiting(h, basis ? 0 : top, top);
#endif
  for (int k = top; k < bottom; ++k) {
    const bool has_third = k + 2 <= bottom;
    const Mask starts = block.first == k;
    const Mask continues = (block.first < k) & (block.last > k);
    Real x = 0;
    Real y = 0;
    Real z = 0;
    if (k > top) {
      x = select(continues, h(k, k - 1), 0);
      y = select(continues, h(k + 1, k - 1), 0);
      if (has_third) z = select(continues, h(k + 2, k - 1), 0);
    }
    if (has_third && any(starts)) {
      // The first column of (H - aI)(H - dI) - bcI. Multiplied out, it would lose every digit
      // within a cluster of eigenvalues.
      const Real corner = (h(k, k) - block.a) * (h(k, k) - block.d) - block.bc;
      x = select(starts, corner + h(k, k + 1) * h(k + 1, k), x);
      y = select(starts, h(k + 1, k) * ((h(k, k) - block.a) + (h(k + 1, k + 1) - block.d)), y);
      z = select(starts, h(k + 1, k) * h(k + 2, k + 1), z);
    }

    // It reflects (x, y, z) onto (-length, 0, 0).
    const Real squares = x * x + y * y + z * z;
    const Mask acts = squares >= kSmallest / kEps;
    const Real length = with_sign_of(root(squares), x);
    const Real head = x + length;
    const Real reciprocal = select(acts, 1 / (length * head), 0);
    const Real u0 = head * head * reciprocal;
    const Real u1 = head * y * reciprocal;
    const Real u2 = head * z * reciprocal;
    const Real v1 = length * y * reciprocal;
    const Real v2 = length * z * reciprocal;
    if (k > top) {
      h(k, k - 1) = select(continues & acts, -length, h(k, k - 1));
      h(k + 1, k - 1) = 0;
      if (has_third) h(k + 2, k - 1) = 0;
    }

    const Reflection reflection{u0, u1, u2, v1, v2, has_third};
    reflection.apply(h, k, k, basis ? h.columns : bottom + 1);
#if RX_HAS_PACKS
    const int first_row = waiting.defer(reflection);
#else
    const int first_row = basis ? 0 : top;
#endif
    reflection.apply(h.transposed(), k, first_row, k + 3 < bottom ? k + 4 : bottom + 1);
    reflection.apply(basis, k, 0, basis.columns);
  }
}

// The eigenvalues of a block triangular matrix whose blocks have order one or two.
RX_INLINE void read_eigenvalues(Matrix h, Matrix real, Matrix imaginary) {
  for (int k = 0; k < h.rows; ++k) {
    real[k] = h(k, k);
    imaginary[k] = 0;
    if (k == 0) continue;
    const Mask pair = !(h(k, k - 1) == 0);
    if (!any(pair)) continue;
    const Real mean = 0.5 * (h(k - 1, k - 1) + h(k, k));
    const Real half_gap = 0.5 * (h(k - 1, k - 1) - h(k, k));
    const Real discriminant = half_gap * half_gap + h(k - 1, k) * h(k, k - 1);
    const Real offset = root(magnitude(discriminant));
    const Real real_offset = select(discriminant < 0, 0, offset);
    const Real imaginary_offset = select(pair & (discriminant < 0), offset, 0);
    real[k - 1] = select(pair, mean + real_offset, real[k - 1]);
    real[k] = select(pair, mean - real_offset, real[k]);
    imaginary[k - 1] += imaginary_offset;
    imaginary[k] -= imaginary_offset;
  }
}

// The cap on the QR steps for one eigenvalue, as in LAPACK. Two or three steps are usual.
constexpr int kMaxStepsPerEigenvalue = 30;

// After this many steps without a deflation, an arbitrary pair of shifts breaks a possible cycle.
constexpr int kExceptionalShiftPeriod = 10;

struct Spectrum {
  Matrix real;
  Matrix imaginary;
  // The size of the balanced matrix, to which the rounding errors are relative.
  Real size;
  Mask found;

  RX_INLINE Spectrum(int order, Arena& arena)
      : real(arena.vector(order)), imaginary(arena.vector(order)), size(0), found(nowhere()) {}

  // The squared distance between eigenvalue i and a point.
  RX_INLINE Real squared_gap(int i, Real point_real, Real point_imaginary) const {
    return square(real[i] - point_real) + square(imaginary[i] - point_imaginary);
  }
};

// Finds the eigenvalues of the wanted members, and destroys `h`. If a `basis` is given, `h` becomes
// block triangular, with blocks of order one or two.
RX_FUNCTION void find_eigenvalues(Spectrum& spectrum, Matrix h, Mask wanted, Arena arena,
                                  Matrix basis = {}) {
  const int n = h.rows;
  wanted &= is_finite(h);
  fill_where(!wanted, h, 0);
  const Matrix scales = arena.vector(n);
  balance(h, scales, arena);
  const Real unit = nearest_power(largest(h));
  multiply(h, inverse_of_power(unit));
  spectrum.size = unit * norm(h);
  RX_EACH(i, j, basis) basis(i, j) = i == j ? scales[i] : 0;
  reduce_to_hessenberg(h, basis, arena);

  ActiveBlock block = deflate(h, n - 1);
  Real waited = 0;
  for (int step = 0; step < kMaxStepsPerEigenvalue * n && block.bottom >= 0; ++step) {
    waited += 1;
    const Mask stuck = waited >= kExceptionalShiftPeriod;
    const Real centre = 0.5 * (block.a + block.d) + 0.75 * block.coupling;
    block.a = select(stuck, centre, block.a);
    block.d = select(stuck, centre, block.d);
    block.bc = select(stuck, -0.4375 * square(block.coupling), block.bc);
    chase_bulge(h, basis, block);
    const Real last = block.last;
    block = deflate(h, block.bottom);
    waited = select(stuck | (block.last < last), 0, waited);
  }
  read_eigenvalues(h, spectrum.real, spectrum.imaginary);
  multiply(spectrum.real, unit);
  multiply(spectrum.imaginary, unit);
  if (basis) multiply(h, unit);
  spectrum.found = wanted & (block.last < 0) & is_finite(spectrum.real);
}

}  // namespace
}  // namespace riccatix
