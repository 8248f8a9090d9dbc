"""The route of PyTorch tensors: one function for every task, and its derivatives."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._backends import Backend
from .._backends.torch import alive, backend_of, jvp, vjp
from .._constants import SOME_NOT_OK
from .._equation import common_batch
from .._kernel.jobs import UNKNOWN
from .._numerics.residual import residual_at
from .._task import RESIDUAL, SOLVE, Operands, Task
from .derivatives import backward, forward, starting_from
from .torch_operator import compute


class _Call:
    """A task, and room for its summary, which is no tensor."""

    def __init__(self, task: Task) -> None:
        self.task, self.summary = task, UNKNOWN


def run(task: Task, operands: Operands) -> tuple[Sequence[Tensor], int]:
    arrays = operands.arrays
    if operands.equation.a.is_mps:
        # It has no double precision.
        results, summary = run(task, operands.map(Tensor.cpu))
        return [result.to(operands.equation.a.device) for result in results], summary
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    recorded = torch.is_grad_enabled() and any(m is not None and m.requires_grad for m in arrays)
    if not (transformed or recorded):
        return compute(task, arrays)
    call = _Call(task)
    return _Task.apply(call, *arrays), call.summary


def _results(task: Task, operands: Operands) -> Sequence[Tensor]:
    return run(task, operands)[0]


def _differentiable_count(task: Task, results: Sequence[Tensor]) -> int:
    if task.kind == SOLVE:
        return 2
    return len(results) - task.has_error_last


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
        context.mark_non_differentiable(*results[_differentiable_count(call.task, results) :])
        context.save_for_backward(*operands, *results)
        context.save_for_forward(*operands, *results)

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[int | None], call: _Call, *operands: Tensor
    ) -> tuple[Any, int]:
        pairs = [(m, axis) for m, axis in zip(operands, axes[1:], strict=True)]
        rank = max(m.ndim - (axis is not None) for m, axis in pairs if m is not None)

        def in_front(matrix: Tensor, axis: int | None) -> Tensor:
            if axis is None:
                return matrix
            matrix = matrix.movedim(axis, 0)
            return matrix[(slice(None), *[None] * (rank + 1 - matrix.ndim))]

        moved = Operands.from_arrays(call.task, [in_front(*pair) for pair in pairs])
        return tuple(_results(call.task, moved)), 0

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor, ...]:
        task, operands, results = _saved(context)
        cotangents = cotangents[: _differentiable_count(task, results)]
        needs_gradient = tuple(context.needs_input_grad[1:])
        if task.kind == SOLVE and operands[1] is None:
            cotangents = cotangents[0], None
        if all(cotangent is None for cotangent in cotangents):
            return (None,) * (1 + len(operands))
        lib = backend_of(operands[0])
        if task.kind == RESIDUAL:
            found = vjp(partial(_residual, task, lib), operands, cotangents)
        else:
            at = _starting_from(context, operands, results)
            found = backward(lib, _results, task, at, cotangents, needs_gradient)
        pairs = zip(found, operands, strict=True)
        return None, *(
            g if g is None or g.shape == m.shape else g.sum_to_size(m.shape) for g, m in pairs
        )

    @staticmethod
    def jvp(context: Any, _: None, *changes: Tensor) -> tuple[Tensor, ...]:
        task, operands, results = _saved(context)
        lib = backend_of(operands[0])
        if task.kind == RESIDUAL:
            return tuple(jvp(partial(_residual, task, lib), operands, changes, results))
        found = forward(lib, _results, task, _starting_from(context, operands, results), changes)
        count = _differentiable_count(task, results)
        still = map(torch.zeros_like, results[len(found) : count])
        return *found, *still, *[None] * (len(results) - count)


def _saved(context: Any) -> tuple[Task, list[Tensor], list[Tensor]]:
    saved = alive(context.saved_tensors)
    return context.task, saved[: context.count], saved[context.count :]


def _starting_from(context: Any, arrays: Sequence[Tensor], results: Sequence[Tensor]) -> Operands:
    operands = Operands.from_arrays(context.task, arrays)
    return starting_from(backend_of(results[0]), context.task, operands, results, context.all_ok)


def _residual(task: Task, lib: Backend, *arrays: Tensor) -> Sequence[Tensor]:
    """It is a plain formula, which PyTorch can differentiate."""
    batch = common_batch(m.shape for m in arrays if m is not None)
    operands = Operands.from_arrays(task, lib.broadcast_members(arrays, batch))
    return residual_at(lib, operands.equation, operands.point.x)
