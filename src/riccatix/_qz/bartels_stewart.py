"""Solves Lyapunov equations whose A need not be stable, by a Schur decomposition of A.

The Schur method replaces Smith's iteration. The refinement and the gate stay the same. The source
is Bartels and Stewart (1972), doi:10.1145/361573.361582.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._backends import HOST, Backend
from .._backends.trees import tree_map
from .._constants import INACCURATE, NO_SOLUTION, NOT_CONVERGED, OK, SINGULAR
from .._equation import Equation, Matrices, Options, Outcome
from .._numerics.boundary import has_outer_eigenvalue, margins
from .._numerics.compensated import normalized, twofold
from .._numerics.gate import failed
from .._numerics.matrix import (
    choose,
    congruence,
    expand,
    hermitian_part,
    inverse,
    is_finite,
    masked,
    norm,
    per_member,
    scattered_signs,
)
from .._numerics.newton import Refinement
from .._numerics.scaling import Scaled, in_units, scale
from .._numerics.smith import Smith
from .._numerics.solve import improve, is_unsettled, lifted, screen, verify
from .._typing import Array, present
from .cancellation import nearest_cancellation
from .modes import EPS


class Factors(NamedTuple):
    """A factorization that turns each member's equation into T'Y + YT + M'QM = 0.

    T is the `triangle` and M is `moved`. The solution is X = UYU', with U the `basis`. The `values`
    are the eigenvalues of A.
    """

    triangle: Array
    basis: Array
    moved: Array
    values: Array


def solve_by_bartels_stewart(_: Backend, equation: Equation, options: Options) -> Outcome:
    """Solves a flat, expanded batch that is in double precision."""
    outcome, scaled = screen(HOST, equation, options), scale(HOST, equation, options.scale)
    solve = partial(_solve, options=options)
    outcome = improve(
        HOST, outcome, outcome.status == NOT_CONVERGED, solve, scaled, scaled.equation
    )
    if equation.e is None:
        return outcome

    def from_the_right(given: Equation, balanced: Equation) -> Outcome:
        return solve(_divided_on_the_right(given), balanced)

    unsettled = is_unsettled(HOST, outcome, options)
    return improve(HOST, outcome, unsettled, from_the_right, equation, scaled.equation)


def _divided_on_the_right(equation: Equation) -> Scaled:
    """The equation in AE^-1, which has the same X, scaled and in twice the precision.

    Scaling can sometimes balance AE^-1 where it cannot balance E^-1 A. The extra precision keeps
    the division from changing the equation.
    """
    e_inverse = inverse(HOST, twofold(present(equation.e)))
    a = normalized(twofold(equation.a) @ e_inverse)
    q = normalized(hermitian_part(HOST, congruence(HOST, twofold(equation.q), e_inverse)))
    scaled = scale(HOST, replace(equation, a=a.high, q=q.high, e=None))
    low = in_units(Matrices(a=a.low, q=q.low), scaled.scales)
    return scaled._replace(low=equation.with_matrices(low))


def _solve(scaled: Scaled, given: Equation, options: Options) -> Outcome:
    """Solves `scaled`, and gives each member that has no solution its status.

    `given` is the equation before E was divided out. It has the same eigenvalues, and an equation
    counts as singular only if rounding the entries of `given` could make it so.
    """
    factors = factorize(scaled.reduced)
    found = _verified(scaled, factors, options)
    pair = nearest_cancellation(given, factors.values, norm(HOST, scaled.reduced.a))
    unsolvable = (pair.within_rounding & pair.cancels) | (
        pair.is_suspect & (found.status == NOT_CONVERGED)
    )
    # Rounding scatters a repeated eigenvalue, which can hide a cancelling pair. A singular equation
    # is then found by its failure to solve a right side that has no structure.
    if (suspect := pair.is_suspect & ~unsolvable).any():
        probed, own = tree_map(itemgetter(suspect), (scaled, factors))
        n = probed.equation.states
        q = 0 * probed.equation.q + hermitian_part(HOST, scattered_signs(HOST, given.a))
        with_q = partial(replace, q=q + np.pi * np.eye(n))
        probed = probed._replace(equation=with_q(probed.equation), reduced=with_q(probed.reduced))
        unsolvable[suspect] = _verified(probed, own, Options()).status > INACCURATE
    status = np.where(pair.within_rounding, SINGULAR, NOT_CONVERGED).astype(np.int32)
    if options.stable:
        looks_unstable = (margins(HOST, factors.values, given.discrete) < 0).any(axis=-1)
        # The sign of a very slow eigenvalue can be trusted only if the solve converged in full.
        is_unstable = looks_unstable & (found.status == OK)
        is_unstable |= has_outer_eigenvalue(HOST, given, factors.values)
        status[is_unstable | (status == SINGULAR)] = NO_SOLUTION
        unsolvable |= is_unstable | looks_unstable
    return choose(HOST, unsolvable, failed(HOST, scaled.equation, status), found)


def solve_or_nan(equation: Equation) -> Array:
    """Returns only X, with NaN for members that fail. Derivatives use it."""
    return solve_by_bartels_stewart(HOST, expand(HOST, equation), Options()).x


def factorize(reduced: Equation) -> Factors:
    """Computes the complex Schur form of each A, and in discrete time its Cayley transform."""
    from scipy.linalg import get_lapack_funcs, rsf2csf

    a = masked(HOST, is_finite(HOST, reduced.a), reduced.a)
    (gees,) = get_lapack_funcs(("gees",), dtype=a.dtype)
    n = a.shape[-1]
    triangle, basis = np.empty((2, *a.shape), complex)
    for i, matrix in enumerate(a):
        t, *_, u, _, info = gees(lambda *_: None, matrix, lwork=64 * n)
        if info or not np.isfinite(t).all():
            t, u = np.full((2, n, n), np.nan)
        elif t.diagonal(-1).any():
            t, u = rsf2csf(t, u, check_finite=False)
        triangle[i], basis[i] = t, u
    values = np.linalg.diagonal(triangle).copy()
    if not reduced.discrete:
        return Factors(triangle, basis, basis, values)

    # The Cayley transform about a point w of the unit circle is I + 2wM, with M = (T - wI)^-1.
    # Among n + 1 evenly spaced points, at least one is well away from every eigenvalue.
    points = np.exp(2j * np.pi * np.arange(n + 1) / (n + 1))
    point = per_member(
        points[abs(values[:, None, :] - points[:, None]).min(axis=-1).argmax(axis=-1)]
    )
    resolvent = np.triu(HOST.inverse(triangle - point * np.eye(n)))
    return Factors(np.eye(n) + 2 * point * resolvent, basis, 2**0.5 * basis @ resolvent, values)


def _substitute(factors: Factors, right: Array) -> Smith:
    """Solves the factored equation for one right side, and reports as Smith's iteration would."""
    from scipy.linalg.lapack import ztrsyl

    y = -congruence(HOST, right, factors.moved)
    usable = is_finite(HOST, y, factors.triangle)
    for i in np.flatnonzero(usable):
        triangle = factors.triangle[i]
        found, factor, has_raised_pivots = ztrsyl(triangle, triangle, y[i], trana="C")
        y[i] = _by_columns(triangle, y[i]) if has_raised_pivots else found / factor
    x = hermitian_part(HOST, congruence(HOST, y, HOST.adjoint(factors.basis)))
    # This method has no error bound. A huge amplification makes the refinement go on until its
    # corrections stay small.
    ones = np.ones(len(x))
    return Smith(x if right.dtype.kind == "c" else x.real, usable, ones / EPS, *[ones] * 4)


def _by_columns(triangle: Array, right: Array) -> Array:
    """Solves T'Y + YT = right by substitution, one column at a time.

    LAPACK's solver enlarges any pivot below eps |T|. That spoils the result for a slow mode, whose
    tiny pivot is accurate.
    """
    from scipy.linalg.blas import ztrsv

    y, identity = np.zeros_like(right), np.eye(len(right))
    for j, value in enumerate(triangle.diagonal()):
        known = right[:, j] - y[:, :j] @ triangle[:j, j]
        y[:, j] = ztrsv(triangle + value.conjugate() * identity, known, trans=2)
    return y


def _verified(scaled: Scaled, factors: Factors, options: Options) -> Outcome:
    start = lifted(HOST, scaled, scaled.reduced, _substitute(factors, scaled.reduced.q).x)
    refinement = Refinement(linear=True, solve=_substitute)
    return verify(HOST, scaled, start, options, refinement, factors=factors)
