"""The route of JAX arrays: one compiled computation, with its implicit derivative."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .. import _kernel
from .._backends import HOST, Backend
from .._backends.jax import JAX
from .._backends.jax_members import Target, broadcast_members, on_members
from .._equation import Array, Equation, Options, Outcome, Output, Shape, outcome_layout
from .._kernel import cpu, xla
from .._numerics import derivative
from .._numerics.attempt import needs_qz, solve_by_doubling
from .._numerics.matrix import expand
from . import arrays, eager
from .chunks import usable_cores

# The array code works on at most about this many entries of each matrix at a time.
MAX_CHUNK_ENTRIES = 1 << 22


class _Settings(NamedTuple):
    discrete: bool
    options: Options
    kernel: bool


def solve(lib: Backend, dtype: str, batch: Shape, equation: Equation, options: Options) -> Outcome:
    kernel = cpu.takes(dtype, equation, options)
    settings = _Settings(equation.discrete, options._replace(progress=False), kernel)
    return Outcome(*_compiled(settings, equation.matrices))


@partial(jax.jit, static_argnums=0)
def _compiled(settings: _Settings, matrices: Sequence[Array]) -> Any:
    return _solve(settings, tuple(broadcast_members(matrices)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(settings: _Settings, matrices: tuple[Array, ...]) -> Outcome:
    outputs = outcome_layout(Equation(settings.discrete, *matrices))
    return Outcome(*on_members(_solve_members, settings, matrices, outputs))


def _solve_members(target: Target, settings: _Settings, *matrices: Array) -> Outcome:
    equation, options = Equation(settings.discrete, *matrices), settings.options
    outputs = outcome_layout(equation)
    if options.method == "qz":
        return Outcome(*JAX.on_host(partial(_on_host, settings), matrices, outputs))
    with JAX.computing():
        if _takes_kernel(target, settings):
            flags, operands = _kernel.flags(equation, options), _kernel.operands(equation)
            workers = usable_cores(options.workers)
            x, k, status, residual, error = xla.call(flags, workers, operands, outputs[:5])
            found = Outcome(x, k, status, residual, error, jnp.zeros_like(status, dtype=bool))
        else:
            found = _in_chunks(partial(_by_doubling, settings), matrices)
        if options.method == "auto":
            unsettled = jnp.any(needs_qz(JAX, found, options))
            found = lax.cond(unsettled, partial(_rescue, settings), lambda _, f: f, matrices, found)
    return found if options.refine else found._replace(error=found.error * jnp.nan)


def _takes_kernel(target: Target, settings: _Settings) -> bool:
    return settings.kernel and target.on_cpu and not target.exported


def _by_doubling(settings: _Settings, matrices: Sequence[Array]) -> Outcome:
    # XLA reassociates sums of constants, which would undo the error-free steps.
    equation = Equation(settings.discrete, *lax.optimization_barrier(tuple(matrices)))
    return solve_by_doubling(JAX, expand(JAX, equation), settings.options)


def _in_chunks(function: Callable[..., Outcome], matrices: Sequence[Array]) -> Outcome:
    """Each chunk takes every so-manyth member, which keeps all the devices of a mesh busy."""
    batch, entries = matrices[0].shape[:-2], matrices[0].size
    if not isinstance(entries, int) or entries <= MAX_CHUNK_ENTRIES or math.prod(batch) == 1:
        return function(matrices)
    count = math.prod(batch)
    chunks = min(count, 1 << (entries // MAX_CHUNK_ENTRIES).bit_length())

    def split(matrix: Array) -> Array:
        core = matrix.shape[-2:]
        flat = jnp.pad(matrix.reshape(count, *core), [(0, -count % chunks), (0, 0), (0, 0)], "edge")
        return flat.reshape(-1, chunks, *core).swapaxes(0, 1)

    def join(result: Array) -> Array:
        flat = result.swapaxes(0, 1).reshape(result.shape[0] * result.shape[1], *result.shape[2:])
        return flat[:count].reshape(batch + result.shape[2:])

    return Outcome(*map(join, lax.map(function, jax.tree.map(split, matrices))))


def _on_host(settings: _Settings, *matrices: Array) -> Outcome:
    a, equation = matrices[0], Equation(settings.discrete, *matrices)
    return eager.solve(HOST, a.dtype.name, a.shape[:-2], equation, settings.options)[0]


def _rescue(settings: _Settings, matrices: Sequence[Array], found: Outcome) -> Outcome:
    """All of QZ's work is on the host, so it adds nothing to the time of compiling."""
    outputs = outcome_layout(Equation(settings.discrete, *matrices))

    def on_host(*given: Array) -> Outcome:
        equation = Equation(settings.discrete, *given[: len(matrices)])
        copies = (np.array(field) for field in given[len(matrices) :])
        outcome = Outcome._make([*copies, np.zeros(given[-1].shape, bool)])
        arrays.rescue(HOST, equation.a.shape[:-2], equation, settings.options, outcome)
        return outcome

    return Outcome(*JAX.on_host(on_host, (*matrices, *found[:-1]), outputs))


@partial(_solve.defjvp, symbolic_zeros=True)
def _differentiate(settings: _Settings, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    outcome = _solve(settings, *primals)
    equation = Equation(settings.discrete, *primals[0])
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero | None)}

    def change_of(formula: Callable[..., Array], x_change: Array = None) -> Array:
        def evaluate(changed: dict[int, Array], x: Array) -> Array:
            matrices = [changed.get(i, m) for i, m in enumerate(equation.matrices)]
            return formula(JAX, point, equation.with_matrices(matrices), x)

        at = {i: equation.matrices[i] for i in moving}
        if x_change is None:
            return jax.jvp(partial(evaluate, x=point.x), (at,), (moving,))[1]
        return jax.jvp(evaluate, (at, point.x), (moving, x_change))[1]

    with JAX.computing():
        point = derivative.point_at(JAX, equation, outcome, settings.options.stabilizing)
        x_change = _solve_lyapunov(settings, point, change_of(derivative.residual_at))
        k_change = jnp.zeros_like(outcome.gain)
        if equation.b is not None:
            k_change = change_of(derivative.gain_correction_at, x_change)
    still = (SymbolicZero(jax.typeof(field).to_tangent_aval()) for field in outcome[2:])
    return outcome, Outcome._make([x_change, k_change, *still])


def _solve_lyapunov(settings: _Settings, point: derivative.Point, right: Array) -> Array:
    loop, e = derivative.loop_at(JAX, point)

    def apply(x: Array) -> Array:
        with JAX.computing():
            return derivative.apply_lyapunov(JAX, settings.discrete, loop, e, x)

    def invert(loop: Array, e: Array, _: object, right: Array) -> Array:
        outputs = [Output(right.shape[-2:])]
        return on_members(_lyapunov_members, settings, (loop, e, right), outputs)[0]

    transposed = partial(invert, loop.mT, None if e is None else e.mT)
    return lax.custom_linear_solve(apply, right, partial(invert, loop, e), transposed)


def _lyapunov_members(
    target: Target, settings: _Settings, loop: Array, e: Array, right: Array
) -> Sequence[Array]:
    equation = Equation(settings.discrete, a=loop, q=right, e=e)
    if _takes_kernel(target, settings):
        flags, operands = _kernel.lyapunov_flags(equation), _kernel.operands(equation)
        outputs = [Output(right.shape[-2:])]
        return list(xla.call(flags, usable_cores(settings.options.workers), operands, outputs))
    with JAX.computing():
        return (derivative.invert_lyapunov(JAX, equation, settings.options.stabilizing),)
