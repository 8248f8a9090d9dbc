"""Lyapunov equations whose A need not be stable, by the Schur method of Bartels and Stewart.

It stands in for Smith's iteration, under the same refinement and the same gate.
Bartels and Stewart (1972), doi:10.1145/361573.361582.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._backends import HOST, Backend
from .._backends.trees import tree_map
from .._equation import Equation, Options, Outcome
from .._numerics.gate import failed
from .._numerics.matrix import (
    choose,
    congruence,
    expand,
    hermitian_part,
    is_finite,
    is_singular,
    masked,
    norm,
    per_member,
    scattered_signs,
)
from .._numerics.newton import Method
from .._numerics.scaling import Scaled, scale
from .._numerics.smith import Smith
from .._numerics.solve import lifted, screen, verify
from .._status import INACCURATE, NOT_CONVERGED, SINGULAR
from .._typing import Array
from .modes import EPS

# Two eigenvalues cancel to within rounding if they do so to this many eps of the matrix.
CANCELLING = 16
# Rounding scatters a repeated eigenvalue, so a pair this near to cancelling is looked into.
NEARLY_CANCELLING = 0.02


class Factors(NamedTuple):
    """Each member's equation as T'Y + YT + M' right M = 0, with X = UYU' and a triangular T."""

    triangle: Array
    basis: Array
    moved: Array
    values: Array


def solve_by_schur(_: Backend, equation: Equation, options: Options) -> Outcome:
    """A flat, expanded batch in double precision."""
    outcome, scaled = screen(HOST, equation, options), scale(HOST, equation, options.scale)
    factors = factorize(scaled.reduced)
    found = _verified(scaled, factors, options)
    singular = _has_no_unique_solution(scaled, factors)
    found = choose(
        HOST, singular, failed(HOST, equation, np.full_like(found.status, SINGULAR)), found
    )
    chosen: Outcome = choose(HOST, outcome.status == NOT_CONVERGED, found, outcome)
    return chosen


def solve_or_nan(equation: Equation) -> Array:
    """X alone, for a derivative."""
    return solve_by_schur(HOST, expand(HOST, equation), Options()).x


def factorize(reduced: Equation) -> Factors:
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

    # The Cayley transform about a point w of the unit circle, with M = (T - wI)^-1, is I + 2wM.
    # Of n + 1 points, one is well away from every eigenvalue.
    points = np.exp(2j * np.pi * np.arange(n + 1) / (n + 1))
    point = per_member(
        points[abs(values[:, None, :] - points[:, None]).min(axis=-1).argmax(axis=-1)]
    )
    resolvent = np.triu(HOST.inverse(triangle - point * np.eye(n)))
    return Factors(np.eye(n) + 2 * point * resolvent, basis, 2**0.5 * basis @ resolvent, values)


def cancelling_pairs(values: Array, discrete: bool) -> tuple[Array, Array, Array]:
    """For each member, the two eigenvalues that most nearly cancel, and by how much they miss."""
    first, second = values[:, :, None], values[:, None, :].conj()
    gaps = abs(first * second - 1 if discrete else first + second).reshape(len(values), -1)
    best, members = np.nan_to_num(gaps, nan=np.inf).argmin(axis=-1), np.arange(len(values))
    i, j = np.divmod(best, values.shape[-1])
    return values[members, i], values[members, j], gaps[members, best]


def _substitute(factors: Factors, right: Array) -> Smith:
    from scipy.linalg.lapack import ztrsyl

    y = -congruence(HOST, right, factors.moved)
    usable = is_finite(HOST, y, factors.triangle)
    for i in np.flatnonzero(usable):
        found, factor, _ = ztrsyl(factors.triangle[i], factors.triangle[i], y[i], trana="C")
        y[i] = found / factor
    x = hermitian_part(HOST, congruence(HOST, y, HOST.adjoint(factors.basis)))
    # There is no bound on the errors here, so only steps that stay small end the refinement.
    ones = np.ones(len(x))
    return Smith(x if right.dtype.kind == "c" else x.real, usable, ones / EPS, *[ones] * 4)


def _verified(scaled: Scaled, factors: Factors, options: Options) -> Outcome:
    start = lifted(HOST, scaled, scaled.reduced, _substitute(factors, scaled.reduced.q).x)
    method = Method(linear=True, solve=_substitute)
    return verify(HOST, scaled, start, options, method, factors=factors)


def _has_no_unique_solution(scaled: Scaled, factors: Factors) -> Array:
    a, discrete = scaled.reduced.a, scaled.reduced.discrete
    first, second, gap = cancelling_pairs(factors.values, discrete)
    size = norm(HOST, a) * (np.maximum(abs(first), abs(second)) if discrete else 1)

    # The mean of one eigenvalue and the other's mirror image. Entry by entry, A - zI is singular
    # only if rounding could do it, and not merely because other eigenvalues are far larger.
    point = per_member((first + (1 / second.conj() if discrete else -second.conj())) / 2)
    shifted = point * np.eye(a.shape[-1])
    loses_rank = is_singular(HOST, abs(a) + abs(shifted), HOST.inverse(a - shifted), EPS)
    singular = (gap <= CANCELLING * EPS * size) & loses_rank

    # Else it is singular if it is nearly so and a right side with no structure has no solution.
    suspect = ~singular & (gap <= NEARLY_CANCELLING * size) & _is_near_spectrum(a, point)
    if suspect.any():
        probed, factors = tree_map(itemgetter(suspect), (scaled, factors))
        q = (
            0 * probed.equation.q
            + hermitian_part(HOST, scattered_signs(HOST, a))
            + np.eye(a.shape[-1]) * np.pi
        )
        with_q = partial(replace, q=q)
        probed = probed._replace(equation=with_q(probed.equation), reduced=with_q(probed.reduced))
        singular[suspect] = _verified(probed, factors, Options()).status > INACCURATE
    return singular & is_finite(HOST, factors.triangle)


def _is_near_spectrum(a: Array, point: Array) -> Array:
    """Whether a change of A at rounding level makes this point an eigenvalue."""
    resolvent = HOST.inverse(a - point * np.eye(a.shape[-1]))
    return ~(norm(HOST, resolvent) * norm(HOST, a) * (CANCELLING**2 * EPS) < 1)
