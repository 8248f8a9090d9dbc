"""The operations that sample a continuous plant with its cost and noise, and differentiate that."""

from collections.abc import Iterator

from .._backends import Backend
from .._constants import ADJOINT
from .._numerics.matrix import trace
from .._numerics.sampling import sample
from .._numerics.sampling_derivative import differentiate_sampling
from .._operation import Kernel, Operation, Task, shapes_of
from .._signatures import Fields
from .._typing import Arrays, Shapes
from ._examples import example, example_weight
from ._rules import DerivativeOperation


class Sampling(Operation):
    """A member's status is NO_SOLUTION if it overflows, and NOT_CONVERGED if A dt is too large."""

    derivative = "sampling_derivative"
    kernel = Kernel({"n n": 14, "n m": 10, "m m": 5}, tolerance=1e-13)
    widens = True

    def orders(self, task: Task, shapes: Shapes) -> dict[str, int]:
        # Even without states there is work to do: the inputs have a cost.
        found = super().orders(task, shapes)
        return found | {"n": found["n"] or 1}

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        size, has_b = self.sizes(task, shapes), self.named_operands(shapes)["b"] is not None
        if size["n"] == 0 or (has_b and size["m"] == 0):
            return None
        return ADJOINT if task.is_adjoint else 0

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return _asked(task, arrays, sample(lib, arrays))

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        n, m = 4, 2
        q, r, s = example_weight(0, n, n), example_weight(1, m, m), example(4, 0, n, m)
        plant = Fields(a=example(5, -0.5, n, n), b=example(2, 1, n, m), q=q, r=r, noise=q, s=s)
        yield Task("sampling"), (*plant, abs(30 * example(0, 0)))


class SamplingDerivative(DerivativeOperation):
    of = "sampling"
    kernel = Kernel({"n n": 52, "n m": 34, "m m": 18}, effort=3, tolerance=1e-12)
    widens = True

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        return self.primal.flags(task, shapes, dtype)

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        data, seeds = arrays[: len(self.data)], self.seeds(task, arrays).in_order
        found = differentiate_sampling(lib, data, seeds, task.is_adjoint)
        if task.is_adjoint:
            # The gradient in a multiple of the identity is a trace.
            *in_fields, in_period = found
            pairs = zip(in_fields, data, strict=False)
            matrices = [g if m is None or g.shape == m.shape else trace(lib, g) for g, m in pairs]
            found = [*matrices, in_period[..., 0, 0]]
        return _asked(task, arrays, found)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for _, data in self.primal.examples():
            task = Task("sampling_derivative")
            yield task, (*data, *data)
            yield task._replace(needs_gradient=(True,) * len(data)), (*data, *data[:-1])


def _asked(task: Task, arrays: Arrays, found: Arrays) -> Arrays:
    """Replaces the results that the task does not return by None."""
    pairs = zip(found, task.operation.results(task, shapes_of(arrays)), strict=True)
    return [None if output is None else m for m, output in pairs]
