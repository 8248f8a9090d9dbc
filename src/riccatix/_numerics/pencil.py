"""The extended pencil L - zM, whose entries are the data themselves, with no inverse formed.

Its eigenvalues are the closed-loop poles and their mirror images. Van Dooren (1981),
doi:10.1137/0902010.
"""

from typing import NamedTuple

from .._backends import Backend
from .._equation import Equation, Matrices
from .._typing import Array
from .matrix import adjoint, block, hermitian_part, identity_like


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


def as_square(lib: Backend, pencil: ExtendedPencil) -> tuple[Array, Array]:
    """Returns the square matrices L and M."""
    left, right, inputs = pencil
    if inputs is None:
        return left, right
    return block(lib, [[left, inputs]]), block(lib, [[right, lib.xp.zeros_like(inputs)]])


def gradient_in_data(lib: Backend, equation: Equation, left: Array, right: Array) -> Matrices:
    """The gradient in each matrix of the equation, given the gradients in L and M."""
    n, m = equation.states, equation.inputs
    inputs, dynamics, costs = slice(0, m), slice(m, m + n), slice(m + n, m + 2 * n)
    of_state, of_input = left[..., :n], left[..., 2 * n : 2 * n + m]
    # In the costate's columns, one of L and M holds B', -G and A', and the other holds E'.
    of_loop, of_e = left[..., n : 2 * n], -right[..., n : 2 * n]
    if equation.discrete:
        of_loop, of_e = of_e, -of_loop
    return Matrices(
        a=of_state[..., dynamics, :] + adjoint(lib, of_loop[..., costs, :]),
        b=of_input[..., dynamics, :] + adjoint(lib, of_loop[..., inputs, :]),
        q=hermitian_part(lib, of_state[..., costs, :]),
        r=hermitian_part(lib, of_input[..., inputs, :]),
        e=right[..., dynamics, :n] + adjoint(lib, of_e[..., costs, :]),
        s=of_input[..., costs, :] + adjoint(lib, of_state[..., inputs, :]),
        g=-hermitian_part(lib, of_loop[..., dynamics, :]),
    )
