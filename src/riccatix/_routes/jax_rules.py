"""The route of JAX arrays: one primitive for every task, and its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from .._backends.jax import JAX
from .._backends.jax.members import MemberPrimitive, Operation, batch_of_zeros, broadcast_members
from .._equation import (
    ADJOINT,
    FIRST_CHANGE,
    FIRST_OF_POINT,
    SOLVE,
    TANGENT,
    Array,
    Outcome,
    Task,
)
from .._kernel import switched_on
from .._kernel.jobs import UNKNOWN, has_error_last, job_of
from .._numerics.expansions import expansion
from .jax_lowering import Settings, lower
from .points import point_of

_LINEAR_KINDS = (TANGENT, ADJOINT)


def run(task: Task, operands: Sequence[Array]) -> tuple[list[Array], int]:
    task = task._replace(options=task.options._replace(progress=False))
    return _run(switched_on(), task, operands), UNKNOWN


def _run(kernel: bool, task: Task, operands: Sequence[Array]) -> list[Array]:
    outputs = job_of(task, operands[0].dtype.name, operands).outputs
    return _task(Settings(task, kernel), operands, outputs)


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
    task, kernel = operation.settings
    operands = operation.spread(primals)
    changes = operation.spread([None if isinstance(t, ad.Zero) else t for t in tangents])
    results = _run(kernel, task, operands)
    if task.kind == SOLVE:
        outcome = Outcome(*results)
        point = point_of(JAX, outcome.x, outcome.gain, outcome.status, outcome.error)
        found = _run(kernel, task._replace(kind=TANGENT), [*operands, *point, *changes])[:-1]
    elif task.kind in _LINEAR_KINDS:
        found = _second_order(kernel, task, operands, changes, results)
    else:
        found = _by_expansion(kernel, task, operands, changes, results)
    still = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results[len(found) :]]
    return results, [*found, *still]


def _second_order(
    kernel: bool, task: Task, operands: list[Array], changes: list[Array], results: list[Array]
) -> list[Array]:
    """The task is linear in its last operands, and that part needs no expansion."""
    of_point, of_changes = changes[:FIRST_CHANGE], changes[FIRST_CHANGE:]
    parts = []
    if any(change is not None for change in of_changes):
        parts.append(_run(kernel, task, operands[:FIRST_CHANGE] + of_changes)[:-1])
    if any(change is not None for change in of_point):
        parts.append(_by_expansion(kernel, task, operands, of_point, results))
    return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]


def _by_expansion(
    kernel: bool, task: Task, operands: list[Array], changes: list[Array], results: list[Array]
) -> list[Array]:
    moving = {i: change for i, change in enumerate(changes) if change is not None}
    values = results[:-1] if has_error_last(task) else results

    def formula(moved: dict[int, Array]) -> list[Array]:
        given = broadcast_members([moved.get(i, m) for i, m in enumerate(operands)])
        return list(expansion(task, partial(_run, kernel), JAX, given, values))

    with JAX.computing():
        return list(jax.jvp(formula, ({i: operands[i] for i in moving},), (moving,))[1])


def _transpose(pulls: Any, *given: Any, operation: Operation) -> list[Array]:
    """TANGENT and ADJOINT are each other's adjoint, and JAX's transpose is its conjugate."""
    task, kernel = operation.settings
    operands = operation.spread(given)
    fixed, linear = operands[:FIRST_CHANGE], operands[FIRST_CHANGE:]
    wanted = [ad.is_undefined_primal(m) for m in linear]
    pulls = [None if isinstance(pull, ad.Zero) else jnp.conj(pull) for pull in pulls[:-1]]
    if all(pull is None for pull in pulls):
        return [None] * len(given)
    if task.kind == TANGENT:
        switches = (*wanted, *[False] * (FIRST_OF_POINT - len(wanted)))
        adjoint = task._replace(kind=ADJOINT, wanted=switches)
        found = iter(_run(kernel, adjoint, [*fixed, *pulls, None][: FIRST_CHANGE + 2]))
        gradients = [next(found) if is_wanted else None for is_wanted in wanted]
    else:
        items = iter(pulls)
        changes = [next(items) if is_wanted else None for is_wanted in task.wanted]
        found = iter(_run(kernel, task._replace(kind=TANGENT, wanted=()), [*fixed, *changes]))
        gradients = [m if is_wanted else None for m, is_wanted in zip(found, wanted, strict=False)]
    everything = [None] * FIRST_CHANGE + [m if m is None else jnp.conj(m) for m in gradients]
    return [m for m, present in zip(everything, operation.present, strict=True) if present]


ad.primitive_jvps[_task.primitive] = _differentiate
ad.primitive_transposes[_task.primitive] = _transpose
