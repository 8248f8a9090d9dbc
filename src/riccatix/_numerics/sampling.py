"""The exponential of a plant whose input is held, and the integrals of its cost and its noise.

The integrals are those of Van Loan (1978), doi:10.1109/TAC.1978.1101743. Each is a short series
over a fraction of the period, and is then doubled, so that exp(-A dt) is never formed.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .._backends import Backend
from .._backends.dtypes import is_single
from .._backends.trees import tree_map
from .._equation import Equation
from .._operation import map_present
from .._typing import Array, present
from .matrix import (
    adjoint,
    block,
    congruence,
    expand,
    hermitian_part,
    is_finite,
    masked,
    norm,
    per_member,
    widened,
)

# With |A h| below this, so many terms of a series leave a relative error of 2e-15.
MAX_STEP = 0.8
TERMS = 15
# An integral's series has A on both sides, and in a chain of integrators it starts late.
MORE_DOUBLINGS = 4
# Beyond this, |A dt| is above 1e17, and the result is NaN.
MAX_DOUBLINGS = 64
# A diagonal entry of the exponential is carried less 1 while it is above this. That keeps a slow
# mode's digits beside a fast one, and later those of a mode that has decayed.
NEAR_ONE = 0.5


def sample(lib: Backend, *given: Any) -> Sequence[Array]:
    """From a, b, q, r, noise, s and dt of one batch shape, the first six as they are sampled."""
    given = (*given[:-1], per_member(given[-1]))
    xp, dtype = lib.xp, lib.dtype_name(given[0])
    if is_single(dtype) and lib.widest_float == "float64":
        given = widened(lib, given)
    period = xp.real(lib.constant(given[-1]))[..., 0, 0]
    steps = xp.log2(norm(lib, lib.constant(given[0])) * period / MAX_STEP + 0.5**MAX_DOUBLINGS)
    has_integrals = given[2] is not None or given[4] is not None
    counts = xp.where(steps > 0, xp.ceil(steps), 0.0) + MORE_DOUBLINGS * has_integrals
    usable = is_finite(lib, *given) & (period >= 0) & (steps <= MAX_DOUBLINGS - MORE_DOUBLINGS)
    # NaN in one member would reach the gradient of any parameter that the batch shares.
    a, b, q, r, noise, s, dt = tree_map(partial(masked, lib, usable), given)
    counts = xp.astype(xp.where(usable, counts, 0.0), xp.int32)
    h = dt * per_member(0.5 ** xp.astype(counts, period.dtype))

    n, step = a.shape[-1], (a if b is None else block(lib, [[a, b]])) * h
    cost = None if q is None else _weights(lib, Equation(False, a, b, q, r, s=s))
    if cost is not None:
        cost = _integral(lib, cost, lambda y: y[..., :n] @ step) * h
    if noise is not None:
        noise = _weights(lib, Equation(False, a, q=noise))
        noise = _integral(lib, noise, lambda y: y @ adjoint(lib, step[..., :n])) * h
    ones = xp.ones_like(xp.real(step[..., :1, :]))
    start = _exponential_less_one(lib, step), ones, cost, noise
    top, offsets, cost, noise = lib.repeat(partial(_doubled, lib), start, counts, MAX_DOUBLINGS)

    top = _with_offsets(lib, top, offsets)
    cost, noise = tree_map(partial(hermitian_part, lib), (cost, noise))
    r, s = (None, None) if cost is None or b is None else (cost[..., n:, n:], cost[..., :n, n:])
    b, q = None if b is None else top[..., n:], None if cost is None else cost[..., :n, :n]
    fields = top[..., :n], b, q, r, noise, s
    return map_present(lambda m: lib.convert(masked(lib, usable, m, xp.nan), dtype), fields)


def _weights(lib: Backend, given: Equation) -> Array:
    """[Q S; S' R], or without inputs Q."""
    whole = expand(lib, given)
    if given.b is None:
        return whole.q
    s = lib.xp.zeros_like(given.b) if given.s is None else given.s
    return block(lib, [[whole.q, s], [adjoint(lib, s), present(whole.r)]])


def _exponential_less_one(lib: Backend, step: Array) -> Array:
    """[exp(Ah) - I, the held input's effect] from [Ah, Bh], by Horner's rule in (Ah)^3."""
    x = step[..., : step.shape[-2]]
    one, square = lib.eye(x.shape[-1], x.dtype), x @ x
    cube, total = square @ x, None
    for k in range(TERMS - 3, -1, -3):
        first, second, third = (1 / math.factorial(k + i) for i in (1, 2, 3))
        part = square * third + x * second + one * first
        total = part if total is None else part + cube @ total
    return present(total) @ step


def _integral(lib: Backend, weight: Array, times_step: Callable[[Array], Array]) -> Array:
    """The mean over one step of Y, where Y starts as the weight and Y' = F'Y + YF."""
    total = weight
    for k in range(TERMS, 1, -1):
        half = times_step(total) * (1 / k)
        total = weight + half + adjoint(lib, half)
    return total


def _with_offsets(lib: Backend, top: Array, offsets: Array) -> Array:
    rows, columns = top.shape[-2:]
    return top + lib.eye(columns, top.dtype)[:rows, :] * lib.xp.astype(offsets, top.dtype)


def _doubled(lib: Backend, state: tuple[Any, ...]) -> tuple[Any, ...]:
    """From t to 2t. `top` is the top of exp(Ft), less the `offsets` on its diagonal."""
    xp, (top, offsets, cost, noise) = lib.xp, state
    n, size = top.shape[-2:]
    whole = None if cost is None and noise is None else _with_offsets(lib, top, offsets)
    if cost is not None:
        held = xp.zeros_like(cost[..., n:, :]) + lib.eye(size, top.dtype)[n:, :]
        cost = cost + congruence(lib, cost, block(lib, [[present(whole)], [held]]))
    if noise is not None:
        noise = noise + congruence(lib, noise, adjoint(lib, present(whole)[..., :n]))

    own, of_inputs = offsets[..., :n], offsets[..., n:]
    top = top[..., :n] @ top + top * xp.astype(own.mT + offsets, top.dtype)
    diagonal = xp.real(xp.linalg.diagonal(top[..., :n]))[..., None, :]
    kept = xp.concat([xp.where(diagonal + own > NEAR_ONE, own, 0.0), of_inputs], axis=-1)
    return _with_offsets(lib, top, offsets - kept), kept, cost, noise
