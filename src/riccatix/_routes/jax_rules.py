"""The route of JAX arrays: one primitive for every task, and its derivatives."""

from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from .._backends.jax import JAX
from .._backends.jax.members import MemberPrimitive, Operation, batch_of_zeros, broadcast_members
from .._equation import Matrices, Outcome
from .._kernel import switched_on
from .._kernel.jobs import UNKNOWN, job_of
from .._numerics.expansions import expansion
from .._task import ADJOINT, FIRST_CHANGE, SOLVE, TANGENT, Operands, Run, Task
from .jax_lowering import Settings, lower
from .points import point_of
from .transposing import tangent, transposed

_LINEAR_KINDS = (TANGENT, ADJOINT)


def run(task: Task, operands: Operands) -> tuple[list[Array], int]:
    task = task._replace(options=task.options._replace(progress=False))
    return _run(switched_on(), task, operands), UNKNOWN


def _run(kernel: bool, task: Task, operands: Operands) -> list[Array]:
    outputs = job_of(task, operands.equation.a.dtype.name, operands).outputs
    return _task(Settings(task, kernel), operands.arrays, outputs)


def _prepare(settings: Settings, operands: list[Array]) -> list[Array]:
    """Changes get the whole batch, so that transposing sums the gradient of what is shared."""
    if settings.task.kind not in _LINEAR_KINDS:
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
    if task.kind == SOLVE:
        at = Operands(operands.equation, point_of(JAX, Outcome(*results)))
        found = tangent(run, task, at, Matrices(*changes))
    elif task.kind in _LINEAR_KINDS:
        found = _second_order(run, task, arrays, changes, results)
    else:
        found = _by_expansion(run, task, arrays, changes, results)
    still = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results[len(found) :]]
    return results, [*found, *still]


def _second_order(
    run: Run, task: Task, arrays: list[Array], changes: list[Array], results: list[Array]
) -> list[Array]:
    """The task is linear in its last operands, and that part needs no expansion."""
    of_point, of_changes = changes[:FIRST_CHANGE], changes[FIRST_CHANGE:]
    parts = []
    if any(change is not None for change in of_changes):
        parts.append(run(task, Operands.from_arrays(task, arrays[:FIRST_CHANGE] + of_changes))[:-1])
    if any(change is not None for change in of_point):
        parts.append(_by_expansion(run, task, arrays, of_point, results))
    return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]


def _by_expansion(
    run: Run, task: Task, arrays: list[Array], changes: list[Array], results: list[Array]
) -> list[Array]:
    moving = {i: change for i, change in enumerate(changes) if change is not None}
    values = results[:-1] if task.has_error_last else results

    def formula(moved: dict[int, Array]) -> list[Array]:
        given = broadcast_members([moved.get(i, m) for i, m in enumerate(arrays)])
        return list(expansion(task, run, JAX, Operands.from_arrays(task, given), values))

    with JAX.computing():
        return list(jax.jvp(formula, ({i: arrays[i] for i in moving},), (moving,))[1])


def _transpose(cotangents: Any, *given: Any, operation: Operation) -> list[Array]:
    """JAX's transpose is the conjugate of the adjoint."""
    task, run = operation.settings.task, partial(_run, operation.settings.kernel)
    operands = Operands.from_arrays(task, operation.spread(given))
    cotangents = [None if isinstance(m, ad.Zero) else jnp.conj(m) for m in cotangents[:-1]]
    if all(m is None for m in cotangents):
        return [None] * len(given)
    needs_gradient = [ad.is_undefined_primal(m) for m in operands.changes]
    gradients = transposed(run, task, operands, cotangents, needs_gradient)
    everything = [None] * FIRST_CHANGE + [m if m is None else jnp.conj(m) for m in gradients]
    return list(compress(everything, operation.present))


ad.primitive_jvps[_task.primitive] = _differentiate
ad.primitive_transposes[_task.primitive] = _transpose
