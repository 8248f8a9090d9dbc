// The change of a gradient along a direction of the data, which is a Hessian-vector product.
//
// The gradient is a formula in the data, X, K and Y, where Y solves the adjoint Lyapunov equation.
// On dual matrices the same formula gives its own change, once those of X, K and Y are known:
//
//   dX and dK   are the first derivative along the direction.
//   dY          solves Y's equation, CYE' + EYC' + right = 0 or CYC' - EYE' + right = 0. Its right
//               side is the change of that whole left side, with Y held still.
#pragma once

#include "trial.hpp"

namespace riccatix {
namespace {

// A `Linearization` whose matrices carry their changes.
struct DualLinearization {
  struct {
    bool discrete;
    Dual b, r, e;
  } eq;
  struct {
    Dual x, k;
  } point;
  Dual loop, p, xp;

  // `direction` holds the changes of the data, and `moved` those of X and K.
  RX_FUNCTION DualLinearization(const Linearization& at, const Matrices& direction,
                                const Matrices& moved, Arena& arena)
      : eq{at.eq.discrete,
           {at.eq.b, direction.of[kB]},
           {at.eq.r, direction.of[kR]},
           {at.eq.e, direction.of[kE]}},
        point{{at.point.x, moved.of[kOfX]}, {at.point.k, moved.of[kOfGain]}},
        loop{at.loop, whole_loop_change(at, direction, moved, arena)},
        p(eq.discrete ? loop : eq.e),
        xp(p ? product_of(point.x, p, arena) : point.x) {}
};

// The adjoint's Z and Y at one point, with their changes. Y and dY start as their right sides.
struct DualAdjoint {
  const Linearization at;
  const DualLinearization moving;
  Dual z, y;

  RX_FUNCTION DualAdjoint(const Equation& eq, const Point& point, const Matrices& cotangents,
                          const Matrices& direction, const Matrices& moved, Arena& arena)
      : at(eq, point, arena),
        moving(at, direction, moved, arena),
        y(room_like(moving.loop, arena)) {
    if (const Dual in_gain{cotangents.of[kOfGain], {}}; in_gain)
      z = product_of(weight_inverse(moving, arena), in_gain, arena);
    adjoint_right_side(y, moving, Dual{cotangents.of[kOfX], {}}, z, arena);
  }

  // Completes the right side of dY, once Y is known.
  RX_FUNCTION void add_operator_change(Arena arena) const {
    const Dual& e = moving.eq.e;
    const Matrix half = arena.like(y.value);
    const auto times = [&](const Dual& right) {
      return right ? product_of(y.value, right.value.transposed(), arena) : y.value;
    };
    // dC Y P' + C Y dE', or dC Y P' - E Y dE' in discrete time
    product(half, moving.loop.change, times(moving.p));
    if (e.change) {
      const Matrix beside = at.eq.discrete ? e.value : at.loop;
      product(half, beside, times({e.change, {}}), at.eq.discrete ? kSubtract : kAdd);
    }
    RX_EACH(i, j, half) y.change(i, j) += half(i, j) + half(j, i);
  }

  // Fills the matrices that `found` has with the changes of the gradients.
  RX_FUNCTION void form_changes(const Derivative& found, Arena arena) const {
    Dual gradients[kMatrixCount];
    for (int i = 0; i < kMatrixCount; ++i) {
      if (const Matrix change = found.values.of[i]) gradients[i] = {arena.like(change), change};
    }
    if (found.values.of[kQ]) copy(found.values.of[kQ], y.change);
    form_gradients(gradients, moving, y, z, arena);
  }
};

// Solves the adjoint equation roughly for the trial, and refines that solution for the true point.
// Both matrices hold their right sides at first. Returns the relative error, or NaN if it failed.
RX_FUNCTION Lane solve_for_both(In<Matrix> solution, const Linearization& at, In<Matrix> rough,
                                const Equation& nearby, Factors& factors, Mask wanted,
                                Arena arena) {
  Unknowns start{{rough}, {}, lyapunov_guess(rough, nearby, factors, wanted, arena)};
  Unknowns refined{{solution}, {}};
  const Lane error = refine_lyapunov(refined, at, true, start, factors, arena);
  return select(is_finite(refined.solution.error), error, not_a_number());
}

// Returns the summed relative errors of the two Lyapunov solves, or NaN if one failed.
RX_FUNCTION Lane solve_dual_adjoints(const DualAdjoint& own, const DualAdjoint& trial, Mask wanted,
                                     Arena arena) {
  const Equation nearby = lyapunov_equation(trial.at, trial.y.value, true, arena);
  Factors factors;
  factors.prepare(nearby, wanted, arena);
  const Lane error =
      solve_for_both(own.y.value, own.at, trial.y.value, nearby, factors, wanted, arena);
  own.add_operator_change(arena);
  trial.add_operator_change(arena);
  return error +
         solve_for_both(own.y.change, own.at, trial.y.change, nearby, factors, wanted, arena);
}

RX_FUNCTION Lane change_gradients(const Derivative& found, const Derivative& trial,
                                  const Equation& eq, const Point& point, const Point& near,
                                  const Matrices& cotangents, const Matrices& direction,
                                  const Matrices& moved, const Matrices& trial_moved, Mask wanted,
                                  Arena arena) {
  const DualAdjoint own(eq, point, cotangents, direction, moved, arena);
  const DualAdjoint nearby(eq, near, cotangents, direction, trial_moved, arena);
  const Lane error = solve_dual_adjoints(own, nearby, wanted, arena);
  own.form_changes(found, arena);
  nearby.form_changes(trial, arena);
  return error;
}

// Fills `found`, with bounds from a trial at the `near` point.
RX_FUNCTION void differentiate_twice(const Derivative& found, const Equation& eq,
                                     const Point& point, const Point& near,
                                     const Matrices& cotangents, const Matrices& direction,
                                     Mask wanted, Arena arena) {
  const Derivative trial = room_like(found.values, arena);
  const Derivative moved = room_like(Matrices{{point.x, eq.m > 0 ? point.k : Matrix{}}}, arena);
  const Derivative trial_moved = room_like(moved.values, arena);
  differentiate_with_trial(moved, trial_moved, eq, point, near, direction, direction, false, wanted,
                           arena);
  const Lane error = moved.bounds[kOfSolve] + change_gradients(found, trial, eq, point, near,
                                                               cotangents, direction, moved.values,
                                                               trial_moved.values, wanted, arena);
  clear(found.bounds);
  bound_by_trial(found, trial, everywhere());
  found.bounds[kOfSolve] = select(is_finite(error + moved.bounds[kOfX]), error, 1);
}

}  // namespace
}  // namespace riccatix
