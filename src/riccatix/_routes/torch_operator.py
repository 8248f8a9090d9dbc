"""Runs a task on PyTorch tensors, without derivatives.

Plain tensors are computed at once. Traced tensors go through a custom operator.
"""

from collections.abc import Sequence
from typing import Any

import torch

from .._backends import HOST
from .._backends.torch import backend_of, is_traced
from .._kernel import cuda
from .._kernel.jobs import UNKNOWN, Job, job_of
from .._operation import Task, describe_task, from_description, map_present, without_gaps
from .._typing import Array, Arrays
from . import eager
from .chunks import allocate

#: The devices on which the CUDA kernel is used. The tests add the CPU, where they simulate it.
CUDA_DEVICES = ("cuda",)


def compute(task: Task, arrays: Arrays) -> tuple[Sequence[Array], int]:
    """Returns the task's results, and its summary bits."""
    given = without_gaps(arrays)
    if given[0].is_meta or any(map(is_traced, given)):
        return _operator(describe_task(task, [m is not None for m in arrays]), given), UNKNOWN
    return _at_once(task, arrays)


def _at_once(task: Task, arrays: Sequence[Any]) -> tuple[Sequence[Array], int]:
    lib = backend_of(arrays[0])
    job = job_of(task, lib.dtype_name(arrays[0]), arrays)
    visits_cpu = lib.kind in CUDA_DEVICES and cuda.is_far_quicker_on_the_cpu(job)
    if lib.kind in CUDA_DEVICES and not visits_cpu and not cuda.why_unavailable():
        found = _on_cuda_kernel(job, arrays)
        if found is not None:
            return found
    if visits_cpu or (lib.on_cpu and task.operation.kernel):
        results, summary = eager.run(HOST, job, map_present(lib.to_host, arrays))
        tensors = [*map(torch.from_numpy, results)]
        return [m.to(lib.device) for m in tensors] if visits_cpu else tensors, summary
    with lib.computing():
        return eager.run(lib, job, map_present(lib.constant, arrays))


def _on_cuda_kernel(job: Job, tensors: Sequence[Any]) -> tuple[Sequence[Array], int] | None:
    """Runs the kernel on the tensors' own memory and stream, with a workspace from PyTorch.

    Returns None if the kernel does not take the job or does not work. CuPy's array code might not
    work either, so the caller uses PyTorch's.
    """
    from .._backends import cupy

    owner = backend_of(tensors[0])

    def workspace(size: int) -> Array:
        return cupy.view_of(owner.empty((size,), torch.uint8))

    with cupy.beside(tensors[0], _stream_of(owner.device)) as lib:
        free, total = lib.device.mem_info
        # In a training process, most of the free memory lies in PyTorch's own cache.
        free += torch.cuda.memory_reserved(owner.device) - torch.cuda.memory_allocated(owner.device)
        memory = cuda.Memory(total, free, workspace)
        if not (cuda.takes(job, memory) and cuda.is_ready(lib, job.task.name)):
            return None
        results, tensors = allocate(owner, job), map_present(_in_memory, tensors)
        job.mark_unsolved(results)
        views = [*map(cupy.view_of, results)]
        return results, eager.fill(lib, job, map_present(cupy.view_of, tensors), views, memory)


def _in_memory(tensor: torch.Tensor) -> torch.Tensor:
    """Returns a tensor whose memory holds its values, for the kernel to read.

    PyTorch can record a conjugation or a negation as a flag, and a zero tensor has no memory at
    all.
    """
    if tensor._is_zerotensor():
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
    return tensor.detach().resolve_conj().resolve_neg()


def _stream_of(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


# The operator waits for the device, so it must stay out of CUDA graphs. This tag is new in PyTorch
# 2.8.
_TAGS = {"tags": [torch.Tag.cudagraph_unsafe]} if hasattr(torch.Tag, "cudagraph_unsafe") else {}


@torch.library.custom_op(
    "riccatix::run",
    mutates_args=(),
    schema="(str description, Tensor[] given) -> Tensor[]",
    **_TAGS,
)
def _operator(description: str, given: Sequence[Array]) -> list[Array]:
    return list(_at_once(*from_description(description, given))[0])


@_operator.register_fake
def _shapes(description: str, given: Sequence[Array]) -> list[Array]:
    task, arrays = from_description(description, given)
    lib = backend_of(given[0])
    job = job_of(task, lib.dtype_name(given[0]), arrays)
    return lib.allocate(job.result_types)
