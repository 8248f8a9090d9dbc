"""The operations that sample a continuous plant with its cost and noise, and differentiate that."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._backends import Backend
from .._constants import ADJOINT
from .._equation import Output
from .._numerics.matrix import trace
from .._numerics.sampling import sample
from .._numerics.sampling_derivative import differentiate_sampling
from .._operation import Call, Kernel, Operation, Task, arguments, operation_named, shapes_of
from .._typing import Arrays, Shapes
from ._equation import example
from ._rules import DerivativeOperation, Differentiable


class OfPlant(Operation):
    inputs = arguments("a(n,n) b(n,m) q(n,n) r(m,m) noise(n,n) s(n,m) dt()")
    widens = True

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        a, b, q, _, noise = shapes[:5]
        is_given = a, b, q, b and q, noise, b and q, True
        pairs = zip(super().results(task, shapes), is_given, strict=False)
        return [output if wanted else None for output, wanted in pairs]

    def orders(self, task: Task, shapes: Shapes) -> tuple[int, int]:
        # Even without states there is work to do: the inputs have a cost.
        n, m = super().orders(task, shapes)
        return n or 1, m

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        is_empty = any(0 in shape[-2:] for shape in shapes[:2] if shape)
        return None if is_empty else ADJOINT * task.is_adjoint

    def _asked(self, task: Task, arrays: Arrays, found: Sequence[Any]) -> Arrays:
        """Replaces the results that the task does not return by None."""
        pairs = zip(found, self.results(task, shapes_of(arrays)), strict=True)
        return [None if output is None else m for m, output in pairs]


class Sampling(Differentiable, OfPlant):
    """A member's status is NO_SOLUTION if it overflows, and NOT_CONVERGED if A dt is too large."""

    outputs = (*OfPlant.inputs[:-1], *arguments("status():int"))
    diagnostics = 1
    kernel = Kernel((14, 10, 5), tolerance=1e-13)

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return self._asked(task, arrays, sample(lib, arrays))

    def of_order_zero(self, call: Call) -> Call:
        return Call(call.lib, call.task._replace(name="sampling_derivative"), call.arrays)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        _, (a, b, q, r, _, s, _) = next(iter(operation_named("solve").examples()))
        yield Task("sampling"), (a, b, q, r, q, s, abs(30 * example(0, 0, 1, 1)[:, 0, 0]))


class SamplingDerivative(DerivativeOperation, OfPlant):
    data = OfPlant.inputs
    outputs = data[:-1]
    kernel = Kernel((52, 34, 18), effort=3, tolerance=1e-12)

    def array_code(self, lib: Backend, task: Task, arrays: Sequence[Any]) -> Arrays:
        data, seeds = arrays[: len(self.data)], self.seeds(task, arrays)
        found = differentiate_sampling(lib, data, seeds, task.is_adjoint)
        if task.is_adjoint:
            # The gradient in a multiple of the identity is a trace.
            pairs = zip(found[:-1], data, strict=False)
            matrices = [g if m is None or g.shape == m.shape else trace(lib, g) for g, m in pairs]
            found = [*matrices, found[-1][..., 0, 0]]
        return self._asked(task, arrays, found)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for _, data in operation_named("sampling").examples():
            task = Task("sampling_derivative")
            yield task, (*data, *data)
            yield task._replace(needs_gradient=(True,) * len(data)), (*data, *data[:-1])
