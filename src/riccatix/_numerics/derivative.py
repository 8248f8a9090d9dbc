"""Derivatives by the implicit function theorem.

The residual is stationary in the gain. So a change of the data changes X by the solution
of the closed loop's Lyapunov equation, whose right side is the change of the residual;
and it changes K by W^-1 times the change of the defect. The backend's own automatic
differentiation finds both changes from the formulas in residual.py.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from .._backends import Backend
from .._equation import MATRIX_NAMES, Array, Equation, Outcome
from .._status import MARGINAL
from .lyapunov import cayley_shift, solve_lyapunov
from .matrix import congruence, expand, hermitian_part, identity_like, masked
from .residual import (
    Evaluation,
    carried,
    closed_loop,
    evaluate,
    gain,
    gain_system,
    linear_part,
    linear_terms,
)
from .scaling import scale


class Point(NamedTuple):
    """Where a derivative is taken. Members without a solution hold a harmless equation."""

    solved: Array
    #: The pole of those harmless equations.
    pole: float
    equation: Equation
    x: Array
    k: Array


def harmless(lib: Backend, equation: Equation, solved: Array, pole: float = 0.0) -> Equation:
    """The equation, with one that X = 0 solves in place of each member that has no solution.

    NaN there would reach the gradient of any parameter that the batch shares.
    """
    diagonals = {"a": pole, "r": 1.0, "e": 1.0}

    def replaced(name: str, matrix: Array) -> Array:
        stand_in = diagonals[name] * identity_like(lib, matrix) if name in diagonals else 0.0
        return masked(lib, solved, matrix, stand_in)

    pairs = zip(MATRIX_NAMES, equation.matrices, strict=True)
    return equation.with_matrices([m if m is None else replaced(name, m) for name, m in pairs])


def point_at(lib: Backend, equation: Equation, outcome: Outcome, stabilizing: bool) -> Point:
    stable, unstable = (0.5, 2.0) if equation.discrete else (-1.0, 1.0)
    solved, pole = outcome.status <= MARGINAL, stable if stabilizing else unstable
    equation = expand(lib, harmless(lib, equation, solved, pole))
    x = masked(lib, solved, outcome.x)
    k = gain(lib, equation, x) if equation.b is None else masked(lib, solved, outcome.gain)
    return Point(solved, pole, equation, x, k)


def residual_at(lib: Backend, point: Point, equation: Equation, x: Array) -> Array:
    """Its change with the equation is the right side for the change of X."""
    return hermitian_part(lib, _evaluate_at(lib, point, equation, x).residual)


def gain_correction_at(lib: Backend, point: Point, equation: Equation, x: Array) -> Array:
    """Its change with the equation and with X is the change of the gain."""
    weight, _ = gain_system(lib, point.equation, point.x, carried(point.equation, point.x))
    return lib.inverse(weight) @ _evaluate_at(lib, point, equation, x).defect


def _evaluate_at(lib: Backend, point: Point, equation: Equation, x: Array) -> Evaluation:
    equation = expand(lib, harmless(lib, equation, point.solved, point.pole))
    return evaluate(lib, equation, masked(lib, point.solved, x), point.k)


def loop_at(lib: Backend, point: Point) -> tuple[Array, Array]:
    """C and E of the closed loop."""
    return closed_loop(point.equation, point.k), point.equation.e


def apply_lyapunov(lib: Backend, discrete: bool, loop: Array, e: Array, x: Array) -> Array:
    """The right side for which `x` solves the closed loop's Lyapunov equation."""
    equation = Equation(discrete, a=loop, e=e)
    return -linear_part(lib, linear_terms(lib, equation, x, carried(equation, x)))


def invert_lyapunov(lib: Backend, equation: Equation, stabilizing: bool) -> Array:
    """The inverse of `apply_lyapunov`, with C as `a` and the right side's Hermitian part as `q`.

    On the stability boundary there is no derivative. The result is NaN there, unless it is
    masked out of the loss, which makes the right side zero.
    """
    xp = lib.xp
    right = equation.q
    no_input = xp.zeros_like(equation.a[..., :1])
    scaled = scale(lib, expand(lib, replace(equation, b=no_input)))
    reduced = scaled.reduced
    found = solve_lyapunov(
        lib,
        reduced.a,
        reduced.q,
        shift=None if equation.discrete else cayley_shift(lib, reduced.a, stabilizing),
        stabilizing=stabilizing,
        tolerance=xp.zeros_like(xp.abs(right[..., 0, 0])),
    )
    x = scaled.original_x(hermitian_part(lib, congruence(lib, found.x, scaled.e_inverse)))
    return masked(lib, xp.any(right != 0, axis=(-2, -1)), masked(lib, found.stable, x, xp.nan))
