// Refines and checks a first X, by Newton's method in Kleinman's form. _numerics/newton.py is the
// same in array code, and docs/method.md derives the numbered bounds.
//
// The gain is an iterate of its own. Each step finds the cost X of the present gain, which proves
// that gain stabilizing. It then finds the gain of that X, before X is rounded. For a Lyapunov
// equation this is iterative refinement.
//
// Kleinman (1968), doi:10.1109/TAC.1968.1098829; Hewer (1971), doi:10.1109/TAC.1971.1099755.
#pragma once

#include "certificate.hpp"
#include "first_guess.hpp"
#include "gain.hpp"
#include "lyapunov.hpp"

namespace riccatix {
namespace {

struct Goal {
  // The relative error to reach, and the precision of the data.
  double error;
  double eps;
  // Whether residuals are computed in twice the working precision.
  bool precise;
  // Whether the first guess solves a regularized equation, and so is well off the boundary.
  bool regularized_start;
  // The relative error that the gain must reach.
  double gain_error = kGainShare * root(eps);
};

struct Refined {
  Matrix x, k;
  Real status;
  Real error;
  // These are copied from the last NewtonStep.
  Real gain_error, drift, drift_rate, amplification;
};

class Newton {
 public:
  // It overwrites the matrices of `start`. It refers to `eq` and `goal`, which must outlive it. For
  // a Lyapunov equation, pass its `factors`.
  RX_FUNCTION Newton(const Equation& eq, const Iterate& start, const Goal& goal, Arena& arena,
                     Factors* factors = nullptr)
      : eq_(eq),
        factors_(factors),
        goal_(goal),
        shift_(start.shift),
        x_(start.x),
        k_(start.k),
        k_low_(arena.like(start.k)),
        units_(as_weights(eq.rows, arena)),
        unscaling_bound_(1) {
    clear(k_low_);
    if (!eq.e) return;
    Arena scratch = arena;
    const Matrix to_user = copy_of(eq.e_inverse, scratch);
    RX_EACH(i, j, to_user) to_user(i, j) *= units_[j];
    unscaling_bound_ = squared_stretch(to_user);
  }

  // Iterates to the end, and returns the result, which lives in `arena`. Members that are not
  // running come back as NOT_CONVERGED.
  RX_FUNCTION Refined refine(Mask running, Arena& arena) {
    Refined kept{arena.like(x_), arena.like(k_), kNotConverged, 0, 0, 0, 0, 0};
    clear(kept.x);
    clear(kept.k);
    Arena scratch = arena;
    const Matrix old_x = scratch.like(x_);
    const Matrix old_k = scratch.like(k_);
    History before;
    Mask unpredicted = nowhere();
    for (int count = 0; count < kMaxSteps && any(running); ++count) {
      copy(old_x, x_);
      copy(old_k, k_);
      const NewtonStep step = advance(old_x, running, before.gain_steps > 0, scratch);
      running &= step.stable;

      const Mask stalled = is_stalled(step, before, goal_.error);
      const Mask predicted = is_predicted(step, goal_.error);
      const Mask is_zero = vanishes(step, before);
      before.stalls += select(stalled, 1, 0);
      if (count > 0) before.approaches += select(is_steady(step, before), 0, 1);
      const Mask ends = predicted | is_zero | is_settled(step, before, goal_.error) |
                        (before.stalls >= kMaxStalls);
      const Mask finished = running & ends & (step.contraction <= kMaxContraction) &
                            !may_be_double_root(step, before, goal_.regularized_start);
      Real error = select(stalled, larger(step.size, before.error), step.size);
      error = select(predicted, step.next_size, error);

      // An unfinished member keeps the iterate whose gain this step proved stabilizing.
      const Real final_error = select(is_zero, 0, larger(step.rounding_bound, error));
      const Real unfinished =
          select(is_marginal(step, before, goal_.eps), kMarginal, kNotConverged);
      kept.status = select(running, select(finished, kOk, unfinished), kept.status);
      kept.error = select(running, select(finished, final_error, 2 * before.error), kept.error);
      kept.gain_error = select(running, step.gain_error, kept.gain_error);
      kept.drift = select(running, step.drift, kept.drift);
      kept.drift_rate = select(running, step.drift_rate, kept.drift_rate);
      kept.amplification = select(running, step.amplification, kept.amplification);
      unpredicted |= finished & !(predicted | is_zero) & step.may_be_noisy;
      const Mask for_gain = finished & needs_better_gain(step, before, goal_.gain_error);
      const Mask is_lost = everywhere_if(eq_.m == 0) & diverges(step, before);
      before.error = error;
      before.noise = step.next_noise;
      before.gain_steps += select(for_gain, 1, 0);
      before.growth = step.growth;

      fill_where(is_zero, x_, 0);
      copy_where(finished, kept.x, x_);
      copy_where(finished, kept.k, k_);
      copy_where(running & !finished, kept.x, old_x);
      copy_where(running & !finished, kept.k, old_k);
      running &= ((!ends) & !is_lost) | for_gain;
    }
    if (any(unpredicted)) {
      const Real effect = noise_effect(kept, unpredicted, scratch);
      kept.error = select(unpredicted, larger(kept.error, effect), kept.error);
    }
    return kept;
  }

 private:
  // Solves the closed loop's Lyapunov equation, with E divided out, for the correction. If there
  // are no factors, `loop` is destroyed.
  RX_FUNCTION Smith correct(In<Matrix> change, In<Matrix> loop, Real tolerance, Mask running,
                            Arena arena) const {
    if (factors_) return factors_->solve(change, eq_, tolerance, running, arena);
    Powers powers(loop, eq_.discrete, shift_, 1, running, arena);
    return solve_by_smith(change, kSymmetric, powers, tolerance, running, arena);
  }

  // The relative change of X that typical rounding errors in the residual would cause. Small steps
  // do not reveal such errors, because rounding can make a residual exactly zero.
  RX_FUNCTION Real noise_effect(const Refined& found, Mask wanted, Arena arena) {
    const Matrix change = residual_terms(eq_, found.x, found.k, arena);
    multiply(change, kTypicalRounding * (goal_.precise ? kEps * kEps : kEps));
    const Matrix loop = reduced_copy(eq_, closed_loop(eq_, found.k, arena), arena);
    const Smith smith = correct(change, loop, kLargest, wanted, arena);
    lift(eq_, change, arena);
    return noise_factor(smith) *
           ratio(weighted_norm(change, units_), weighted_norm(found.x, units_));
  }

  // The factor by which Smith's powers magnify the residual's noise. Rounding X leaves a residual
  // of eps times its terms, and the errors of the powers act on that. This matters only for a
  // precise residual, whose own errors are as small.
  RX_INLINE Real noise_factor(const Smith& smith) const { return goal_.precise ? smith.peak : 1; }

  RX_FUNCTION void add_to_gain(In<Matrix> change) {
    RX_EACH(i, j, k_) {
      const Real total = k_low_(i, j) + change(i, j);
      k_low_(i, j) = 0;
      accumulate(k_(i, j), k_low_(i, j), total);
    }
  }

  // Whether the slowest pole is within the square root of the residual's precision of the
  // boundary, in units of the Hamiltonian's size.
  RX_INLINE Mask is_critical(const Smith& smith, const Magnitudes& sizes, Real inverse_size,
                             double residual_eps) const {
    if (eq_.m == 0) return nowhere();
    if (eq_.discrete) return smith.length * root(residual_eps) >= 1;
    const Real b_over_r = sizes.reduced_b * inverse_size;
    const Real g_size = eq_.given_g ? sizes.reduced_b : sizes.reduced_b * b_over_r;
    const Real speed = sizes.reduced_a + root(g_size * sizes.q) + b_over_r * sizes.s;
    return smith.length * root(residual_eps) * speed >= shift_;
  }

  // Takes one step in X and K. In the members `for_gain`, X has converged, and the step is for the
  // gain, which needs digits beyond those that X can store.
  RX_FUNCTION NewtonStep advance(In<Matrix> old_x, Mask running, Mask for_gain, Arena arena) {
    const GainSystem system = gain_system(eq_, x_, goal_.precise, arena);
    const Twofold gain{k_, goal_.precise ? k_low_ : Matrix{}};
    const Evaluation found = evaluate(eq_, x_, gain, system, arena);
    const Real terms = found.terms(eq_.q, [](const Matrix& term) { return norm(term); });
    NewtonStep step;
    const Real residual_size = norm(found.residual);
    step.solves = residual_size <= kSolvingResidual * goal_.eps * terms;

    // The correction solves the closed loop's Lyapunov equation, with the residual on the right.
    const Matrix change = found.residual;
    const Matrix loop = factors_ ? eq_.a : closed_loop(eq_, k_, arena);
    const Matrix reduced_loop = factors_ ? eq_.reduced_a : reduced_copy(eq_, loop, arena);
    const Real loop_size = norm(reduced_loop);
    const Magnitudes sizes(eq_);
    const Real loop_terms = sizes.loop_terms(norm(k_));
    const Real tolerance =
        select(for_gain, 0, goal_.error / 8 * weighted_norm(x_, units_) / unscaling_bound_);
    const Smith smith = correct(change, reduced_loop, tolerance, running, arena);
    const Real reduced_size = norm(change);
    lift(eq_, change, arena);
    add(x_, change);
    GainChange moved;
    if (eq_.m > 0) {
      moved = follow(eq_, change, loop, system.weight.high, found.defect, arena);
      add_to_gain(moved.change);
    }

    const Real x_size = norm(x_);
    const Real user_size = weighted_norm(x_, units_);
    const Real change_size = norm(change);
    const Real to_relative = unscaling_bound_ / user_size;
    step.stable = smith.stable & is_finite(moved.size + x_size);
    step.growth = smith.growth;
    step.is_slow = smith.length * root(goal_.eps) >= kMarginalLength;
    step.amplification = smith.amplification();
    step.size = larger(ratio(change_size, x_size), ratio(weighted_norm(change, units_), user_size));

    // Bound 2: the next residual is (change of gain)' W (change of gain), plus rounding errors.
    const double residual_eps = kResidualRounding * (goal_.precise ? kEps * kEps : kEps);
    const Real linear = eq_.discrete ? square(loop_terms) + square(sizes.e) : loop_terms * sizes.e;
    const Real noise = residual_eps * (terms + x_size * linear);
    const Real loop_rounding = kEps * (1 + ratio(sizes.e_inverse * loop_terms, loop_size));
    const Real by_shifting = eq_.discrete ? 0 : loop_rounding * loop_size * reduced_size;
    const Real rounding = noise + kEps * smith.peak * residual_size + by_shifting;
    const Real next_residual =
        moved.size * (eq_.given_g ? sizes.b : 1) * moved.defect_size + rounding;
    const Real solve_error = (smith.truncation + loop_rounding * smith.growth) * reduced_size;
    const auto relative = [&](Real error) { return select(error == 0, 0, error * to_relative); };
    step.rounding_bound = relative(loop_rounding * reduced_size);
    step.may_be_noisy = relative(step.amplification * noise * noise_factor(smith)) > goal_.error;
    step.next_noise = relative(step.amplification * rounding + solve_error);
    step.next_size = relative(step.amplification * next_residual + solve_error);

    // Bound 3.
    const Real loop_change = moved.size * sizes.reduced_b;
    step.drift_rate = step.amplification * (eq_.discrete ? loop_size + loop_change : 1);
    step.drift = step.drift_rate * loop_change;
    step.is_critical = is_critical(smith, sizes, moved.inverse_size, residual_eps);

    // Q and S can cancel exactly. X is zero then, and no relative step ever gets small.
    const Real capped_growth = smaller(smith.growth, 1 / root(root(kEps)));
    const Real zero_noise =
        kZeroNoise * residual_eps * sizes.q * smith.transform_norm * capped_growth;
    step.is_noise = everywhere_if(bool(eq_.s)) & (x_size + change_size <= zero_noise);
    // The effect of noise cannot be measured relative to an X that is exactly zero.
    step.may_be_noisy &= !(step.is_noise & (x_size == 0));

    // On a large loop that is far from normal, Smith's bound is some thousand times too high.
    // Bound 4 costs a tenth of the step that it saves.
    const bool is_large =
        !eq_.discrete && eq_.n > kMaxFrobeniusOrder && !eq_.is_general && !eq_.by_schur;
    const Mask doubted =
        running & step.stable & (step.size < kSmallStep) & !is_predicted(step, goal_.error);
    if (is_large && any(doubted)) {
      const Certificate bound = certify(eq_, old_x, loop, arena);
      const Real next_size = bound.sensitivity * next_residual + relative(solve_error);
      const Real rate = smaller(bound.sensitivity * bound.size, step.drift_rate);
      step.next_size = select(doubted, smaller(next_size, step.next_size), step.next_size);
      step.drift_rate = select(doubted, rate, step.drift_rate);
      // Form B ΔK itself, because the product of the two norms is too high as well.
      const Real formed =
          eq_.m > 0 ? norm(reduced_copy(eq_, product_of(eq_.b, moved.change, arena), arena)) : 0;
      step.drift = step.drift_rate * select(doubted, formed, loop_change);
    }

    if (eq_.m == 0) return step;
    const XError of_x{step.next_size * x_size / unscaling_bound_, smith.truncation * reduced_size};
    judge_gain(step, eq_, sizes, x_, k_, of_x, moved, residual_eps + kEps * step.size,
               goal_.gain_error, running, arena);
    return step;
  }

  const Equation& eq_;
  Factors* const factors_;
  const Goal& goal_;
  const Real shift_;
  const Matrix x_, k_, k_low_;
  // Errors are reported in the user's units. These are the weights of those units, and a bound on
  // how much unscaling can magnify a relative error.
  const Matrix units_;
  Real unscaling_bound_;
};

// A known solution and its relative error, from which poles and derivatives are computed.
struct Point {
  Matrix x, k;
  Real error;
};

// A point is refined to this many eps. Asking for less than the last digit saves steps that would
// only confirm it.
constexpr double kPointGoal = 1 << 12;

// Refines the wanted members in place. Those that Newton's method cannot improve stay as they are.
RX_FUNCTION void refine_point(const Equation& eq, Point& point, double eps, Mask wanted,
                              Arena arena) {
  if (!any(wanted)) return;
  Iterate start(eq, arena);
  copy(start.x, point.x);
  copy(start.k, point.k);
  Factors factors;
  if (eq.m == 0) {
    factors.prepare(eq, wanted, arena);
  } else {
    choose_shift(eq, start, arena);
  }
  const bool is_wide = eps > kEps;
  const Goal goal{is_wide ? kPointGoal * kEps : kEps, eps, !is_wide, true, kGainShare * root(kEps)};
  const Refined found =
      Newton(eq, start, goal, arena, eq.m == 0 ? &factors : nullptr).refine(wanted, arena);
  // In wider arithmetic, accept the result even if its error estimate is no smaller: it solves a
  // nearer equation.
  const Mask improved =
      (found.status == kOk) & (everywhere_if(is_wide) | (found.error <= point.error));
  copy_where(improved, point.x, found.x);
  copy_where(improved, point.k, found.k);
  const Real of_gain = select(found.gain_error > goal.gain_error, found.gain_error, 0);
  point.error = select(improved, found.error + of_gain + kEps, point.error);
}

}  // namespace
}  // namespace riccatix
