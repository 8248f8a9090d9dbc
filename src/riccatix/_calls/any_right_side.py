"""Solves Lyapunov equations whose Q is not Hermitian, which the drop-ins must accept."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._backends import HOST, Backend
from .._backends.dtypes import is_complex, result_dtype_name
from .._constants import SOME_NOT_OK, SOME_UNSETTLED
from .._equation import Equation, Options
from .._input.symmetry import is_plainly_symmetric
from .._kernel import cpu, switched_on
from .._kernel.jobs import job_of
from .._numerics.matrix import epsilon, hermitian_part, largest
from .._operation import Task
from .._result.wording import PLAIN, Wording
from .._routes.chunks import allocate
from .._typing import Array
from .solve import as_riccati_equation, solve

# A Q that is asymmetric by at most this many eps is taken as Hermitian, so that X is too. Forming R
# Q R' leaves about that much.
ROUNDING_ASYMMETRY = 8

_TASKS = {
    (discrete, general): Task("solve", discrete, Options(general=general))
    for discrete in (False, True)
    for general in (False, True)
}


def solve_for_any_q(lib: Backend, equation: Equation, wording: Wording = PLAIN) -> Array:
    """Returns X for any square Q.

    The CPU kernel takes such a Q directly. Elsewhere Q is split as H + iK with Hermitian H and K,
    each of which has a Hermitian solution.
    """

    def x_of(hermitian: Array) -> Array:
        found = solve(replace(equation, q=hermitian), Options(), lyapunov=True, wording=wording)
        return cast(Array, found.x)

    q = equation.q
    if lib is HOST:
        is_hermitian = _is_hermitian(q)
        if (x := _by_kernel(equation, general=not is_hermitian)) is not None:
            return x
        if is_hermitian:
            return x_of(q)
    dtype = lib.dtype_name(q)
    with lib.computing():
        turned = lib.convert(q, result_dtype_name("complex", dtype)) * -1j
        h, k = hermitian_part(lib, q), hermitian_part(lib, turned)
    if is_complex(dtype):
        first, second = x_of(h), x_of(k)
        with lib.computing():
            return first + 1j * second
    # For real data, H is real and K is imaginary, and so are their solutions. One complex equation
    # in H + K gives both.
    with lib.computing():
        both = lib.convert(h, lib.dtype_name(k)) + k
    x = x_of(both)
    with lib.computing():
        return lib.xp.real(x) - lib.xp.imag(x)


def _by_kernel(equation: Equation, general: bool) -> Array | None:
    """Returns X if the kernel settles every member, and else None."""
    matrices = as_riccati_equation(HOST, equation.matrices)
    job = job_of(_TASKS[equation.discrete, general], HOST.dtype_name(equation.a), matrices)
    if job.is_empty or not (cpu.takes(job) and switched_on()):
        return None
    results = allocate(HOST, job)
    return None if cpu.run(job, matrices, results) & (SOME_NOT_OK | SOME_UNSETTLED) else results[0]


def _is_hermitian(q: Array) -> bool:
    if is_plainly_symmetric(q):
        return True
    with HOST.computing():
        asymmetry = largest(HOST, q - HOST.adjoint(q))
        return not np.any(asymmetry > ROUNDING_ASYMMETRY * epsilon(HOST, q) * largest(HOST, q))
