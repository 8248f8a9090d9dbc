"""The extended pencil and its compression to order 2n: Van Dooren (1981), doi:10.1137/0902010."""

from typing import NamedTuple

import numpy as np

from .._backends import HOST, Backend
from .._equation import Equation
from .._numerics.compensated import twofold
from .._numerics.matrix import adjoint, block, identity_like, inverse, per_member
from .._typing import Array


class Pencil(NamedTuple):
    """left - z right. [I; XE] spans the deflating subspace of the closed-loop poles."""

    left: Array
    right: Array
    #: The m x m triangular factor that the compression splits off, if there was one.
    factor: Array | None


class ExtendedPencil(NamedTuple):
    """[left, inputs] - z [right, 0], which acts on the state, the costate and the inputs."""

    left: Array
    right: Array
    #: None for an equation in G.
    inputs: Array | None


def extended_pencil(lib: Backend, equation: Equation) -> ExtendedPencil:
    xp = lib.xp
    a, b, q, e, s = equation.a, equation.b, equation.q, equation.e, equation.s
    zero = xp.zeros_like(a)
    e = zero + identity_like(lib, a) if e is None else e
    a_t, e_t = adjoint(lib, a), adjoint(lib, e)
    if b is None:
        g = equation.actuation
        left = [[a, zero], [q, -e_t]] if equation.discrete else [[a, -g], [q, a_t]]
        right = [[e, g], [zero, -a_t]] if equation.discrete else [[e, zero], [zero, -e_t]]
        return ExtendedPencil(block(lib, left), block(lib, right), None)

    s = xp.zeros_like(b) if s is None else s
    b_t, s_t, flat = adjoint(lib, b), adjoint(lib, s), xp.zeros_like(b.mT)
    if equation.discrete:
        left = [[s_t, flat], [a, zero], [q, -e_t]]
        right = [[flat, -b_t], [e, zero], [zero, -a_t]]
    else:
        left = [[s_t, b_t], [a, zero], [q, a_t]]
        right = [[flat, flat], [e, zero], [zero, -e_t]]
    return ExtendedPencil(
        block(lib, left), block(lib, right), xp.concat([equation.input_weight, b, s], axis=-2)
    )


def as_square(pencil: ExtendedPencil) -> tuple[Array, Array]:
    """L and M of L - zM."""
    left, right, inputs = pencil
    if inputs is None:
        return left, right
    return np.concatenate([left, inputs], axis=-1), np.concatenate([right, 0 * inputs], axis=-1)


def resolvent(left: Array, right: Array, points: Array) -> Array:
    """(L - zM)^-1 in twice the precision, with one z for each member."""
    scalar = twofold(per_member(points) * np.eye(left.shape[-1], dtype=complex))
    return inverse(HOST, twofold(left + 0j) - scalar @ twofold(right + 0j))


def build_pencil(lib: Backend, equation: Equation) -> Pencil:
    left, right, inputs = extended_pencil(lib, equation)
    if inputs is None:
        return Pencil(left, right, None)
    # The rows orthogonal to the inputs' column eliminate the inputs without inverting R.
    m = inputs.shape[-1]
    basis, factor = lib.xp.linalg.qr(inputs, mode="complete")
    keep = adjoint(lib, basis[..., m:])
    return Pencil(keep @ left, keep @ right, factor[..., :m, :])
