// Computes the derivatives of X and K. _numerics/derivative.py derives the formulas, and is the
// same in array code.
//
// Let C = A - BK, and P = C in discrete time or P = E in continuous time. The change of X solves a
// Lyapunov equation in C, and the change of K is W⁻¹ times the change of its defect. Forward and
// reverse mode each form a right side, solve that equation or its adjoint, and form their results.
#pragma once

#include "../linalg/dual.hpp"
#include "newton.hpp"

namespace riccatix {
namespace {

// One matrix for each matrix of the equation, or one each for X and K. Those that are not needed
// are absent.
struct Matrices {
  Matrix of[kMatrixCount];
};

constexpr int kOfX = derivative_result::kX;
constexpr int kOfGain = derivative_result::kGain;

// A matrix, and a bound on its error.
struct Bounded {
  Matrix value;
  Real error = 0;
};

constexpr int kOfSolve = kMatrixCount;

// Results, and for each a bound on its error, which is not finite if the solve failed.
// At kOfSolve there is the relative error of the Lyapunov solve alone.
struct Derivative {
  Matrices values;
  Matrix bounds;
};

// The matrices that both modes need at the point where the derivative is taken.
struct Linearization {
  const Equation& eq;
  const Point& point;
  // C, P and XP. P is absent if it is the identity.
  Matrix loop, p, xp;

  RX_FUNCTION Linearization(const Equation& eq, const Point& point, Arena& arena)
      : eq(eq),
        point(point),
        loop(closed_loop(eq, point.k, arena)),
        p(eq.discrete ? loop : eq.e),
        xp(p ? product_of(point.x, p, arena) : point.x) {}
};

// The norms of a linearization's matrices. Those of C and P are taken before their terms cancel.
struct Norms {
  Real x, k, b, e, loop, p;

  RX_INLINE explicit Norms(const Linearization& at)
      : x(norm(at.point.x)),
        k(norm(at.point.k)),
        b(norm(at.eq.b)),
        e(at.eq.e ? norm(at.eq.e) : 1),
        loop(norm(at.eq.a) + b * k),
        p(at.eq.discrete ? loop : e) {}
};

// Returns W⁻¹. `At` is a `Linearization`, or for a second derivative one of dual matrices.
template <class At>
RX_INLINE auto weight_inverse(const At& at, Arena& arena) {
  const auto inverse = copy_of(at.eq.r, arena);
  Arena scratch = arena;
  if (at.eq.discrete)
    product(inverse, product_of(at.eq.b.transposed(), at.point.x, scratch), at.eq.b, kAdd);
  invert(inverse, scratch);
  return inverse;
}

// Returns W⁻¹M, with a bound that includes the error of W due to the point's error.
RX_FUNCTION Bounded divided_by_weight(const Linearization& at, Bounded matrix, Arena& arena) {
  const Equation& eq = at.eq;
  const Matrix quotient = arena.like(matrix.value);
  Arena scratch = arena;
  const Matrix inverse = weight_inverse(at, scratch);
  product(quotient, inverse, matrix.value);
  Real terms = norm(eq.r);
  if (eq.discrete) terms += squared_norm(eq.b) * norm(at.point.x);
  return {quotient, norm(inverse) * (matrix.error + at.point.error * terms * norm(quotient))};
}

// The closed loop's Lyapunov equation, or its adjoint.
RX_FUNCTION Equation lyapunov_equation(const Linearization& at, In<Matrix> right, bool is_adjoint,
                                       Arena& arena) {
  const auto oriented = [&](Matrix matrix) {
    return is_adjoint && matrix ? copy_of(matrix.transposed(), arena) : matrix;
  };
  Equation eq;
  eq.n = at.eq.n;
  eq.discrete = at.eq.discrete;
  eq.by_schur = at.eq.by_schur;
  eq.a = oriented(at.loop);
  eq.e = oriented(at.eq.e);
  eq.e_inverse = oriented(at.eq.e_inverse);
  eq.reduced_a = eq.e ? product_of(eq.e_inverse, eq.a, arena) : eq.a;
  eq.q = right;
  eq.rows = arena.vector(eq.n);
  fill(eq.rows, 1);
  return eq;
}

// The unknowns of a derivative: dX in forward mode, or Y and Z in reverse mode. `solution` holds
// the right side at first.
struct Unknowns {
  Bounded solution, z;
  // The members that have a solution.
  Mask found = nowhere();
};

// Computes a first solution, with no bound on its error. The factors can be reused at a nearby
// point.
RX_FUNCTION void guess_lyapunov(Unknowns& unknowns, Factors& factors, const Linearization& at,
                                bool is_adjoint, Mask wanted, Arena& arena) {
  const Equation eq = lyapunov_equation(at, unknowns.solution.value, is_adjoint, arena);
  factors.prepare(eq, wanted, arena);
  unknowns.found = lyapunov_guess(unknowns.solution.value, eq, factors, wanted, arena);
}

// The Lyapunov solve is refined to this many eps. What it leaves counts in the derivative's error.
constexpr double kLyapunovGoal = 1 << 23;

// Refines and checks a first solution by Newton's method. The first solution may be a nearby
// point's. The bound that it stores includes the errors of the point and of the right side. Returns
// the relative error of the solve alone.
RX_FUNCTION Real refine_lyapunov(Unknowns& unknowns, const Linearization& at, bool is_adjoint,
                                 const Unknowns& start, Factors& factors, Arena arena) {
  const Bounded right = unknowns.solution;
  const Equation eq = lyapunov_equation(at, right.value, is_adjoint, arena);
  Iterate guess(eq, arena);
  copy(guess.x, start.solution.value);
  // The Schur method gets a precise residual, because no extended pass follows it.
  const Goal goal{kLyapunovGoal * kEps, kEps, eq.by_schur, false};
  const Refined found = Newton(eq, guess, goal, arena, &factors).refine(start.found, arena);
  copy(right.value, found.x);

  const Real stretch = eq.e ? norm(eq.e_inverse) : 1;
  const Real loop_terms = norm(at.eq.a) + norm(at.eq.b) * norm(at.point.k);
  const Real drift = found.drift_rate * at.point.error * stretch * loop_terms;
  const Real by_right = found.amplification * square(stretch) * right.error;
  const Real error = norm(found.x) * (found.error + at.point.error + 2 * drift) + by_right;
  unknowns.solution.error = select(found.status == kOk, error, not_a_number());
  return found.error;
}

// dC = dA - dB K
RX_FUNCTION Bounded loop_change(const Linearization& at, const Matrices& changes, Arena& arena) {
  const Matrix da = changes.of[kA];
  const Matrix db = changes.of[kB];
  const Matrix change = arena.like(at.loop);
  clear(change);
  if (da) copy(change, da);
  if (db) product(change, db, at.point.k, kSubtract);
  return {change, at.point.error * (norm(da) + norm(db) * norm(at.point.k))};
}

// dA - dB K - B dK, where `moved` holds dK.
RX_FUNCTION Matrix whole_loop_change(const Linearization& at, const Matrices& changes,
                                     const Matrices& moved, Arena& arena) {
  const Matrix change = loop_change(at, changes, arena).value;
  if (at.eq.m > 0) product(change, at.eq.b, moved.of[kOfGain], kSubtract);
  return change;
}

// right = dQ + K'(dR - dG)K + H + H', with H = dC'XP - dS K + (C'X dE, or -E'X dE in discrete time)
// Returns its error.
RX_FUNCTION Real tangent_right_side(Matrix right, const Linearization& at, const Matrices& changes,
                                    Arena arena) {
  const auto [da, db, dq, dr, de, ds, dg] = changes.of;
  const Matrix k = at.point.k;
  const Bounded dc = loop_change(at, changes, arena);
  product(right, dc.value.transposed(), at.xp);
  if (de) {
    const Matrix beside = at.eq.discrete ? at.eq.e : at.loop;
    const Matrix x_de = product_of(at.point.x, de, arena);
    product(right, beside.transposed(), x_de, at.eq.discrete ? kSubtract : kAdd);
  }
  if (ds) product(right, ds, k, kSubtract);
  symmetrize(right);
  multiply(right, 2);
  const Matrix weight_change = dr ? dr : dg;
  if (weight_change) {
    const Matrix weighted = product_of(weight_change, k, arena);
    product(right, k.transposed(), weighted, (dr ? kAdd : kSubtract) | kSymmetric);
  }
  if (dq) add(right, dq);

  const Norms size(at);
  const Real by_e = 2 * size.x * norm(de) * (at.eq.discrete ? size.e : size.loop);
  const Real by_gain = size.k * (2 * norm(ds) + size.k * norm(weight_change));
  return at.point.error * (norm(dq) + by_e + by_gain) + 2 * size.x * dc.error * size.p;
}

// W dK = dB'XP + B'(dX P + X dP) + dS' - dR K
RX_FUNCTION void tangent_results(const Derivative& found, const Linearization& at,
                                 const Matrices& changes, Bounded dx, Arena arena) {
  found.bounds[kOfX] = dx.error;
  if (!found.values.of[kOfGain]) return;
  const auto [da, db, dq, dr, de, ds, dg] = changes.of;
  const Bounded dp =
      at.eq.discrete ? loop_change(at, changes, arena) : Bounded{de, at.point.error * norm(de)};
  const Matrix inner = at.p ? product_of(dx.value, at.p, arena) : copy_of(dx.value, arena);
  if (dp.value) product(inner, at.point.x, dp.value, kAdd);
  const Matrix defect = product_of(at.eq.b.transposed(), inner, arena);
  if (db) product(defect, db.transposed(), at.xp, kAdd);
  if (ds) add(defect, copy_of(ds.transposed(), arena));
  if (dr) product(defect, dr, at.point.k, kSubtract);

  const Norms size(at);
  const Real terms = size.x * norm(db) * size.p + norm(ds) + norm(dr) * size.k;
  const Real error = at.point.error * terms + size.b * (dx.error * size.p + size.x * dp.error);
  const Bounded dk = divided_by_weight(at, {defect, error}, arena);
  copy(found.values.of[kOfGain], dk.value);
  found.bounds[kOfGain] = dk.error;
}

// right = X̄ + the symmetric part of BZP', with Z = W⁻¹K̄
template <class At, class M>
RX_INLINE void adjoint_right_side(const M& right, const At& at, const M& x_cotangent, const M& z,
                                  Arena arena) {
  clear(right);
  if (z) {
    product(right, at.eq.b, at.p ? product_of(z, at.p.transposed(), arena) : z);
    symmetrize(right);
  }
  if (x_cotangent) add(right, x_cotangent);
}

// The gradients that `to` has room for, except that in Q. That one is Y itself, the solution of the
// adjoint Lyapunov equation.
template <class At, class M>
RX_INLINE void form_gradients(const M (&to)[kMatrixCount], const At& at, const M& y, const M& z,
                              Arena arena) {
  const auto& eq = at.eq;
  const M x = at.point.x;
  const M k = at.point.k;
  const M bz = z ? product_of(eq.b, z, arena) : M{};

  // Ā = 2 XPY (+ XBZ in discrete time),  B̄ = XPZ' - ĀK'
  if (to[kA] || to[kB]) {
    const M to_loop = to[kA] ? to[kA] : room_like(x, arena);
    product(to_loop, at.xp, y);
    multiply(to_loop, 2);
    if (z && eq.discrete) product(to_loop, x, bz, kAdd);
    if (to[kB]) {
      clear(to[kB]);
      product(to[kB], to_loop, k.transposed(), kSubtract);
      if (z) product(to[kB], at.xp, z.transposed(), kAdd);
    }
  }

  // Ē = X (2 CY + BZ) in continuous time, and -2 XEY in discrete time.
  if (to[kE]) {
    const M inner = product_of(eq.discrete ? eq.e : at.loop, y, arena);
    multiply(inner, eq.discrete ? -2 : 2);
    if (z && !eq.discrete) add(inner, bz);
    product(to[kE], x, inner);
  }

  // S̄ = Z' - 2YK',  R̄ = the symmetric part of (KY - Z)K',  Ḡ = -KYK'
  if (to[kR] || to[kS] || to[kG]) {
    const M ky = product_of(k, y, arena);
    const auto subtract_z = [](Matrix of_ky, Matrix of_z, Matrix to_s) {
      RX_EACH(i, j, of_ky) {
        const Real entry = of_z ? of_z(i, j) : 0;
        if (to_s) to_s(j, i) = entry - 2 * of_ky(i, j);
        of_ky(i, j) -= entry;
      }
    };
    on_parts(subtract_z, ky, z, to[kS]);
    if (const M to_weight = to[kR] ? to[kR] : to[kG]) {
      product(to_weight, ky, k.transposed());
      symmetrize(to_weight);
      if (to[kG]) multiply(to_weight, -1);
    }
  }
}

// The gradients, with bounds on their errors.
RX_FUNCTION void adjoint_results(const Derivative& found, const Linearization& at, Bounded y,
                                 Bounded z, Arena arena) {
  const Equation& eq = at.eq;
  form_gradients(found.values.of, at, y.value, z.value, arena);
  const Norms size(at);
  const Matrix bounds = found.bounds;
  const Real by_bz = size.x * size.b * z.error;
  bounds[kQ] = y.error;
  bounds[kA] = 2 * size.x * size.p * y.error + by_bz;
  bounds[kB] = bounds[kA] * size.k + size.x * size.p * z.error;
  bounds[kE] = 2 * size.x * (eq.discrete ? size.e : size.loop) * y.error + by_bz;
  bounds[kS] = z.error + 2 * size.k * y.error;
  bounds[kR] = bounds[kG] = size.k * (size.k * y.error + z.error);
}

// Forms the right side from the seed: the changes of the data, or the cotangents of X and K.
RX_FUNCTION Unknowns right_side(const Linearization& at, const Matrices& seed, bool is_adjoint,
                                Arena& arena) {
  Unknowns unknowns{{arena.like(at.loop)}, {}};
  const Matrix right = unknowns.solution.value;
  if (!is_adjoint) {
    unknowns.solution.error = tangent_right_side(right, at, seed, arena);
    return unknowns;
  }
  if (const Matrix k_cotangent = seed.of[kOfGain]) {
    unknowns.z = divided_by_weight(at, {k_cotangent, at.point.error * norm(k_cotangent)}, arena);
  }
  adjoint_right_side(right, at, seed.of[kOfX], unknowns.z.value, arena);
  unknowns.solution.error = kEps * norm(seed.of[kOfX]);
  if (unknowns.z.value) {
    const Norms size(at);
    unknowns.solution.error += size.b * unknowns.z.error * size.p;
  }
  return unknowns;
}

// Computes the results from the solved unknowns, for each matrix that `found` has room for.
RX_FUNCTION void form_results(const Derivative& found, const Linearization& at,
                              const Matrices& seed, bool is_adjoint, const Unknowns& unknowns,
                              Arena arena) {
  const Matrix asked = found.values.of[is_adjoint ? kQ : kOfX];
  if (asked) copy(asked, unknowns.solution.value);
  if (is_adjoint) {
    adjoint_results(found, at, unknowns.solution, unknowns.z, arena);
  } else {
    tangent_results(found, at, seed, unknowns.solution, arena);
  }
}

// The Lyapunov equation's first solution at a point.
struct Guess {
  const Linearization at;
  Unknowns unknowns;
  Factors factors;

  RX_INLINE Guess(const Equation& eq, const Point& point, const Matrices& seed, bool is_adjoint,
                  Mask wanted, Arena& arena)
      : at(eq, point, arena), unknowns(right_side(at, seed, is_adjoint, arena)) {
    guess_lyapunov(unknowns, factors, at, is_adjoint, wanted, arena);
  }
};

// Computes the derivative at `point`, from a guess at that point or near it.
RX_FUNCTION void differentiate(const Derivative& found, const Point& point, Guess& guess,
                               const Matrices& seed, bool is_adjoint, Arena arena) {
  const Linearization at(guess.at.eq, point, arena);
  Unknowns unknowns = right_side(at, seed, is_adjoint, arena);
  found.bounds[kOfSolve] =
      refine_lyapunov(unknowns, at, is_adjoint, guess.unknowns, guess.factors, arena);
  form_results(found, at, seed, is_adjoint, unknowns, arena);
}

}  // namespace
}  // namespace riccatix
