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
};

// The adjoint's Z and Y at one point, with their changes. Y and dY start as their right sides.
class DualAdjoint {
 public:
  const Linearization at;
  Dual y;

  // `direction` holds the changes of the data, and `moved` those of X and K.
  RX_FUNCTION DualAdjoint(const Equation& eq, const Point& point, const Matrices& cotangents,
                          const Matrices& direction, const Matrices& moved, Arena& arena)
      : at(eq, point, arena),
        y(room_like(Dual{at.loop, {}}, arena)),
        direction_(direction),
        moved_(moved),
        loop_change_(whole_loop_change(at, direction, moved, arena)) {
    const DualLinearization moving = as_duals();
    xp_change_ = moving.p ? product_of(moving.point.x, moving.p, arena).change : moved.of[kOfX];
    if (const Dual in_gain{cotangents.of[kOfGain], {}}; in_gain)
      z_ = product_of(weight_inverse(moving, arena), in_gain, arena);
    adjoint_right_side(y, moving, Dual{cotangents.of[kOfX], {}}, z_, arena);
  }

  // Completes the right side of dY, once Y is known.
  RX_FUNCTION void add_operator_change(Arena arena) const {
    const auto y_times = [&](const Matrix& right) {
      return right ? product_of(y.value, right.transposed(), arena) : y.value;
    };
    // H + H', with H = dC Y P' + C Y dE', or in discrete time H = dC Y P' - E Y dE'
    const Matrix half = product_of(loop_change_, y_times(at.p), arena);
    if (const Matrix de = direction_.of[kE]) {
      const bool discrete = at.eq.discrete;
      product(half, discrete ? at.eq.e : at.loop, y_times(de), discrete ? kSubtract : kAdd);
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
    form_gradients(gradients, as_duals(), y, z_, arena);
  }

 private:
  // It is put together when needed, since a GPU's stack is small.
  RX_INLINE DualLinearization as_duals() const {
    const Dual e{at.eq.e, direction_.of[kE]};
    const Dual loop{at.loop, loop_change_};
    return {{at.eq.discrete, {at.eq.b, direction_.of[kB]}, {at.eq.r, direction_.of[kR]}, e},
            {{at.point.x, moved_.of[kOfX]}, {at.point.k, moved_.of[kOfGain]}},
            loop,
            at.eq.discrete ? loop : e,
            {at.xp, xp_change_}};
  }

  const Matrices& direction_;
  const Matrices& moved_;
  Matrix loop_change_, xp_change_;
  Dual z_;
};

// Solves the adjoint equation roughly for the trial, and refines that solution for the true point.
// Both matrices hold their right sides at first. Returns the relative error, or NaN if it failed.
RX_FUNCTION Real solve_for_both(In<Matrix> solution, const Linearization& at, In<Matrix> rough,
                                const Equation& nearby, Factors& factors, Mask wanted,
                                Arena arena) {
  Unknowns start{{rough}, {}, lyapunov_guess(rough, nearby, factors, wanted, arena)};
  Unknowns refined{{solution}, {}};
  const Real error = refine_lyapunov(refined, at, true, start, factors, arena);
  return select(is_finite(refined.solution.error), error, not_a_number());
}

// Returns the summed relative errors of the two Lyapunov solves, or NaN if one failed.
RX_FUNCTION Real solve_dual_adjoints(const DualAdjoint& own, const DualAdjoint& trial, Mask wanted,
                                     Arena arena) {
  const Equation nearby = lyapunov_equation(trial.at, trial.y.value, true, arena);
  Factors factors;
  factors.prepare(nearby, wanted, arena);
  const Real error =
      solve_for_both(own.y.value, own.at, trial.y.value, nearby, factors, wanted, arena);
  own.add_operator_change(arena);
  trial.add_operator_change(arena);
  return error +
         solve_for_both(own.y.change, own.at, trial.y.change, nearby, factors, wanted, arena);
}

// Fills `found`, with bounds from its distance to the trial's results.
RX_FUNCTION void form_and_compare(const Derivative& found, const DualAdjoint& own,
                                  const DualAdjoint& nearby, Arena arena) {
  const Derivative trial = room_like(found.values, arena);
  own.form_changes(found, arena);
  nearby.form_changes(trial, arena);
  clear(found.bounds);
  bound_by_trial(found, trial, everywhere());
}

// Fills `found`, with bounds from a trial at the `near` point.
RX_FUNCTION void differentiate_twice(const Derivative& found, const Equation& eq,
                                     const Point& point, const Point& near,
                                     const Matrices& cotangents, const Matrices& direction,
                                     Mask wanted, Arena arena) {
  const Derivative moved = room_for_tangent(point, arena);
  const Derivative trial_moved = room_for_tangent(point, arena);
  differentiate_with_trial(moved, trial_moved, eq, point, near, direction, direction, false, wanted,
                           arena);
  const DualAdjoint own(eq, point, cotangents, direction, moved.values, arena);
  const DualAdjoint nearby(eq, near, cotangents, direction, trial_moved.values, arena);
  const Real error = moved.bounds[kOfSolve] + solve_dual_adjoints(own, nearby, wanted, arena);
  form_and_compare(found, own, nearby, arena);
  found.bounds[kOfSolve] = select(is_finite(error + moved.bounds[kOfX]), error, 1);
}

}  // namespace
}  // namespace riccatix
