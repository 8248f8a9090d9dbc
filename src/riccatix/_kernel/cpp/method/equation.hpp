// Defines `Equation`: the real equations of one SIMD group, also in the form with E divided out.
#pragma once

#include "../linalg/compensated.hpp"
#include "../linalg/inverse.hpp"

namespace riccatix {
namespace {

// An absent `e` is the identity and an absent `s` is zero. A Lyapunov equation has m = 0.
// With G given, `b` holds G, m equals n and `r` is the identity.
struct Equation {
  int n = 0;
  int m = 0;
  bool discrete = false;
  bool given_g = false;
  // Whether Q and X are not symmetric, as a Lyapunov equation allows.
  bool is_general = false;
  // Whether a Lyapunov equation is solved by the Schur method, in place of Smith's iteration.
  bool by_schur = false;
  Matrix a, b, q, r, e, s;
  // The rounding error of G, if G was computed from B and R.
  Matrix b_low;
  // E⁻¹, E⁻¹A, and E⁻¹B or E⁻¹GE⁻ᵀ: the equation with E = I that E'XE solves.
  Matrix e_inverse, reduced_a, reduced_b;
  // x = states * x^ and u = inputs * u^, and the rows of E and A are multiplied by `rows`.
  Matrix rows, states, inputs;

  // The mode of a product that is as symmetric as X.
  RX_INLINE int symmetry() const { return is_general ? kAssign : kSymmetric; }
};

RX_INLINE Mask is_singular(Real sensitivity, double eps) {
  return !(sensitivity * (kSingularityMargin * eps) < 1);
}

// Fills in the reduced equation. Returns the members whose E is singular for data of this
// precision.
RX_FUNCTION Mask reduce(Equation& eq, double eps, Arena& arena) {
  eq.reduced_a = eq.a;
  eq.reduced_b = eq.b;
  if (!eq.e) return nowhere();
  eq.e_inverse = arena.like(eq.e);
  const Mask singular = is_singular(equilibrated_inverse(eq.e_inverse, eq.e, arena), eps);
  eq.reduced_a = product_of(eq.e_inverse, eq.a, arena);
  if (eq.given_g) {
    eq.reduced_b = copy_of(eq.b, arena);
    apply_congruence(eq.reduced_b, eq.e_inverse.transposed(), arena);
  } else {
    eq.reduced_b = product_of(eq.e_inverse, eq.b, arena);
  }
  return singular;
}

// Converts E'XE to X, in place.
RX_INLINE void lift(const Equation& eq, const Matrix& x, Arena arena) {
  if (eq.e) apply_congruence(x, eq.e_inverse, arena, eq.symmetry());
}

// E⁻¹M, as a new matrix.
RX_INLINE Matrix reduced_copy(const Equation& eq, const Matrix& matrix, Arena& arena) {
  return eq.e ? product_of(eq.e_inverse, matrix, arena) : copy_of(matrix, arena);
}

// C = A - BK
RX_INLINE Matrix closed_loop(const Equation& eq, const Matrix& k, Arena& arena) {
  const Matrix loop = copy_of(eq.a, arena);
  if (eq.m > 0) product(loop, eq.b, k, kSubtract);
  return loop;
}

// The size of the terms of each entry of E⁻¹(A - BK), to which its rounding error is relative. That
// is |A| + |B||K|, or with E it is |E⁻¹| (|A| + |B||K| + |E||E⁻¹C|).
RX_FUNCTION Matrix loop_entry_terms(const Equation& eq, In<Matrix> k, In<Matrix> reduced_loop,
                                    Arena& arena) {
  const Matrix terms = magnitudes(eq.a, arena);
  const auto add_product = [&](const Matrix& left, const Matrix& right) {
    Arena scratch = arena;
    const Matrix left_sizes = magnitudes(left, scratch);
    product(terms, left_sizes, magnitudes(right, scratch), kAdd);
  };
  if (eq.m > 0) add_product(eq.b, k);
  if (!eq.e) return terms;
  add_product(eq.e, reduced_loop);
  Arena scratch = arena;
  const Matrix inverse_sizes = magnitudes(eq.e_inverse, scratch);
  copy(terms, product_of(inverse_sizes, terms, scratch));
  return terms;
}

// A, G and Q of the reduced equation, with R and S folded in.
struct Hamiltonian {
  Matrix a, g, q;
};

// A - BR⁻¹S',  G = BR⁻¹B',  Q - SR⁻¹S'
RX_FUNCTION Hamiltonian hamiltonian_blocks(const Equation& eq, Arena& arena) {
  const Hamiltonian folded{copy_of(eq.reduced_a, arena), arena.like(eq.a), copy_of(eq.q, arena)};
  if (eq.given_g) {
    copy(folded.g, eq.reduced_b);
    return folded;
  }
  Arena scratch = arena;
  const Matrix r_inverse = copy_of(eq.r, scratch);
  invert(r_inverse, scratch);
  const Matrix wide = product_of(r_inverse, eq.reduced_b.transposed(), scratch);
  product(folded.g, eq.reduced_b, wide, kSymmetric);
  if (eq.s) {
    product(wide, r_inverse, eq.s.transposed());
    product(folded.a, eq.reduced_b, wide, kSubtract);
    product(folded.q, eq.s, wide, kSubtract | kSymmetric);
  }
  return folded;
}

// [A G; Q -A'], which has the eigenvalues of the Hamiltonian matrix.
RX_INLINE Matrix as_matrix(const Hamiltonian& blocks, Arena& arena) {
  const int n = blocks.a.rows;
  const Matrix whole = arena.matrix(2 * n, 2 * n);
  RX_EACH(i, j, blocks.a) {
    whole(i, j) = blocks.a(i, j);
    whole(i, n + j) = blocks.g(i, j);
    whole(n + i, j) = blocks.q(i, j);
    whole(n + i, n + j) = -blocks.a(j, i);
  }
  return whole;
}

}  // namespace
}  // namespace riccatix
