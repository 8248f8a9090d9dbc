"""What a task becomes in a compiled JAX program, once the platform is known."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from .._backends import HOST
from .._backends.dtypes import is_single
from .._backends.jax import JAX
from .._backends.jax.members import (
    Binding,
    Target,
    broadcast_members,
    lower_traced,
    split_by_members,
)
from .._constants import OPERATIONS
from .._kernel import cpu, cuda, missing, xla
from .._kernel.jobs import UNKNOWN, Job, job_of
from .._operation import Task, map_present, without_gaps
from .._typing import Arrays, Shape
from . import array_code, eager

# The array code works on at most about this many entries of each matrix at a time.
MAX_CHUNK_ENTRIES = 1 << 22
#: Where the fused CUDA kernel is used. The tests add the CPU, to run the glue on a simulation.
CUDA_PLATFORMS = ("cuda",)


class Settings(NamedTuple):
    task: Task
    #: Whether the kernels were switched on when the call was traced.
    kernel: bool


def lower(target: Target, binding: Binding, context: Any, values: Any) -> Any:
    task, kernel = binding.settings
    job = job_in_jax(task, binding.spread(context.avals_in))
    if kernel and task.operation.kernel and not target.exported:
        if target.platform in CUDA_PLATFORMS and cuda.takes(job) and _gpus_are_ready(job):
            return _lower_on_buffers(
                _on_gpu, cuda.scratch_bytes(job), job, binding, context, values
            )
        if target.on_cpu and cpu.native is not None:
            if not xla.register(finish_on_host):
                return _lower_on_buffers(_on_cpu, 0, job, binding, context, values)
            workers = cpu.usable_cores(task.options.workers)
            return split_by_members(
                partial(xla.lower, job, binding.present, workers), binding, context, values
            )
        if target.on_cpu:
            missing.warn_once(job)

    # A derivative of data in single precision is found in double.
    widens = task.operation.widens and is_single(job.dtype)
    with jax.enable_x64() if widens else nullcontext():
        traced = partial(_by_array_code, job, target)
        return lower_traced(lambda *given: traced(binding.spread(given)), context, values)


def _gpus_are_ready(job: Job) -> bool:
    """Every module is compiled now. A shard that did so later would keep the others waiting for
    longer than XLA allows, and could no longer fall back to JAX's own array code.
    """
    if cuda.why_unavailable():
        return False
    from .._backends import cupy

    devices = [d.local_hardware_id for d in jax.local_devices() if d.platform == "gpu"] or [0]
    modules = (False, True) if OPERATIONS[job.task.name][1] == "extended" else (False,)
    for lib in map(cupy.backend_on, devices):
        with lib.computing():
            if not all(cuda.is_ready(lib, job.task.name, extended) for extended in modules):
                return False
    return True


def job_in_jax(task: Task, arrays: Sequence[Any]) -> Job:
    return job_of(task, arrays[0].dtype.name, arrays)


def finish_on_host(
    task: Task, arrays: Arrays, results: Sequence[Array], summary: int | None
) -> None:
    """What the kernel left undone, on views of XLA's buffers."""
    if summary is None:
        eager.fill(HOST, job_in_jax(task, arrays), arrays, results)
    else:
        array_code.rescue(HOST, job_in_jax(task, arrays), arrays, results, summary)


def _lower_on_buffers(
    work: Callable[..., None],
    scratch: int,
    job: Job,
    binding: Binding,
    context: Any,
    values: Any,
) -> Any:
    """A call of `work` on XLA's own buffers, with `scratch` bytes more from its pool."""

    def callback(execution: Any, outputs: Sequence[Any], *given: Any) -> None:
        work(job.task, execution, binding.spread(given), outputs[:-1], outputs[-1])

    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in job.result_types]
    # The scratch memory is split with the batch, so that no device ever has more than all of it.
    room = jax.ShapeDtypeStruct((*job.batch, -(-scratch // job.size) or 1), "uint8")
    call = buffer_callback(callback, [*shapes, room])
    return split_by_members(partial(lower_traced, call), binding, context, values)[:-1]


def _on_cpu(task: Task, _: Any, given: Arrays, outputs: Sequence[Any], __: Any) -> None:
    finish_on_host(
        task, map_present(np.asarray, given), [np.asarray(output) for output in outputs], None
    )


def _on_gpu(
    task: Task, execution: Any, given: Arrays, outputs: Sequence[Any], scratch: Any
) -> None:
    from .._backends import cupy

    with cupy.beside(scratch, _stream_of(execution)) as lib:
        workspace, arrays = cupy.view_of(scratch), map_present(cupy.view_of, given)
        results = [cupy.view_of(output) for output in outputs]
        eager.fill(lib, job_in_jax(task, arrays), arrays, results, lambda _: workspace)


def _stream_of(execution: Any) -> int:
    return int(execution.stream)


def _by_array_code(job: Job, target: Target, arrays: Sequence[Array]) -> Sequence[Array]:
    task, operation = job.task, job.task.operation
    arrays = broadcast_members(arrays, job.cores)
    if operation.runs_on_host(task):
        return _on_host(job, arrays)

    def compute(arrays: Sequence[Array]) -> list[Array]:
        # XLA reassociates sums of constants, which would undo the error-free steps.
        return without_gaps(operation.array_code(JAX, task, lax.optimization_barrier((*arrays,))))

    with JAX.computing():
        found = _in_chunks(compute, arrays, job.batch)
        if not operation.has_fallback(task, target.exported):
            return found
        unsettled = jnp.any(operation.unsettled(JAX, task, found))
        return list(lax.cond(unsettled, partial(_on_host, job), lambda _, f: f, arrays, found))


def _in_chunks(
    function: Callable[..., list[Array]], arrays: Sequence[Array], batch: Shape
) -> list[Array]:
    """Each chunk takes every so-manyth member, which keeps all the devices of a mesh busy."""
    entries = arrays[0].size
    if not isinstance(entries, int) or entries <= MAX_CHUNK_ENTRIES or math.prod(batch) == 1:
        return function(arrays)
    count = math.prod(batch)
    chunks = min(count, 1 << (entries // MAX_CHUNK_ENTRIES).bit_length())

    def split(array: Array) -> Array:
        core = array.shape[len(batch) :]
        padding = [(0, -count % chunks)] + [(0, 0)] * len(core)
        flat = jnp.pad(array.reshape(count, *core), padding, "edge")
        return flat.reshape(-1, chunks, *core).swapaxes(0, 1)

    def join(result: Array) -> Array:
        flat = result.swapaxes(0, 1).reshape(result.shape[0] * result.shape[1], *result.shape[2:])
        return flat[:count].reshape(batch + result.shape[2:])

    return [*map(join, lax.map(function, jax.tree.map(split, arrays)))]


def _on_host(job: Job, arrays: Sequence[Array], found: Sequence[Array] = ()) -> list[Array]:
    """All the work, or the fallback for what was `found`. It takes no time to compile."""

    def finish(*given: Array) -> list[Array]:
        members, old = given[: len(arrays)], given[len(arrays) :]
        results = [*map(np.array, old)] or HOST.allocate(job_in_jax(job.task, members).result_types)
        finish_on_host(job.task, members, results, UNKNOWN if old else None)
        return results

    return JAX.on_host(finish, (*arrays, *found), job.outputs)
