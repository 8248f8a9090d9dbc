"""Derivatives by the implicit function theorem.

The residual is stationary in the gain. So a change of the data changes X by the solution
of the closed loop's Lyapunov equation, whose right side is the change of the residual;
and it changes K by W^-1 times the change of the defect. The backend's own automatic
differentiation finds both changes from the formulas in residual.py.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backends import Backend
from .._equation import MATRIX_NAMES, Array, Equation
from .._status import INACCURATE
from .lyapunov import cayley_shift, solve_lyapunov
from .matrix import congruence, expand, hermitian_part, identity_like, masked
from .residual import carried, closed_loop, evaluate, gain, gain_system, linear_part, linear_terms
from .scaling import scale


class Point(NamedTuple):
    """Where a derivative is taken. Members that have none hold a harmless equation."""

    usable: Array
    equation: Equation
    x: Array
    k: Array


def harmless(lib: Backend, equation: Equation, usable: Array, pole: float = 0.0) -> Equation:
    """The equation, with one that X = 0 solves in place of each unusable member.

    NaN there would reach the gradient of any parameter that the batch shares.
    """
    diagonals = {"a": pole, "r": 1.0, "e": 1.0}

    def replaced(name: str, matrix: Array) -> Array:
        stand_in = diagonals[name] * identity_like(lib, matrix) if name in diagonals else 0.0
        return masked(lib, usable, matrix, stand_in)

    pairs = zip(MATRIX_NAMES, equation.matrices, strict=True)
    return equation.with_matrices([m if m is None else replaced(name, m) for name, m in pairs])


def is_differentiable(status: Array) -> Array:
    return status <= INACCURATE


def point_at(
    lib: Backend, equation: Equation, x: Array, k: Array, usable: Array, stabilizing: bool
) -> Point:
    stable, unstable = (0.5, 2.0) if equation.discrete else (-1.0, 1.0)
    equation = harmless(lib, equation, usable, stable if stabilizing else unstable)
    x = masked(lib, usable, x)
    k = gain(lib, expand(lib, equation), x) if equation.b is None else masked(lib, usable, k)
    return Point(usable, equation, x, k)


def residual_at(lib: Backend, equation: Equation, x: Array, k: Array) -> Array:
    return hermitian_part(lib, evaluate(lib, expand(lib, equation), x, k).residual)


def defect_at(lib: Backend, equation: Equation, x: Array, k: Array) -> Array:
    return evaluate(lib, expand(lib, equation), x, k).defect


def weight_inverse(lib: Backend, point: Point) -> Array:
    equation = expand(lib, point.equation)
    return lib.inverse(gain_system(lib, equation, point.x, carried(equation, point.x))[0])


def loop_at(lib: Backend, point: Point) -> tuple[Array, Array]:
    """C and E of the closed loop."""
    equation = expand(lib, point.equation)
    return closed_loop(equation, point.k), equation.e


def apply_lyapunov(lib: Backend, discrete: bool, loop: Array, e: Array, x: Array) -> Array:
    """The right side for which `x` solves the closed loop's Lyapunov equation."""
    equation = Equation(discrete, a=loop, e=e)
    return -linear_part(lib, linear_terms(lib, equation, x, carried(equation, x)))


def invert_lyapunov(
    lib: Backend, discrete: bool, loop: Array, e: Array, right: Array, stabilizing: bool
) -> Array:
    """The inverse of `apply_lyapunov`, for the Hermitian part of `right`."""
    xp = lib.xp
    no_input = xp.zeros_like(loop[..., :1])
    scaled = scale(lib, expand(lib, Equation(discrete, a=loop, b=no_input, q=right, e=e)))
    reduced = scaled.reduced
    found = solve_lyapunov(
        lib,
        reduced.a,
        reduced.q,
        shift=None if discrete else cayley_shift(lib, reduced.a, stabilizing),
        stabilizing=stabilizing,
        tolerance=xp.zeros_like(xp.abs(loop[..., 0, 0])),
    )
    x = scaled.original_x(hermitian_part(lib, congruence(lib, found.x, scaled.e_inverse)))
    return masked(lib, found.stable, x, xp.nan)
