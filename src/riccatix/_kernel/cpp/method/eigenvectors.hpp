// The derivatives of a real matrix's eigenvalues, from its eigenvectors.
//
// A simple eigenvalue with the right vector x and the left vector y, where yx = 1, changes by
// y dC x. Each copy of a repeated eigenvalue gets the mean of that over all the copies, which does
// not depend on the choice of their vectors. The vectors are those of the Schur form's triangle T.
#pragma once

#include "../linalg/schur_form.hpp"

namespace riccatix {
namespace {

// Copies are moved apart by this share of their size, which is far above their rounding errors and
// far below kCopyGap. If they lack eigenvectors, those of the moved ones are nearly parallel.
constexpr double kNudge = 2e-12;

// The size against which a pole's error is measured.
RX_INLINE Real pole_size(Complex pole, bool discrete) {
  return discrete ? larger(pole.size(), kLeastRadius) : pole.size();
}

// Poles that lie nearer than this count as copies, as in `copy_gaps` of _numerics/copies.py.
RX_INLINE Real copy_gap(Complex pole, bool discrete, double eps) {
  const Real size = pole.size();
  const Real speed = discrete ? smaller((pole - Complex{1, 0}).size(), size) : size;
  return larger(kCopyGap * speed, kCopyRoundings * eps * size) + (discrete ? kLeastCopyGap : 0);
}

// Matrices of poles, of their changes and of gradients in them have a row for each pole, with the
// real and the imaginary part as columns.
RX_INLINE Complex pole_at(const Matrix& poles, int i) { return {poles(i, 0), poles(i, 1)}; }

class Eigenvectors {
 public:
  // `poles` are the eigenvalues as the caller has them: in its order, and rounded to `eps`.
  // `sign` is 1 or -1, and gives a trial other nudges.
  RX_FUNCTION Eigenvectors(In<Matrix> loop, In<Matrix> poles, bool discrete, double eps,
                           double sign, Mask wanted, Arena& arena)
      : n_(loop.rows),
        form_(loop, wanted, arena),
        right_(complex_zeros(n_, n_, arena)),
        left_(complex_zeros(n_, n_, arena)),
        shares_(arena.like(loop)),
        is_sound_(arena.vector(n_)) {
    Arena scratch = arena;
    const Copies copies = find_copies(discrete, eps, scratch);
    match(poles, copies, eps);
    nudge_apart(copies, discrete, sign);
    substitute(scratch);
    drop_unsound(copies, scratch);
  }

  // Whether the caller's pole i has a derivative here.
  RX_INLINE Mask is_sound(int i) const { return is_sound_[i] > 0; }

  // The changes of the poles for this change of the matrix. Those that are not sound are zero.
  RX_FUNCTION void find_changes(In<Matrix> changes, In<Matrix> loop_change, Arena arena) const {
    // D = G'V⁻¹ dC VG
    const ComplexMatrix d = complex_zeros(n_, n_, arena);
    product(d.real, form_.inverse, product_of(loop_change, form_.basis, arena));
    form_.rotate_in(d);
    const ComplexMatrix yd = complex_zeros(n_, n_, arena);
    const Matrix own = arena.like(changes);
    for (int i = 0; i < n_; ++i) {
      for (int k = i; k < n_; ++k) yd.add_row(i, left_(i, k), d, k, 0);
      Complex sum{0, 0};
      for (int j = 0; j <= i; ++j) sum = sum + yd(i, j) * right_(j, i);
      own(i, 0) = sum.real;
      own(i, 1) = sum.imaginary;
    }
    product(changes, shares_, own);
  }

  // The gradient in the matrix, from the gradients g in the poles.
  // It is the transpose of V Re(GPG') V⁻¹, with P = Σ conj(g) xy.
  RX_FUNCTION void find_gradient(In<Matrix> gradient, In<Matrix> in_poles, Arena arena) const {
    const Matrix own = product_of(shares_.transposed(), in_poles, arena);
    const ComplexMatrix p = complex_zeros(n_, n_, arena);
    for (int j = 0; j < n_; ++j) {
      const Complex weight = pole_at(own, j).conjugate();
      if (!any(!weight.is_zero())) continue;
      for (int i = 0; i <= j; ++i) p.add_row(i, weight * right_(i, j), left_, j, j);
    }
    form_.rotate_out(p);
    const Matrix half = product_of(p.real, form_.inverse, arena);
    copy(gradient, product_of(form_.basis, half, arena).transposed());
  }

 private:
  struct Copies {
    // 1 where eigenvalues i and j are copies, as each is of itself, and else 0.
    Matrix of;
    // For each eigenvalue, how many copies it has, and how far the nearest other one is.
    Matrix counts, gaps;
  };

  RX_INLINE Complex value(int i) const { return form_.triangle(i, i); }

  RX_FUNCTION Copies find_copies(bool discrete, double eps, Arena& arena) const {
    const Copies copies{arena.matrix(n_, n_), arena.vector(n_), arena.vector(n_)};
    const Matrix limits = arena.vector(n_);
    for (int i = 0; i < n_; ++i) limits[i] = copy_gap(value(i), discrete, eps);
    clear(copies.counts);
    fill(copies.gaps, kLargest);
    RX_EACH(i, j, copies.of) {
      const Real gap = (value(i) - value(j)).size();
      const Mask is_copy = gap <= larger(limits[i], limits[j]);
      copies.of(i, j) = select(is_copy, 1, 0);
      copies.counts[i] += copies.of(i, j);
      copies.gaps[i] = select(is_copy, copies.gaps[i], smaller(gap, copies.gaps[i]));
    }
    return copies;
  }

  // Gives each of the caller's poles equal shares of the nearest eigenvalue's copies. A pole that
  // is not plainly nearest to one eigenvalue gets none.
  RX_FUNCTION void match(In<Matrix> poles, const Copies& copies, double eps) const {
    clear(shares_);
    for (int i = 0; i < n_; ++i) {
      const Complex pole = pole_at(poles, i);
      Real least = kLargest;
      Real nearest = -1;
      for (int j = 0; j < n_; ++j) {
        const Real distance = (value(j) - pole).size();
        nearest = select(distance < least, j, nearest);
        least = smaller(distance, least);
      }
      const Real error = least - eps / 2 * pole.size();
      for (int j = 0; j < n_; ++j) {
        const Mask is_match = (nearest == j) & (error < copies.gaps[j] / kPoleSeparation);
        if (any(is_match))
          add_row(shares_, i, select(is_match, 1 / copies.counts[j], 0), copies.of, j, 0);
      }
    }
  }

  RX_FUNCTION void nudge_apart(const Copies& copies, bool discrete, double sign) const {
    for (int i = 1; i < n_; ++i) {
      Real earlier = 0;
      for (int j = 0; j < i; ++j) earlier += copies.of(i, j);
      form_.triangle.real(i, i) += sign * kNudge * earlier * pole_size(value(i), discrete);
    }
  }

  // The right vectors are the columns of a unit upper triangle, and the left ones the rows of
  // another. Each vector is found by itself, so that a defective eigenvalue spoils no other's.
  RX_FUNCTION void substitute(Arena arena) const {
    const ComplexMatrix t = form_.triangle;
    const ComplexMatrix sums = complex_zeros(n_, n_, arena);
    for (int i = n_ - 1; i >= 0; --i) {
      for (int k = i + 1; k < n_; ++k) right_.add_row(i, t(i, k), right_, k, k);
      sums.add_row(i, {1, 0}, t, i, i);
      for (int j = i + 1; j < n_; ++j) {
        const Complex per_gap = (value(j) - value(i)).reciprocal();
        right_.set(i, j, bounded(right_(i, j) * per_gap));
        left_.set(i, j, bounded(sums(i, j) * per_gap * -1));
        sums.add_row(i, left_(i, j), t, j, j);
      }
      right_.set(i, i, {1, 0});
      left_.set(i, i, {1, 0});
    }
  }

  // The vectors of a long Jordan chain would overflow, and infinity would spread to other vectors.
  RX_INLINE static Complex bounded(Complex entry) {
    return select(entry.size() < kMaxRange, entry, {kMaxRange, 0});
  }

  // An eigenvalue is sound if rounding cannot move it near another one, and if its copies have
  // independent vectors and are all copies of each other.
  RX_FUNCTION void drop_unsound(const Copies& copies, Arena arena) const {
    const Matrix faults = arena.vector(n_);
    for (int j = 0; j < n_; ++j) {
      Real right_size = 0;
      Real left_size = 0;
      Mask is_whole = everywhere();
      for (int i = 0; i < n_; ++i) {
        right_size += right_(i, j).size();
        left_size += left_(j, i).size();
        const Mask fits =
            (right_(i, j).size() < kMaxCopySkew) & (copies.counts[i] == copies.counts[j]);
        is_whole &= (copies.of(i, j) == 0) | fits;
      }
      const Real error = kEps * form_.size * right_size * left_size;
      faults[j] = select(is_whole & (error < copies.gaps[j] / kPoleSeparation), 0, 1);
    }
    for (int i = 0; i < n_; ++i) {
      Real total = 0;
      Real faulty = 0;
      for (int j = 0; j < n_; ++j) {
        total += shares_(i, j);
        faulty += shares_(i, j) * faults[j];
      }
      is_sound_[i] = select(faulty == 0, total, 0);
      fill_where(!is_sound(i), shares_.block(i, 0, 1, n_), 0);
    }
  }

  const int n_;
  const SchurForm form_;
  const ComplexMatrix right_, left_;
  // Row i holds the weight of each eigenvalue in the caller's pole i.
  const Matrix shares_;
  const Matrix is_sound_;
};

}  // namespace
}  // namespace riccatix
