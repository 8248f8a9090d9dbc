"""A task on PyTorch tensors, without derivatives: at once, or as an operator for the tracers."""

from __future__ import annotations

import json
from collections.abc import Sequence

import torch

from .._backends import HOST
from .._backends.torch import TorchBackend, backend_of
from .._equation import Array, Task
from .._kernel import cuda
from .._kernel.jobs import UNKNOWN, Job, job_of
from . import eager
from .chunks import allocate

#: Where the fused CUDA kernel is used. The tests add the CPU, to run the glue on a simulation.
CUDA_DEVICES = ("cuda",)
_UNTRACED = frozenset((*TorchBackend.plain_types, type(None)))


def compute(task: Task, operands: Sequence[Array]) -> tuple[Sequence[Array], int]:
    """The results and their summary."""
    if operands[0].is_meta or not _UNTRACED.issuperset(map(type, operands)):
        given, present = [m for m in operands if m is not None], [m is not None for m in operands]
        return _operator(json.dumps([task, present]), given), UNKNOWN
    return _at_once(task, operands)


def _at_once(task: Task, operands: Sequence[Array]) -> tuple[Sequence[Array], int]:
    lib = backend_of(operands[0])
    job = job_of(task, lib.dtype_name(operands[0]), operands)
    if lib.kind in CUDA_DEVICES and cuda.takes(job) and not cuda.why_unavailable():
        return _on_cuda_kernel(job, operands)
    if lib.on_cpu:
        results, summary = eager.run(
            HOST, job, [m if m is None else m.numpy(force=True) for m in operands]
        )
        return [*map(torch.from_numpy, results)], summary
    with lib.computing():
        return eager.run(lib, job, [m if m is None else m.detach() for m in operands])


def _on_cuda_kernel(job: Job, tensors: Sequence[Array]) -> tuple[Sequence[Array], int]:
    """On the tensors' own memory and stream, with a workspace from PyTorch's pool."""
    from .._backends import cupy

    owner = backend_of(tensors[0])
    results = allocate(owner, job.result_types, job.batch)
    # Lazy signs are not in the memory that the kernel reads.
    tensors = [m if m is None else m.detach().resolve_conj().resolve_neg() for m in tensors]
    lib = cupy.backend_of(cupy.view_of(results[0]))
    with cupy.on_stream(lib.device.id, _stream_of(owner.device)), lib.computing():
        operands = [m if m is None else cupy.view_of(m) for m in tensors]
        views = [cupy.view_of(result) for result in results]
        summary = eager.fill(
            lib, job, operands, views, lambda size: cupy.view_of(owner.empty((size,), torch.uint8))
        )
    return results, summary


def _stream_of(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


def _parsed(description: str, given: Sequence[Array]) -> tuple[Task, list[Array]]:
    task, present = json.loads(description)
    items = iter(given)
    return Task.from_lists(task), [next(items) if is_present else None for is_present in present]


@torch.library.custom_op(
    "riccatix::run", mutates_args=(), schema="(str description, Tensor[] given) -> Tensor[]"
)
def _operator(description: str, given: Sequence[Array]) -> list[Array]:
    return list(_at_once(*_parsed(description, given))[0])


@_operator.register_fake
def _shapes(description: str, given: Sequence[Array]) -> list[Array]:
    task, operands = _parsed(description, given)
    lib = backend_of(given[0])
    job = job_of(task, lib.dtype_name(given[0]), operands)
    return lib.allocate(job.result_types)
