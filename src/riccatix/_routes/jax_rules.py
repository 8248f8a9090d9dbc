"""The route of JAX arrays: one primitive for every task, and its derivatives."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from .._backends.jax import JAX
from .._backends.jax.members import MemberPrimitive, Operation, batch_of_zeros, broadcast_members
from .._kernel import switched_on
from .._kernel.jobs import UNKNOWN, job_of
from .._numerics.residual import residual_at
from .._task import FIRST_CHANGE, RESIDUAL, Operands, Task
from .derivatives import backward, forward, starting_from
from .jax_lowering import Settings, lower


def run(task: Task, operands: Operands) -> tuple[list[Array], int]:
    task = task._replace(options=task.options._replace(progress=False))
    return _run(switched_on(), task, operands), UNKNOWN


def _run(kernel: bool, task: Task, operands: Operands) -> list[Array]:
    outputs = job_of(task, operands.equation.a.dtype.name, operands).outputs
    return _task(Settings(task, kernel), operands.arrays, outputs)


def _prepare(settings: Settings, operands: list[Array]) -> list[Array]:
    """Changes get the whole batch, so that transposing sums the gradient of what is shared."""
    if not settings.task.is_derivative:
        return operands
    zero = batch_of_zeros(operands)
    changes = [m if m is None else _spread(m, zero) for m in operands[FIRST_CHANGE:]]
    return operands[:FIRST_CHANGE] + changes


def _spread(change: Array, zero: Array) -> Array:
    if jax.typeof(change[..., :1, :1]) == jax.typeof(zero):
        return change
    # A product, since a sum with a constant is not linear.
    return change * (zero + 1)


_task = MemberPrimitive("riccatix", lower, _prepare)


def _differentiate(primals: Any, tangents: Any, operation: Operation) -> tuple[Any, Any]:
    task, run = operation.settings.task, partial(_run, operation.settings.kernel)
    arrays = operation.spread(primals)
    changes = operation.spread([None if isinstance(t, ad.Zero) else t for t in tangents])
    operands = Operands.from_arrays(task, arrays)
    results = run(task, operands)
    if task.kind == RESIDUAL:
        found = _residual_change(task, arrays, changes)
    else:
        found = forward(JAX, run, task, starting_from(JAX, task, operands, results), changes)
    still = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results[len(found) :]]
    return results, [*found, *still]


def _residual_change(task: Task, arrays: list[Array], changes: list[Array]) -> Sequence[Array]:
    """The residual is a plain formula, which JAX can differentiate."""
    moving = {i: change for i, change in enumerate(changes) if change is not None}

    def formula(moved: dict[int, Array]) -> Sequence[Array]:
        given = broadcast_members([moved.get(i, m) for i, m in enumerate(arrays)])
        operands = Operands.from_arrays(task, given)
        return residual_at(JAX, operands.equation, operands.point.x)

    with JAX.computing():
        return list(jax.jvp(formula, ({i: arrays[i] for i in moving},), (moving,))[1])


def _transpose(cotangents: Any, *given: Any, operation: Operation) -> list[Array]:
    """JAX's transpose is the conjugate of the adjoint."""
    task, run = operation.settings.task, partial(_run, operation.settings.kernel)
    arrays = operation.spread(given)
    cotangents = [None if isinstance(m, ad.Zero) else jnp.conj(m) for m in cotangents[:-1]]
    if all(m is None for m in cotangents):
        return [None] * len(given)
    needed = [ad.is_undefined_primal(m) for m in arrays]
    gradients = backward(JAX, run, task, Operands.from_arrays(task, arrays), cotangents, needed)
    return [m if m is None else jnp.conj(m) for m in compress(gradients, operation.present)]


ad.primitive_jvps[_task.primitive] = _differentiate
ad.primitive_transposes[_task.primitive] = _transpose
