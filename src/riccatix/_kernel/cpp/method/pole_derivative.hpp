// First derivatives of the poles, as the eigenvalues of the closed loop F = E⁻¹(A - BK).
//
// Forward:  dF = E⁻¹(dA - dB K - B dK - dE F), with dK from derivative.hpp.
// Reverse:  with H = E⁻ᵀF̄, the loop's own share is Ā = H, B̄ = -HK' and Ē = -HF'. The rest is the
//           gradient that derivative.hpp finds for K̄ = -B'H.
//
// A - BK can cancel where the pencil of _numerics/pole_derivative.py does not. The trial shows
// that, and such members go to that file's method.
#pragma once

#include "eigenvectors.hpp"
#include "trial.hpp"

namespace riccatix {
namespace {

// The closed loop F at a point, and its eigenvectors.
struct ClosedLoop {
  const Matrix loop;
  const Eigenvectors vectors;

  RX_INLINE ClosedLoop(const Equation& eq, const Point& point, const Matrix& poles, double eps,
                       bool is_trial, Mask wanted, Arena& arena)
      : loop(reduced_loop(eq, point, is_trial, arena)),
        vectors(loop, poles, eq.discrete, eps, is_trial ? -1 : 1, wanted, arena) {}

 private:
  // A trial's loop is moved by a few times the rounding errors of forming it.
  RX_FUNCTION static Matrix reduced_loop(const Equation& eq, const Point& point, bool is_trial,
                                         Arena& arena) {
    const Matrix loop = reduced_copy(eq, closed_loop(eq, point.k, arena), arena);
    if (!is_trial) return loop;
    Arena scratch = arena;
    const Matrix terms = loop_entry_terms(eq, point.k, loop, scratch);
    RX_EACH(i, j, loop) loop(i, j) += scattered_sign(i, j) * kTrialChange * kEps * terms(i, j);
    return loop;
  }
};

// What the two modes share. `poles` have been rounded to `eps`.
struct PoleProblem {
  const Equation& eq;
  const Point& point;
  const Point& near;
  Matrix poles;
  double eps;
  Mask wanted;
};

// The poles' changes at the point or at the trial's, and NaN for the poles that are not sound.
RX_FUNCTION void move_poles(In<Matrix> found, const PoleProblem& problem, bool is_trial,
                            const Matrices& changes, const Matrices& moved, Arena arena) {
  const Equation& eq = problem.eq;
  const Point& point = is_trial ? problem.near : problem.point;
  const ClosedLoop closed(eq, point, problem.poles, problem.eps, is_trial, problem.wanted, arena);
  const Matrix change = whole_loop_change(Linearization(eq, point, arena), changes, moved, arena);
  if (changes.of[kE]) product(change, changes.of[kE], closed.loop, kSubtract);
  closed.vectors.find_changes(found, reduced_copy(eq, change, arena), arena);
  for (int i = 0; i < eq.n; ++i)
    fill_where(!closed.vectors.is_sound(i), found.block(i, 0, 1, 2), not_a_number());
}

// Fills `found` and `trial` with the poles' changes. Returns the relative error of the Lyapunov
// solve, or NaN if that failed.
RX_FUNCTION Real pole_tangent(In<Matrix> found, In<Matrix> trial, const PoleProblem& problem,
                              const Matrices& changes, Arena arena) {
  const Derivative moved = room_for_tangent(problem.point, arena);
  const Derivative trial_moved = room_for_tangent(problem.point, arena);
  differentiate_with_trial(moved, trial_moved, problem.eq, problem.point, problem.near, changes,
                           changes, false, problem.wanted, arena);
  move_poles(found, problem, false, changes, moved.values, arena);
  move_poles(trial, problem, true, changes, trial_moved.values, arena);
  return select(is_finite(moved.bounds[kOfX]), moved.bounds[kOfSolve], not_a_number());
}

// Fills the loop's own share of the gradients in A, B and E, and `in_gain`. Returns where every
// pole that has a gradient is sound.
RX_FUNCTION Mask through_loop(const Matrices& own, In<Matrix> in_gain, const PoleProblem& problem,
                              bool is_trial, In<Matrix> in_poles, Arena arena) {
  const Equation& eq = problem.eq;
  const Point& point = is_trial ? problem.near : problem.point;
  const ClosedLoop closed(eq, point, problem.poles, problem.eps, is_trial, problem.wanted, arena);
  Matrix h = arena.like(eq.a);
  closed.vectors.find_gradient(h, in_poles, arena);
  if (eq.e) h = product_of(eq.e_inverse.transposed(), h, arena);

  const auto minus_product = [](const Matrix& to, const Matrix& left, const Matrix& right) {
    clear(to);
    product(to, left, right, kSubtract);
  };
  for (const Matrix& gradient : own.of) clear(gradient);
  if (own.of[kA]) copy(own.of[kA], h);
  minus_product(own.of[kB], h, point.k.transposed());
  minus_product(own.of[kE], h, closed.loop.transposed());
  minus_product(in_gain, eq.b.transposed(), h);

  Mask is_sound = everywhere();
  for (int i = 0; i < eq.n; ++i)
    is_sound &= closed.vectors.is_sound(i) | pole_at(in_poles, i).is_zero();
  return is_sound;
}

// Fills `found` and `trial` with the gradients in the data. Their distance gives the bounds.
RX_FUNCTION void pole_adjoint(const Derivative& found, const Derivative& trial,
                              const PoleProblem& problem, In<Matrix> in_poles, Arena arena) {
  const Matrices own = room_like(found.values, arena).values;
  const Matrices trial_own = room_like(found.values, arena).values;
  const Matrices in_gain{{{}, arena.like(problem.point.k)}};
  const Matrices trial_in_gain{{{}, arena.like(problem.point.k)}};
  Mask is_sound = through_loop(own, in_gain.of[kOfGain], problem, false, in_poles, arena);
  is_sound &= through_loop(trial_own, trial_in_gain.of[kOfGain], problem, true, in_poles, arena);

  differentiate_with_trial(found, trial, problem.eq, problem.point, problem.near, in_gain,
                           trial_in_gain, true, problem.wanted & is_sound, arena);
  for (int i = 0; i < kMatrixCount; ++i) {
    add(found.values.of[i], own.of[i]);
    add(trial.values.of[i], trial_own.of[i]);
  }
  bound_by_trial(found, trial, everywhere());
  found.bounds[kOfSolve] = select(is_sound, found.bounds[kOfSolve], 1);
}

}  // namespace
}  // namespace riccatix
