"""The gate: the final check of X and K as they are returned. Only this check makes a status OK.

The numbered bounds are derived in docs/method.md.
"""

from .._backends import Backend
from .._backends.dtypes import in_single, is_single
from .._constants import (
    INACCURATE,
    LARGE_RESIDUAL,
    MARGINAL,
    MAX_USEFUL_ERROR,
    NOT_CONVERGED,
    OK,
    PROVED_DRIFT,
    RESIDUAL_SLACK,
)
from .._equation import Equation, Options, Outcome, Point
from .._typing import Array
from .compensated import normalized, twofold
from .gain import gain_goal
from .matrix import (
    choose,
    congruence,
    data_eps,
    epsilon,
    expand,
    hermitian_part,
    inverse,
    is_singular,
    masked,
    norm,
    per_member,
    ratio,
)
from .newton import Magnitudes, Refined, Refinement
from .residual import closed_loop, evaluate, gain, loop_entry_terms, measure, residual_terms
from .scaling import Scaled, balancing_scales, descriptor_inverse, in_states
from .smith import solve_in_twofold


def failed(lib: Backend, equation: Equation, status: Array) -> Outcome:
    """An outcome with no result, for members with these statuses."""
    xp = lib.xp
    x = xp.full_like(equation.a, xp.nan)
    k = x[..., :0, :] if equation.b is None else xp.full_like(equation.b.mT, xp.nan)
    nothing = xp.abs(x[..., 0, 0])
    return Outcome(x, k, status, nothing, nothing, xp.zeros_like(status, dtype=xp.bool))


def conclude(
    lib: Backend, scaled: Scaled, found: Refined, options: Options, refinement: Refinement
) -> Outcome:
    """Unscales and rounds a refined solution, checks it, and returns it with its status."""
    xp, equation = lib.xp, scaled.equation
    eps = data_eps(lib, found.x, options)
    user_x = hermitian_part(lib, scaled.original_x(found.x))
    user_k = scaled.original_gain(found.gain)
    if options.widened:
        dtype = lib.dtype_name(user_x)
        user_x, user_k = (
            lib.convert(lib.convert(m, in_single(dtype)), dtype) for m in (user_x, user_k)
        )
    x, k = scaled.scaled_x(user_x), scaled.scaled_gain(user_k)

    # Rounding loses more than eps if X underflows in the user's units.
    units = scaled.relative_units(lib)
    lost = ratio(lib, *(norm(lib, m * units * units.mT) for m in (x - found.x, found.x)))
    error = found.error + xp.where(lost > eps / 2, lost, eps / 2)

    # Bound 5 holds for any X that is near a solution, however ill-conditioned the equation.
    at, sizes, gain_size = evaluate(lib, equation, x, k), Magnitudes.of(lib, scaled), norm(lib, k)
    weight_size = norm(lib, equation.given_weight)
    terms = sizes.q + norm(lib, x) * sizes.linear_terms(gain_size, equation.discrete)
    terms = terms + gain_size * (gain_size * weight_size + sizes.s)
    weights = 1 / scaled.scales.states
    weights = weights / xp.max(weights, axis=-2, keepdims=True)
    left_side, in_scaled_units, _ = measure(lib, equation, at)
    left_size = norm(lib, left_side)
    _, residual, _ = measure(lib, equation, at, weights * weights.mT)
    share = ratio(lib, left_size, RESIDUAL_SLACK * terms)
    # If the terms with S cancel all the others, the residual is measured against the terms with S.
    beside_s = ratio(lib, left_size, gain_size * sizes.s)
    relative = xp.minimum(xp.maximum(residual, in_scaled_units), beside_s)
    is_small = relative <= LARGE_RESIDUAL * eps**0.5
    is_excused = (found.status == OK) & ((error <= eps**0.5) | (share <= eps))
    solves = (share <= xp.where(error > eps, error, eps)) & (is_small | is_excused)
    usable = (solves | (lost > eps)) & xp.isfinite(terms + error) & (found.status <= MARGINAL)
    if equation.discrete and not refinement.linear:
        usable = usable & ~_has_singular_weight(lib, equation, x, at.weight)

    has_digits = (found.error <= MAX_USEFUL_ERROR) & (found.gain_error <= MAX_USEFUL_ERROR)
    usable = usable & ((found.status == MARGINAL) | has_digits)
    converged = usable & (found.status == OK)
    stabilizes = converged
    if refinement.solve is None:
        # Bound 3, for the gain as it is rounded.
        loop_terms = sizes.e_inverse * sizes.loop_terms(gain_size)
        loop_change = epsilon(lib, x) * loop_terms + sizes.reduced_b * norm(lib, k - found.gain)
        stabilizes = found.drift + found.drift_rate * loop_change <= PROVED_DRIFT

        def by_powers(fixed: tuple[Scaled, Array], unproved: Array) -> tuple[Array, Array]:
            return powers_decay(lib, *fixed, options.stabilizing), ~unproved

        stabilizes = lib.iterate(by_powers, (scaled, k), stabilizes, 1, stabilizes | ~converged)
    if refinement.linear:
        # Unless A is shown to be stable, a Lyapunov equation's solution may not be unique.
        usable = usable & stabilizes

    is_ok = stabilizes & (error <= eps**0.5)
    if equation.b is not None:
        is_ok = is_ok & (found.gain_error <= gain_goal(lib, x, options))
    status = xp.where(converged & ~is_ok, INACCURATE, found.status)
    if is_single(lib.dtype_name(x)):
        # In single precision, any pole that is 1e7 times slower than the fastest looks MARGINAL.
        # Raising the error to sqrt(eps) makes the caller try such a member again in double.
        error = xp.where((status == MARGINAL) & (error < eps**0.5), eps**0.5, error)
    nothing = failed(lib, equation, xp.full_like(status, NOT_CONVERGED))
    result = Outcome(
        user_x, user_k[..., : equation.inputs, :], status, residual, error, nothing.used_qz
    )
    outcome: Outcome = choose(lib, usable, result, nothing)
    return outcome


def still_solves(lib: Backend, given: Equation, point: Point) -> Array:
    """Whether X and K still solve the equation, after the caller may have written to them.

    It is True for a member without an X. The test goes entry by entry, so units do not matter. A
    wrong False only costs a new solve.
    """
    xp, equation, x = lib.xp, expand(lib, given), point.x
    k = gain(lib, equation, x) if point.gain is None else point.gain
    found, error = evaluate(lib, equation, x, k), per_member(point.member_error())
    allowed = RESIDUAL_SLACK * xp.where(error == xp.inf, epsilon(lib, x) ** 0.5, error)
    bounds = allowed * xp.abs(xp.linalg.diagonal(residual_terms(lib, equation, x, k)))[..., None, :]
    roots = xp.sqrt(bounds)
    solves = xp.abs(hermitian_part(lib, found.residual)) <= roots * roots.mT
    if point.gain is not None:
        # The residual shows an error of K only to second order.
        solves = solves & (xp.sum(xp.abs(k * found.defect), axis=-2, keepdims=True) <= bounds)
    return xp.all(solves | xp.isnan(error), axis=(-2, -1))


def _has_singular_weight(lib: Backend, equation: Equation, x: Array, weight: Array) -> Array:
    """Whether R + B'XB is singular to within rounding, so that the gain is not unique.

    That needs cancellation, which is possible only if R or X is indefinite, or if R is singular.
    """
    xp, r, eps = lib.xp, equation.input_weight, epsilon(lib, x)
    given = equation.given_weight
    in_weight, in_x = (xp.any(xp.real(xp.linalg.diagonal(m)) < 0, axis=-1) for m in (given, x))
    has_free_input = is_singular(lib, r, descriptor_inverse(lib, r), eps) & (equation.g is None)
    terms = xp.abs(r) + masked(
        lib, has_free_input, congruence(lib, xp.abs(x), xp.abs(equation.actuation))
    )
    can_cancel = in_weight | in_x | has_free_input
    return can_cancel & is_singular(lib, terms, descriptor_inverse(lib, weight), eps)


def powers_decay(lib: Backend, scaled: Scaled, k: Array, stabilizing: bool) -> Array:
    """Whether the powers of A - BK decay, which proves that K stabilizes.

    They are computed in extended precision, and must decay by more than rounding could explain.
    """
    xp, equation = lib.xp, scaled.in_twofold()
    loop = normalized(closed_loop(equation, twofold(k)))
    if equation.e is not None:
        loop = normalized(inverse(lib, equation.e) @ loop)
    terms = loop_entry_terms(lib, scaled.equation, k, scaled.e_inverse, loop.high)
    scales = balancing_scales(lib, terms)
    loop, terms = in_states(loop, scales), in_states(terms, scales)

    smith, shift = solve_in_twofold(lib, loop, None, equation.discrete, stabilizing)
    # Bound 6: the sum of the powers' norms bounds the resolvent on the boundary.
    by_shift = 1 if shift is None else 2 / xp.abs(shift)
    resolvent = xp.sqrt(smith.length * smith.amplification * by_shift)
    drift = epsilon(lib, k) ** 2 * xp.maximum(resolvent * norm(lib, terms), smith.growth)
    return smith.stable & (drift <= PROVED_DRIFT)
