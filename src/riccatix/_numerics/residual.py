"""The Riccati formulas. They take plain arrays or `Twofold` ones.

With Y = XE in continuous time and Y = XA in discrete time, the gain solves W K = H:

    given B    H = B'Y + S'    W = R (+ B'XB in discrete time)    closed loop A - BK
    given G    H = Y           W = I (+ XG in discrete time)      closed loop A - GK
"""

from typing import NamedTuple

from .._backends import Backend
from .._equation import Equation
from .._typing import Array, present
from .compensated import normalized
from .matrix import (
    adjoint,
    congruence,
    expand,
    hermitian_part,
    identity_like,
    inverse,
    norm,
    ratio,
)


class Evaluation(NamedTuple):
    residual: Array
    #: H - WK, by which the gain misses its own equation.
    defect: Array
    weight: Array
    linear: tuple[Array, ...]
    quadratic: Array


def carried(equation: Equation, x: Array) -> Array:
    """Y = XE or XA, the product that the linear and the quadratic terms share."""
    right = equation.a if equation.discrete else equation.e
    return x if right is None else x @ right


def linear_terms(lib: Backend, equation: Equation, x: Array, y: Array) -> tuple[Array, ...]:
    """(A'XE,) in continuous time, and (A'XA, E'XE) in discrete time."""
    first = adjoint(lib, equation.a) @ y
    return (first, congruence(lib, x, equation.e)) if equation.discrete else (first,)


def linear_part(lib: Backend, linear: tuple[Array, ...]) -> Array:
    return linear[0] - linear[1] if len(linear) == 2 else linear[0] + adjoint(lib, linear[0])


def seen_by_inputs(lib: Backend, equation: Equation, matrix: Array) -> Array:
    """B' times the matrix, or the matrix itself if G is given."""
    return matrix if equation.b is None else adjoint(lib, equation.b) @ matrix


def gain_system(lib: Backend, equation: Equation, x: Array, y: Array) -> tuple[Array, Array]:
    """Returns W and H of the table at the top of this file."""
    weight, target = equation.input_weight, seen_by_inputs(lib, equation, y)
    if equation.discrete:
        weight = weight + seen_by_inputs(lib, equation, x) @ equation.actuation
    if equation.s is not None:
        target = target + adjoint(lib, equation.s)
    return weight, target


def gain(lib: Backend, equation: Equation, x: Array) -> Array:
    weight, target = gain_system(lib, equation, x, carried(equation, x))
    weight, target = normalized(weight), normalized(target)
    inverted = inverse(lib, weight)
    k = inverted @ target
    # One correction makes the product with an inverse as good as a solve.
    return normalized(k + inverted @ normalized(target - weight @ k))


def closed_loop(equation: Equation, k: Array, plus: bool = False) -> Array:
    feedback = k if equation.is_linear else equation.actuation @ k
    return equation.a + feedback if plus else equation.a - feedback


def loop_entry_terms(
    lib: Backend, equation: Equation, k: Array, e_inverse: Array | None, reduced_loop: Array
) -> Array:
    """The size of each entry of E^-1 (A - BK) before its terms cancel.

    The entry's rounding error is about eps times that.
    """
    size = lib.xp.abs
    terms = size(equation.a) + size(equation.actuation) @ size(k)
    if e_inverse is None:
        return terms
    return size(e_inverse) @ (terms + size(present(equation.e)) @ size(reduced_loop))


def evaluate(lib: Backend, equation: Equation, x: Array, k: Array) -> Evaluation:
    """The residual of the closed loop's Lyapunov equation. Only its Hermitian part counts.

    It equals the Riccati residual when K is the gain of X, and an error in K changes it only to
    second order.
    """
    y = carried(equation, x)
    linear = linear_terms(lib, equation, x, y)
    weight, target = gain_system(lib, equation, x, y)
    defect = target - weight @ k
    control = k if equation.g is None else equation.g @ k
    quadratic = adjoint(lib, control) @ (target + defect)
    residual = linear_part(lib, linear) + equation.q - quadratic
    return Evaluation(residual, defect, weight, linear, quadratic)


def residual_terms(lib: Backend, equation: Equation, x: Array, k: Array) -> Array:
    """A diagonal matrix of the sizes of the residual's terms, before they cancel.

    An entry of X or R counts as the geometric mean of the diagonal entries in its row and column.
    """
    xp = lib.xp

    def diagonal(matrix: Array) -> Array:
        return xp.abs(xp.linalg.diagonal(matrix))[..., None, :]

    roots = xp.sqrt(diagonal(x))
    by_loop = roots @ xp.abs(equation.a) + roots @ xp.abs(equation.actuation) @ xp.abs(k)
    by_e = roots if equation.e is None else roots @ xp.abs(equation.e)
    by_weight = xp.sqrt(diagonal(equation.given_weight)) @ xp.abs(k)
    linear = by_loop * by_loop + by_e * by_e if equation.discrete else 2 * by_loop * by_e
    return identity_like(lib, x) * (diagonal(equation.q) + linear + by_weight * by_weight)


def reported_terms(
    equation: Equation, linear: tuple[Array, ...], quadratic: Array
) -> tuple[Array, ...]:
    """The terms whose norms SG02CW returns, in its order."""
    return (linear[0], quadratic, *(() if equation.e is None else linear[1:]))


def terms_size(lib: Backend, q: Array, linear: tuple[Array, ...], quadratic: Array) -> Array:
    """The sum of the norms of the equation's terms. In continuous time, A'XE counts twice."""
    return norm(lib, q) + norm(lib, linear[0]) + norm(lib, linear[-1]) + norm(lib, quadratic)


def residual_at(lib: Backend, equation: Equation, x: Array) -> tuple[Array, ...]:
    """The fields of a `Residual`."""
    equation, x = expand(lib, equation), hermitian_part(lib, x)
    k = gain(lib, equation, x)
    matrix, relative, norms = measure(lib, equation, evaluate(lib, equation, x, k))
    return matrix, closed_loop(equation, k), relative, norms


def measure(
    lib: Backend, equation: Equation, found: Evaluation, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """The residual matrix, the relative residual and the norms that SG02CW returns.

    `weights` multiply each entry, to take the norms in other units.
    """

    def size(term: Array) -> Array:
        return norm(lib, term if weights is None else term * weights)

    residual = hermitian_part(lib, found.residual)
    linear, quadratic = tuple(map(size, found.linear)), size(found.quadratic)
    terms = size(equation.q) + linear[0] + linear[-1] + quadratic
    norms = lib.xp.stack(reported_terms(equation, linear, quadratic), axis=-1)
    return residual, ratio(lib, size(residual), terms), norms
