"""The two ways in which an operation gets its derivatives, in either mode and to any order."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, cycle
from typing import Any

from .._backends import Backend
from .._equation import Output, common_batch
from .._operation import Argument, Call, Operation, Task, shapes_of, without_gaps
from .._routes import launch
from .._typing import Array, Arrays, Shapes


class Formula(Operation):
    """Its array code is a plain formula, which JAX and PyTorch differentiate themselves."""

    def forward(self, call: Call, changes: Arrays) -> Any:
        return call.lib.jvp(partial(self._formula, call), call.arrays, changes, call.results)

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Any:
        return call.lib.vjp(partial(self._formula, call), call.arrays, cotangents)

    def _formula(self, call: Call, *arrays: Array) -> Arrays:
        lib, cores = call.lib, [*self.cores(call.task)]
        batch = common_batch(shapes_of(arrays), cores)
        return self.array_code(lib, call.task, lib.broadcast_members(arrays, batch, cores))


class Differentiable(Operation):
    """Another operation, a `DerivativeOperation`, computes its derivatives."""

    def of_order_zero(self, call: Call) -> Call:
        """The call as that of the derivative, with no changes yet."""
        raise NotImplementedError

    def forward(self, call: Call, changes: Arrays) -> Arrays:
        call = self.of_order_zero(call)
        return call.task.operation.forward(call, changes)

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        call = self.of_order_zero(call)
        return call.task.operation.backward(call, cotangents, needed)[: len(needed)]


class DerivativeOperation(Operation):
    """A derivative of any order. Its `inputs` are the `data`, and what counts as constant.

    After those come as many changes of the data as its order, except that the adjoint has the
    gradients in the `outputs` first. It is linear in each change, and symmetric in them. So its own
    derivative is the same operation, with one change replaced or one more added.
    """

    data: tuple[Argument, ...]

    @property
    def linear_from(self) -> int:  # type: ignore[override]
        return len(self.inputs)

    def cores(self, task: Task) -> Iterable[int]:
        outer = self.outputs[: len(self.outputs) - self.diagnostics] * task.is_adjoint
        return (len(argument.core) for argument in chain(self.inputs, outer, cycle(self.data)))

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        found = super().results(task, shapes)
        if not task.is_adjoint:
            return found
        gradients = [
            Output(tuple(shape[len(shape) - core :])) if needed and shape is not None else None
            for needed, shape, core in zip(
                task.needs_gradient, shapes, self.cores(task), strict=False
            )
        ]
        return [*gradients, *found[len(found) - self.diagnostics :]]

    def seeds(self, task: Task, items: Sequence[Any]) -> list[Sequence[Any]]:
        """From one item for each operand, those of each change."""
        rest, size = items[len(self.inputs) :], len(self.data)
        first = (len(self.outputs) - self.diagnostics) * task.is_adjoint
        later = [rest[i : i + size] for i in range(first, len(rest), size)]
        return [rest[:first], *later] if first else later

    def forward(self, call: Call, changes: Arrays) -> Arrays:
        old = self.seeds(call.task, call.arrays)
        terms = [
            self._along(call, [*old[:i], change, *old[i + 1 :]], call.task.needs_gradient)
            for i, change in enumerate(self._with_data(call.task, changes))
            if without_gaps(change)
        ]
        if len(terms) == 1:
            return terms[0]
        # PyTorch's forward mode would not see plain arithmetic here.
        add = partial(call.lib.at_full_precision, _sum)
        return [None if m[0] is None else add(*m) for m in zip(*terms, strict=True)]

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        task, old = call.task, self.seeds(call.task, call.arrays)

        def gradient(i: int, needs: Sequence[bool]) -> Arrays:
            """The gradient in a change is the derivative with the outer gradient in its place."""
            if not any(needs):
                return [None] * len(needs)
            others = [*old[:i], *old[i + 1 :]]
            if not task.is_adjoint:
                return self._along(call, [cotangents, *others], needs)
            found = self._along(call, [*others, cotangents], needs if i else ())
            return [m if is_needed else None for m, is_needed in zip(found, needs, strict=True)]

        *in_seeds, in_data = (gradient(*p) for p in enumerate(self._with_data(task, needed)))
        return [*in_data, *[None] * (len(self.inputs) - len(self.data)), *chain(*in_seeds)]

    def task_of_order(self, task: Task, order: int) -> Task:
        """The task for so many changes. A subclass may hand some orders to another operation."""
        return task

    def _with_data(self, task: Task, items: Sequence[Any]) -> list[Sequence[Any]]:
        return [*self.seeds(task, items), items[: len(self.data)]]

    def _along(self, call: Call, seeds: Sequence[Arrays], needs: Sequence[bool]) -> Arrays:
        arrays = (*call.arrays[: len(self.inputs)], *chain(*seeds))
        task = self.task_of_order(call.task._replace(needs_gradient=(*needs,)), len(seeds))
        found = launch(call.lib, task, arrays)
        return found[: len(found) - self.diagnostics]


def _sum(_: Backend, first: Array, *others: Array) -> Array:
    return sum(others, first)
