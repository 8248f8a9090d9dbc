"""The Riccati formulas. They take plain arrays or `Twofold` ones.

With Y = XE in continuous time and Y = XA in discrete time, the gain solves W K = H:

    given B    H = B'Y + S'    W = R (+ B'XB in discrete time)    closed loop A - BK
    given G    H = Y           W = I (+ XG in discrete time)      closed loop A - GK
"""

from __future__ import annotations

from typing import NamedTuple

from .._backends import Backend
from .._equation import Array, Equation
from .matrix import adjoint, congruence, hermitian_part, largest, norm, per_member, ratio


class Evaluation(NamedTuple):
    residual: Array
    #: H - WK, by which the gain misses its own equation.
    defect: Array
    weight: Array
    linear: tuple[Array, ...]
    quadratic: Array


def carried(equation: Equation, x: Array) -> Array:
    """Y, the product that the linear and the quadratic terms share."""
    right = equation.a if equation.discrete else equation.e
    return x if right is None else x @ right


def linear_terms(lib: Backend, equation: Equation, x: Array, y: Array) -> tuple[Array, ...]:
    """(A'XE,) in continuous time, and (A'XA, E'XE) in discrete time."""
    first = adjoint(lib, equation.a) @ y
    return (first, congruence(lib, x, equation.e)) if equation.discrete else (first,)


def linear_part(lib: Backend, linear: tuple[Array, ...]) -> Array:
    return linear[0] - linear[1] if len(linear) == 2 else linear[0] + adjoint(lib, linear[0])


def seen_by_inputs(lib: Backend, equation: Equation, matrix: Array) -> Array:
    return matrix if equation.b is None else adjoint(lib, equation.b) @ matrix


def gain_system(lib: Backend, equation: Equation, x: Array, y: Array) -> tuple[Array, Array]:
    """W and H."""
    weight, target = equation.r, seen_by_inputs(lib, equation, y)
    if equation.discrete:
        weight = weight + seen_by_inputs(lib, equation, x) @ equation.actuation
    if equation.s is not None:
        target = target + adjoint(lib, equation.s)
    return weight, target


def gain(lib: Backend, equation: Equation, x: Array) -> Array:
    weight, target = gain_system(lib, equation, x, carried(equation, x))
    inverse = lib.inverse(weight)
    k = inverse @ target
    # One correction makes the product with an inverse as good as a solve.
    return k + inverse @ (target - weight @ k)


def closed_loop(equation: Equation, k: Array, plus: bool = False) -> Array:
    feedback = k if equation.actuation is None else equation.actuation @ k
    return equation.a + feedback if plus else equation.a - feedback


def evaluate(lib: Backend, equation: Equation, x: Array, k: Array) -> Evaluation:
    """The residual of the closed loop's Lyapunov equation; take its Hermitian part.

    It equals the Riccati residual when K is the gain of X, and an error in K counts
    only to second order.
    """
    y = carried(equation, x)
    linear = linear_terms(lib, equation, x, y)
    weight, target = gain_system(lib, equation, x, y)
    defect = target - weight @ k
    control = k if equation.g is None else equation.g @ k
    quadratic = adjoint(lib, control) @ (target + defect)
    residual = linear_part(lib, linear) + equation.q - quadratic
    return Evaluation(residual, defect, weight, linear, quadratic)


def reported_terms(
    equation: Equation, linear: tuple[Array, ...], quadratic: Array
) -> tuple[Array, ...]:
    """The terms whose norms SG02CW returns, in its order."""
    return (linear[0], quadratic, *(() if equation.e is None else linear[1:]))


def terms_size(lib: Backend, q: Array, linear: tuple[Array, ...], quadratic: Array) -> Array:
    """The sum of the norms of the equation's terms. A'XE stands in it twice."""
    return norm(lib, q) + norm(lib, linear[0]) + norm(lib, linear[-1]) + norm(lib, quadratic)


def measure(lib: Backend, equation: Equation, x: Array, k: Array) -> tuple[Array, Array, Array]:
    """The residual matrix, the relative residual and the norms that SG02CW returns."""
    xp = lib.xp
    found = evaluate(lib, equation, x, k)
    residual = hermitian_part(lib, found.residual)
    # Norms are taken in units of the largest term, so that their squares stay in range.
    unit = largest(lib, equation.q) + largest(lib, found.linear[0]) + largest(lib, found.linear[-1])
    unit = lib.power_of_two(xp.where(unit >= xp.finfo(unit.dtype).smallest_normal, unit, 1.0))
    q, scaled, quadratic, *linear = (
        term / per_member(unit) for term in (equation.q, residual, found.quadratic, *found.linear)
    )
    relative = ratio(lib, norm(lib, scaled), terms_size(lib, q, tuple(linear), quadratic))
    norms = [norm(lib, term) * unit for term in reported_terms(equation, tuple(linear), quadratic)]
    return residual, relative, xp.stack(norms, axis=-1)
