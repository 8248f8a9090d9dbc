"""The route of PyTorch tensors: one autograd function for all tasks, with its derivatives."""

from collections.abc import Sequence
from itertools import compress, zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._backends.torch import alive, backend_of
from .._constants import SOME_NOT_OK
from .._kernel.jobs import UNKNOWN, job_of
from .._operation import Call, Task, map_present, with_gaps, without_gaps
from .torch_operator import compute


class _Call:
    """Carries a task into the autograd function, and its summary out, which is not a tensor."""

    def __init__(self, task: Task) -> None:
        self.task, self.summary = task, UNKNOWN


def run(task: Task, arrays: Sequence[Tensor]) -> tuple[Sequence[Tensor], int]:
    if arrays[0].is_mps:
        # Apple's GPUs have no double precision, so the work is done on the CPU.
        results, summary = run(task, map_present(Tensor.cpu, arrays))
        return [result.to(arrays[0].device) for result in results], summary
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    recorded = torch.is_grad_enabled() and any(m is not None and m.requires_grad for m in arrays)
    if not (transformed or recorded):
        return compute(task, arrays)
    call = _Call(task)
    return _Task.apply(call, *arrays), call.summary


class _Task(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _Call, *operands: Tensor) -> tuple[Tensor, ...]:
        results, call.summary = compute(call.task, operands)
        return tuple(results)

    @staticmethod
    def setup_context(context: Any, inputs: Sequence[Any], results: Sequence[Tensor]) -> None:
        call, *operands = inputs
        context.task, context.count = call.task, len(operands)
        context.all_ok = not call.summary & SOME_NOT_OK
        context.set_materialize_grads(False)
        context.differentiable = len(results) - call.task.operation.diagnostics
        context.mark_non_differentiable(*results[context.differentiable :])
        context.save_for_backward(*operands, *results)
        context.save_for_forward(*operands, *results)

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[int | None], call: _Call, *operands: Tensor
    ) -> tuple[Any, int]:
        triples = [*zip(operands, axes[1:], call.task.operation.cores(call.task), strict=False)]
        rank = max(m.ndim - core - (axis is not None) for m, axis, core in triples if m is not None)

        def in_front(array: Tensor, axis: int | None, core: int) -> Tensor:
            if axis is None:
                return array
            return array.movedim(axis, 0)[(slice(None), *[None] * (rank + core + 1 - array.ndim))]

        return tuple(run(call.task, [in_front(*triple) for triple in triples])[0]), 0

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> Any:
        if not without_gaps(cotangents[: context.differentiable]):
            return (None,) * (1 + context.count)
        (call, places), operation = _saved(context), context.task.operation
        outer = with_gaps(places[: len(places) - operation.diagnostics], cotangents)
        found = operation.backward(call, outer, context.needs_input_grad[1:])
        pairs = zip(found, call.arrays, strict=True)
        return None, *(
            g if g is None or g.shape == m.shape else g.sum_to_size(m.shape) for g, m in pairs
        )

    @staticmethod
    def jvp(context: Any, _: None, *changes: Tensor) -> tuple[Tensor, ...]:
        (call, places), operation = _saved(context), context.task.operation
        found = compress(operation.forward(call, changes), places)
        pairs = zip_longest(without_gaps(call.results)[: context.differentiable], found)
        moved = (torch.zeros_like(m) if change is None else change for m, change in pairs)
        return *moved, *[None] * operation.diagnostics


def _saved(context: Any) -> tuple[Call, Sequence[bool]]:
    """Returns the saved call, and which of its operation's results are present."""
    saved = alive(context.saved_tensors)
    arrays, lib = saved[: context.count], backend_of(saved[0])
    job = job_of(context.task, lib.dtype_name(saved[0]), arrays)
    return Call(
        lib, job.task, arrays, job.in_places(saved[context.count :]), context.all_ok
    ), job.places
