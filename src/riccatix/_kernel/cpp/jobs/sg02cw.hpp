// The job that evaluates a residual in the forms of SG02CW. _numerics/given_terms.py is the same in
// array code.
#pragma once

#include "transfer.hpp"

namespace riccatix {
namespace {

// Makes a matrix Hermitian, from the triangle that the job names.
RX_FUNCTION void mirror_triangle(In<Matrix> given, const Job& job) {
  const Matrix matrix = job.has(kUpper) ? given.transposed() : given;
  // The real form of a complex matrix has four blocks.
  const int order = matrix.rows / job.parts();
  for (int i = 0; i < matrix.rows; ++i) {
    for (int first = 0; first < matrix.rows; first += order) {
      for (int j = first; j < first + i % order; ++j) matrix(j, i) = matrix(i, j);
    }
  }
}

// Reads the operands of a job, each of which is empty if it was not given.
class GivenTerms {
 public:
  RX_INLINE GivenTerms(const Job& job, const Members& members, Arena& arena)
      : job_(job), members_(members), arena_(arena) {}

  RX_FUNCTION Matrix read(int slot, int rows, int columns) const {
    if (!job_.given(slot) || rows * columns == 0) return {};
    const Matrix matrix = arena_.matrix(rows, columns);
    load(matrix, job_, slot, members_);
    return matrix;
  }

  RX_INLINE Matrix square(int slot) const { return read(slot, job_.states(), job_.states()); }

  RX_INLINE Matrix hermitian(int slot) const {
    const Matrix matrix = square(slot);
    if (matrix) mirror_triangle(matrix, job_);
    return matrix;
  }

  // A, E or Y, which may be given as their adjoints.
  RX_INLINE Matrix turned(int slot) const {
    const Matrix matrix = square(slot);
    return matrix && job_.has(kTransposed) ? copy_of(matrix.transposed(), arena_) : matrix;
  }

 private:
  const Job& job_;
  const Members& members_;
  Arena& arena_;
};

RX_FUNCTION Report sg02cw_job(const Job& job, const Members& members, Pass /*pass*/, Arena arena) {
  namespace slot = sg02cw_operand;
  const int n = job.states();
  const int m = job.inputs();
  const bool discrete = job.has(kDiscrete);
  const GivenTerms given(job, members, arena);
  const Matrix a = given.turned(slot::kA);
  const Matrix e = given.turned(slot::kE);
  const Matrix x = given.hermitian(slot::kX);
  const Matrix g = job.has(kGivesG) ? given.hermitian(slot::kG) : given.read(slot::kG, n, m);
  Matrix y = given.turned(slot::kXe);
  if (!y && x) y = discrete || e ? product_of(x, discrete ? a : e, arena) : x;

  // The quadratic term is FK. The loop adds GK, or with the whole G only K. Without inputs, F and K
  // are empty.
  Matrix f = given.read(slot::kF, n, m);
  Matrix k = given.read(slot::kK, m, n);
  if (job.has(kGivesG)) {
    k = product_of(g, y, arena);
    f = y.transposed();
  } else if (g && !f && !k) {
    k = product_of(g.transposed(), y, arena);
    f = k.transposed();
  } else if (f && !k) {
    k = copy_of(f.transposed(), arena);
  }
  const double sign = job.has(kPlus) ? 1 : -1;
  const auto signed_product = [&](const Matrix& left) {
    const Matrix term = arena.like(a);
    if (!k) clear(term);
    if (k) left ? product(term, left, k) : copy(term, k);
    multiply(term, sign);
    return term;
  };

  if (job.results[sg02cw_result::kC]) {
    const Matrix loop = signed_product(job.has(kGivesG) ? Matrix{} : g);
    add(loop, a);
    store(job, sg02cw_result::kC, members, everywhere(),
          job.has(kTransposed) ? loop.transposed() : loop);
  }
  if (!job.results[sg02cw_result::kR]) return {};

  const Matrix linear = product_of(a.transposed(), y, arena);
  const Matrix stein =
      discrete && e ? product_of(e.transposed(), product_of(x, e, arena), arena) : x;
  const Matrix residual = signed_product(f);
  if (job.results[sg02cw_result::kNorms]) {
    // The real form of a complex matrix holds each entry twice.
    const Matrix norms = arena.vector(3).block(0, 0, 1, discrete && e ? 3 : 2);
    const Matrix terms[] = {linear, residual, stein};
    for (int i = 0; i < norms.columns; ++i) norms[i] = norm(terms[i]) / root(job.parts());
    store_parts(job, sg02cw_result::kNorms, members, everywhere(), norms, 1, 1);
  }
  const Matrix q = given.square(slot::kQ);
  RX_EACH(i, j, residual) {
    residual(i, j) += linear(i, j) + (discrete ? -stein(i, j) : linear(j, i)) + q(i, j);
  }
  mirror_triangle(residual, job);
  store(job, sg02cw_result::kR, members, everywhere(), residual);
  return {};
}

}  // namespace
}  // namespace riccatix
