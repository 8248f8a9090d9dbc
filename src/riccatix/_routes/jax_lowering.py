"""Lowers a task into a compiled JAX program, once the platform is known."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backends import HOST
from .._backends.dtypes import is_single
from .._backends.jax import JAX
from .._backends.jax.members import Lowering, Values, broadcast_members
from .._backends.jax.sharding import lower_on_each_device, split_by_members
from .._constants import SOME_EXTENDED, SOME_UNSETTLED
from .._kernel import cpu, cuda, missing, xla, xla_cuda
from .._kernel.jobs import UNKNOWN, Job, job_of
from .._operation import Task, without_gaps
from .._typing import Arrays, Shape
from . import array_code, eager
from .chunks import check_room

# The array code works on at most about this many entries of each matrix at a time.
MAX_CHUNK_ENTRIES = 1 << 22
#: The platforms on which the CUDA kernel is used. The tests add the CPU, where they simulate it.
CUDA_PLATFORMS = ("cuda",)


class Settings(NamedTuple):
    """The static parameters of the JAX primitive."""

    task: Task
    #: Whether the kernels were switched on when the call was traced.
    kernel: bool


def lower(call: Lowering) -> Values:
    """Lowers to the CUDA or the CPU kernel if either takes the job, and else to array code."""
    task, kernel = call.binding.settings
    job = job_in_jax(task, call.binding.spread(call.context.avals_in))
    if call.on_cpu and not call.exported and job.steps > 1:
        # XLA does not know of a recursion's tape, and the system may promise more than it has.
        check_room(HOST, job)
    if kernel and task.operation.kernel and not call.exported:
        if call.platform in CUDA_PLATFORMS:
            if cuda.is_far_quicker_on_the_cpu(job):
                return lower_on_each_device(partial(_on_host, task), call)
            if cuda.takes(job, memory := xla_cuda.memory()) and xla_cuda.is_ready(task.name):
                return lower_on_each_device(partial(_by_cuda_kernel, task, memory), call)
        if call.on_cpu and cpu.native is not None:
            if not xla.register(finish_on_host):
                return lower_on_each_device(partial(_on_host, task), call)
            workers = cpu.usable_cores(task.options.workers)
            return split_by_members(partial(xla.lower, job, workers), call)
        if call.on_cpu:
            missing.warn_once(job)

    # Some operations compute in double precision for single-precision data, which JAX must be told
    # to allow.
    widens = task.operation.widens and is_single(job.dtype)
    with jax.enable_x64() if widens else nullcontext():
        return call.traced(lambda *given: _by_array_code(job, call, call.binding.spread(given)))


def job_in_jax(task: Task, arrays: Sequence[Any]) -> Job:
    return job_of(task, JAX.dtype_name(arrays[0]), arrays)


def finish_on_host(
    task: Task, arrays: Arrays, results: Sequence[Array], summary: int | None
) -> None:
    """Finishes a job in Python, on NumPy views of XLA's buffers.

    With a `summary`, only the fallback is left to run. With None, the whole job is.
    """
    if summary is None:
        eager.fill(HOST, job_in_jax(task, arrays), arrays, results)
    else:
        array_code.rescue(HOST, job_in_jax(task, arrays), arrays, results, summary)


def _by_cuda_kernel(task: Task, memory: cuda.Memory, arrays: Sequence[Array]) -> Sequence[Array]:
    """Launches the kernel once. The extended module and the fallback run only if needed."""
    job = job_in_jax(task, arrays)
    for_extended = SOME_EXTENDED * xla_cuda.has_extended_module(task.name)
    for_fallback = SOME_UNSETTLED * task.operation.has_fallback(task)

    def if_flagged(bits: int, repair: Callable[..., Any], found: list[Array]) -> Any:
        """Applies `repair` if any member has one of these summary bits, which waits for the GPU.

        The last array of `found` holds each member's bits.
        """
        return (
            lax.cond(jnp.any(found[-1] & bits), repair, lambda same: same, found) if bits else found
        )

    def on_host(found: list[Array]) -> list[Array]:
        return [*_on_host(task, arrays, found[:-1], SOME_UNSETTLED), found[-1]]

    def repair(found: list[Array]) -> Any:
        found = xla_cuda.launch(job, memory, arrays, found) if for_extended else found
        return if_flagged(for_fallback, on_host, found)

    return list(
        if_flagged(for_extended | for_fallback, repair, xla_cuda.launch(job, memory, arrays))[:-1]
    )


def _by_array_code(job: Job, call: Lowering, arrays: Sequence[Array]) -> Sequence[Array]:
    task, operation = job.task, job.task.operation
    arrays = broadcast_members(arrays, job.cores)
    if operation.uses_only_scipy(task):
        return _on_host(task, arrays)

    def compute(arrays: Sequence[Array]) -> list[Array]:
        # The barrier hides constants from XLA, which would reassociate their sums and so undo the
        # error-free arithmetic.
        return without_gaps(operation.array_code(JAX, task, lax.optimization_barrier((*arrays,))))

    with JAX.computing():
        found = _in_chunks(compute, arrays, job.batch)
        if not operation.has_fallback(task, call.exported):
            return found
        unsettled = jnp.any(operation.unsettled(JAX, task, found))
        on_host = partial(_on_host, task, arrays, summary=UNKNOWN)
        return list(lax.cond(unsettled, on_host, lambda same: same, found))


def _in_chunks(
    function: Callable[..., list[Array]], arrays: Sequence[Array], batch: Shape
) -> list[Array]:
    """Applies `function` to a large batch in chunks, to bound the memory.

    A chunk takes every k-th member, not a contiguous block, so that all devices of a mesh stay
    busy.
    """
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


def _on_host(
    task: Task, arrays: Sequence[Array], found: Sequence[Array] = (), summary: int | None = None
) -> list[Array]:
    """A callback to Python. It runs the fallback on what was `found`, or else the whole job."""

    # The callback outlives the trace, so it must not refer to the traced arrays.
    count = len(arrays)

    def finish(*given: Array) -> list[Array]:
        members, old = given[:count], given[count:]
        results = [*map(np.array, old)] or HOST.allocate(job_in_jax(task, members).result_types)
        finish_on_host(task, members, results, summary)
        return results

    job = job_in_jax(task, arrays)
    cores = (*job.cores, *(len(output.shape) for output in job.outputs))
    return JAX.on_host(finish, (*arrays, *found), job.outputs, cores)
