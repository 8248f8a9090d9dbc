"""The structure-preserving doubling algorithm, for E = I.

Discrete time: Chu, Fan, Lin and Wang (2004), doi:10.1080/00207170410001714988.
Continuous time: Chu, Fan and Lin (2005), doi:10.1016/j.laa.2004.10.010.
"""

from dataclasses import replace

from .._backends import Backend
from .._constants import REGULARIZATION_POWER, SHIFT_FACTOR
from .._equation import Equation
from .._typing import Array
from .matrix import (
    adjoint,
    block,
    congruence,
    epsilon,
    hermitian_part,
    identity_like,
    largest,
    masked,
    per_member,
)
from .smith import cayley_shift, max_squarings


def regularization(eps: float) -> float:
    """The relative amount of weight that `regularize` adds."""
    return float(eps**REGULARIZATION_POWER)


def typical_weight(lib: Backend, equation: Equation) -> Array:
    """The size of a weight on the states that moves the poles by about their own size."""
    xp = lib.xp
    g_size = largest(lib, equation.actuation) ** (1 if equation.b is None else 2)
    speed = largest(lib, equation.a)
    size = largest(lib, equation.q) + xp.where(g_size > 0, speed * (speed / g_size), 0.0)
    return xp.where(size > 0, size, 1.0)


def regularize(lib: Backend, equation: Equation, amount: Array) -> Equation:
    """A nearby equation that has a stabilizing solution whenever (A, B) is stabilizable.

    More weight on every state cures an undetectable pair and poles on the boundary. More
    weight on every input cures a singular R in discrete time. The units must be balanced.
    """
    extra = lib.xp.where(amount > 0, amount * typical_weight(lib, equation), 0.0)
    q = equation.q + per_member(extra) * identity_like(lib, equation.q)
    if not equation.discrete or equation.b is None:
        return replace(equation, q=q)
    r = equation.input_weight + per_member(amount) * identity_like(lib, equation.input_weight)
    return replace(equation, q=q, r=r)


def hamiltonian_blocks(lib: Backend, equation: Equation) -> tuple[Array, ...]:
    """Eliminates R and S. Returns A - BR^-1 S', G = BR^-1 B' and Q - SR^-1 S'."""
    a, b, q = equation.a, equation.actuation, equation.q
    if equation.b is None:
        return a, hermitian_part(lib, b), hermitian_part(lib, q)
    r_inverse = lib.inverse(equation.input_weight)
    g = congruence(lib, r_inverse, adjoint(lib, b))
    if equation.s is not None:
        cross = r_inverse @ adjoint(lib, equation.s)
        a, q = a - b @ cross, q - equation.s @ cross
    return a, hermitian_part(lib, g), hermitian_part(lib, q)


def doubling(lib: Backend, equation: Equation, stabilizing: bool) -> Array:
    """A first X, good to about ten digits. It is NaN where the iteration does not converge."""
    xp = lib.xp
    eps = epsilon(lib, equation.a)
    a, g, h = hamiltonian_blocks(lib, equation)
    if not equation.discrete:
        a, g, h = _cayley(lib, a, g, h, stabilizing)
    identity = identity_like(lib, a)

    def double(_: None, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        a, g, h, _settled = state
        # Inverting the adjoint of W = I + GH makes W^-1 accurate as a left factor.
        w_inverse = adjoint(lib, lib.inverse(identity + h @ g))
        advanced = w_inverse @ a
        g = hermitian_part(lib, g + congruence(lib, w_inverse @ g, adjoint(lib, a)))
        h = hermitian_part(lib, h + adjoint(lib, a) @ (h @ advanced))
        a = a @ advanced
        # The error of H is of the order of |A|^2, and Newton's step squares it again.
        size = lib.squared_norm(a)
        settled = size <= eps**0.625
        return (a, g, h, settled), settled | ~xp.isfinite(size)

    start: tuple[Array, ...] = (a, g, h, xp.zeros_like(a[..., 0, 0], dtype=xp.bool))
    _, g, h, settled = lib.iterate(double, None, start, max_squarings(eps))
    if equation.discrete and not stabilizing:
        # G tends to the solution of the dual equation.
        h = -lib.inverse(g)
    return masked(lib, settled, h, xp.nan)


def _cayley(lib: Backend, a: Array, g: Array, q: Array, stabilizing: bool) -> tuple[Array, ...]:
    """A, G and Q of the discrete-time equation that has the same solution."""
    hamiltonian = block(lib, [[a, g], [q, -adjoint(lib, a)]])
    shift = per_member(SHIFT_FACTOR * cayley_shift(lib, hamiltonian, stabilizing))
    identity = identity_like(lib, a)
    shifted = a - shift * identity
    resolvent = lib.inverse(shifted)
    q_resolved = q @ resolvent
    w = 2 * shift * lib.inverse(adjoint(lib, shifted) + q_resolved @ g)
    g, h = resolvent @ g @ w, w @ q_resolved
    return identity + adjoint(lib, w), hermitian_part(lib, g), hermitian_part(lib, h)
