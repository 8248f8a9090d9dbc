"""The route of JAX arrays: one primitive for all tasks, with its rules of differentiation."""

from collections.abc import Sequence
from itertools import compress, zip_longest
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, partial_eval

from .._backends.jax import JAX
from .._backends.jax.members import Binding, MemberPrimitive, zeros_for_batch
from .._kernel import switched_on
from .._kernel.jobs import UNKNOWN
from .._operation import Call, Task, map_present, without_gaps
from .jax_lowering import Settings, job_in_jax, lower


def run(task: Task, arrays: Sequence[Array]) -> tuple[list[Array], int]:
    task = task._replace(options=task.options._replace(progress=False))
    job = job_in_jax(task, arrays)
    return _task(Settings(task, switched_on()), arrays, job.outputs, job.cores), UNKNOWN


def _prepare(binding: Binding, arrays: list[Array]) -> list[Array]:
    """Broadcasts each seed to the whole batch.

    Transposing that broadcast is what sums the gradient of an argument that the members share.
    """
    if (first := binding.settings.task.operation.linear_from) is None:
        return arrays
    zeros = zeros_for_batch(arrays, binding.cores)
    return [*arrays[:first], *map(_spread, zeros[first:], arrays[first:], binding.cores[first:])]


def _spread(zero: Array, change: Any, core: int) -> Any:
    if change is None or jax.typeof(change[(..., *[slice(1)] * core)]) == jax.typeof(zero):
        return change
    # Broadcast by a product. JAX could not transpose a sum with a constant, which is not linear.
    return change * (zero + 1)


_task = MemberPrimitive("riccatix", lower, _prepare)


def _differentiate(primals: Any, tangents: Any, binding: Binding) -> tuple[Any, Any]:
    """The primitive's rule for forward mode."""
    task, arrays = binding.settings.task, binding.spread(primals)
    changes = binding.spread([None if isinstance(t, ad.Zero) else t for t in tangents])
    job = job_in_jax(task, arrays)
    results = _task(binding.settings, arrays, job.outputs, job.cores)
    found = task.operation.forward(Call(JAX, task, arrays, job.in_places(results)), changes)
    pairs: Any = zip_longest(results, compress(found, job.places))
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in pairs
    ]


def _transpose(cotangents: Any, *given: Any, binding: Binding) -> list[Any]:
    """The primitive's rule for reverse mode. JAX's transpose is the conjugate of the adjoint."""
    task, arrays = binding.settings.task, binding.spread(given)
    needed = [ad.is_undefined_primal(m) for m in arrays]
    job = job_in_jax(task, [m.aval if ad.is_undefined_primal(m) else m for m in arrays])
    moved: Any = [None if isinstance(m, ad.Zero) else jnp.conj(m) for m in cotangents]
    outer = job.in_places(moved)
    if not without_gaps(outer := outer[: len(outer) - task.operation.diagnostics]):
        return [None] * len(given)
    gradients = task.operation.backward(Call(JAX, task, arrays), outer, needed)
    return map_present(jnp.conj, compress(gradients, binding.present))


def _drop_unused(is_used: Sequence[Any], *rest: Any) -> tuple[list[bool], Any]:
    """The primitive's rule for dead code. Returns which operands are needed, and the new call."""
    # The equation is the last argument. JAX 0.12 passes one more before it, about mutable arrays.
    equation = rest[-1]
    if not any(is_used):
        return [False] * len(equation.invars), None
    binding = equation.params["binding"]
    task, arrays = binding.settings.task, binding.spread([m.aval for m in equation.invars])
    old = job_in_jax(task, arrays)
    new = job_in_jax(task.operation.narrowed(task, old.in_places(is_used)), arrays)
    binding = binding._replace(
        settings=binding.settings._replace(task=new.task), outputs=new.outputs
    )
    results = [*compress(equation.outvars, compress(new.places, old.places))]
    return [True] * len(equation.invars), equation.replace(
        outvars=results, params={"binding": binding}
    )


# The rule only saves time, and a later JAX may keep this table private.
getattr(partial_eval, "dce_rules", {})[_task.primitive] = _drop_unused
ad.primitive_jvps[_task.primitive] = _differentiate
ad.primitive_transposes[_task.primitive] = _transpose
