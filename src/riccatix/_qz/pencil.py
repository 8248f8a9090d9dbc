"""Compresses the extended pencil to order 2n: Van Dooren (1981), doi:10.1137/0902010."""

from typing import NamedTuple

import numpy as np

from .._backends import HOST, Backend
from .._equation import Equation
from .._numerics.compensated import twofold
from .._numerics.matrix import adjoint, inverse, per_member
from .._numerics.pencil import extended_pencil
from .._typing import Array


class CompressedPencil(NamedTuple):
    """The pencil left - z right. [I; XE] spans the deflating subspace of the closed-loop poles."""

    left: Array
    right: Array
    #: The m x m triangular factor that the compression splits off, if there was one.
    factor: Array | None


def resolvent(left: Array, right: Array, points: Array) -> Array:
    """(L - zM)^-1 in twice the precision, with one z for each member."""
    scalar = twofold(per_member(points) * np.eye(left.shape[-1], dtype=complex))
    return inverse(HOST, twofold(left + 0j) - scalar @ twofold(right + 0j))


def build_pencil(lib: Backend, equation: Equation) -> CompressedPencil:
    left, right, inputs = extended_pencil(lib, equation)
    if inputs is None:
        return CompressedPencil(left, right, None)
    # The rows orthogonal to the inputs' column eliminate the inputs without inverting R.
    m = inputs.shape[-1]
    basis, factor = lib.xp.linalg.qr(inputs, mode="complete")
    keep = adjoint(lib, basis[..., m:])
    return CompressedPencil(keep @ left, keep @ right, factor[..., :m, :])
