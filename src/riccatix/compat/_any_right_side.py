"""Lyapunov equations whose Q is not Hermitian, as the other libraries allow."""

from dataclasses import replace

import numpy as np

from .._backends import HOST, Backend
from .._backends.dtypes import is_complex, result_dtype_name
from .._calls.solve import solve
from .._equation import Equation, Options
from .._numerics.matrix import epsilon, hermitian_part, largest
from .._result.wording import PLAIN, Wording
from .._typing import Array

# Forming R Q R' leaves an asymmetry of about this many eps, which is not worth a second equation.
ROUNDING_ASYMMETRY = 8


def solve_for_any_q(lib: Backend, equation: Equation, wording: Wording = PLAIN) -> Array:
    """Q is H + iK, with H and K Hermitian, and each has a Hermitian solution."""

    def x_of(hermitian: Array) -> Array:
        return solve(replace(equation, q=hermitian), Options(), lyapunov=True, wording=wording).x

    q = equation.q
    if lib is HOST and _is_hermitian(q):
        return x_of(q)
    dtype = lib.dtype_name(q)
    with lib.computing():
        turned = lib.convert(q, result_dtype_name("complex", dtype)) * -1j
        h, k = hermitian_part(lib, q), hermitian_part(lib, turned)
    if is_complex(dtype):
        first, second = x_of(h), x_of(k)
        with lib.computing():
            return first + 1j * second
    # For real data H is real and K imaginary, and so are their solutions. One equation holds both.
    with lib.computing():
        both = lib.convert(h, lib.dtype_name(k)) + k
    x = x_of(both)
    with lib.computing():
        return lib.xp.real(x) - lib.xp.imag(x)


def _is_hermitian(q: Array) -> bool:
    if not (q != HOST.adjoint(q)).any():
        return True
    with HOST.computing():
        asymmetry = largest(HOST, q - HOST.adjoint(q))
        return not np.any(asymmetry > ROUNDING_ASYMMETRY * epsilon(HOST, q) * largest(HOST, q))
