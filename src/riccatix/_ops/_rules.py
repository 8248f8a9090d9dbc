"""The two ways in which an operation gets its derivatives, in either mode and to any order.

A `Formula` is plain array code, which JAX or PyTorch differentiates. Any other operation names
a second one, a `DerivativeOperation`, that computes its derivatives. A change is a tangent,
as in forward mode. A seed is any linear input of a derivative: a change, or a cotangent.

**Why one operation serves every order.** Write F(d) for the results as a function of the data d.
Its derivative of order k, along the changes u1, ..., uk, is

  T(d; u1, ..., uk) = D^k F(d)[u1, ..., uk]

T is linear in each change, and symmetric in them. Its adjoint A has a cotangent c of the results in
place of one change, and returns a gradient in the data:

  <A(d; c, u2, ..., uk), u1> = <c, T(d; u1, ..., uk)>   for every u1

Forward mode: by linearity, the change of T or A along a change of one seed is the same operation
with that seed replaced by its change. Along a change v of the data, it is the same operation with v
as one more seed. `forward` sums these terms.

Reverse mode for T: given the cotangent c, the definition of A and the symmetry of T show that the
gradient in the change ui is A(d; c, the other changes). The gradient in the data is A(d; c, all the
changes).

Reverse mode for A: given the cotangent w, the quantity to differentiate is <c, T(d; w, u2, ...,
uk)>. So the gradient in c is T(d; u2, ..., uk, w). The gradient in ui is A(d; c, the other changes,
w), and that in the data is A(d; c, all the changes, w).
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, cycle
from typing import Any, Generic, NamedTuple

from .._backends import Backend
from .._declarations import Signature
from .._equation import Output, common_batch
from .._operation import Call, Operation, Task, operation_named, shapes_of, without_gaps
from .._routes import launch
from .._typing import Array, Arrays, Item, Shapes


class Formula(Operation):
    """An operation whose array code is a plain formula, which JAX and PyTorch differentiate."""

    def forward(self, call: Call, changes: Arrays) -> Any:
        return call.lib.jvp(partial(self._formula, call), call.arrays, changes, call.results)

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Any:
        return call.lib.vjp(partial(self._formula, call), call.arrays, cotangents)

    def _formula(self, call: Call, *arrays: Array) -> Arrays:
        lib, cores = call.lib, [*self.cores(call.task)]
        batch = common_batch(shapes_of(arrays), cores)
        return self.array_code(lib, call.task, lib.broadcast_members(arrays, batch, cores))


class Seeds(NamedTuple, Generic[Item]):
    """The seeds of a derivative, with an item for each operand. Forward mode has no cotangents."""

    cotangents: Sequence[Item]
    tangents: list[Sequence[Item]]

    @property
    def in_order(self) -> list[Sequence[Item]]:
        return [self.cotangents, *self.tangents] if self.cotangents else self.tangents


class DerivativeOperation(Operation):
    """A derivative of any order, in either mode: T or A of this file's derivation.

    Its `inputs` are the `data`, followed by operands that count as constant. The seeds come after
    those, one for each order. Each seed is a change of all the `data`, except that the adjoint's
    first seed is a cotangent of the `outputs`.
    """

    #: The name of the operation that it differentiates.
    of: str

    def __init__(self, signature: Signature) -> None:
        super().__init__(signature)
        self.primal = operation_named(self.of)
        self.data, self.linear_from = self.inputs, len(self.inputs)

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        return self.primal.sizes(task, shapes)

    def orders(self, task: Task, shapes: Shapes) -> dict[str, int]:
        return self.primal.orders(task, shapes)

    def cores(self, task: Task) -> Iterable[int]:
        outer = self.outputs[: self._cotangent_count(task)]
        return (len(argument.axes) for argument in chain(self.inputs, outer, cycle(self.data)))

    def _cotangent_count(self, task: Task) -> int:
        return len(self.outputs) - self.diagnostics if task.is_adjoint else 0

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

    def seeds(self, task: Task, items: Sequence[Item]) -> Seeds[Item]:
        """Groups the items that belong to the seeds, given one item for each operand."""
        rest, size = items[len(self.inputs) :], len(self.data)
        first = self._cotangent_count(task)
        return Seeds(rest[:first], [rest[i : i + size] for i in range(first, len(rest), size)])

    def forward(self, call: Call, changes: Arrays) -> Arrays:
        old = self.seeds(call.task, call.arrays).in_order
        terms = [
            self._along(call, [*old[:i], change, *old[i + 1 :]], call.task.needs_gradient)
            for i, change in enumerate(self._with_data(call.task, changes))
            if without_gaps(change)
        ]
        if len(terms) == 1:
            return terms[0]
        # The sum goes through the backend, because PyTorch's forward mode would not record a plain
        # `+` here.
        add = partial(call.lib.at_full_precision, _sum)
        return [None if m[0] is None else add(*m) for m in zip(*terms, strict=True)]

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        task, old = call.task, self.seeds(call.task, call.arrays).in_order

        def gradient(i: int, needs: Sequence[bool]) -> Arrays:
            """The gradient in seed i, or in the data if i is the number of seeds."""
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
        """The task for this number of seeds. A subclass may hand an order to another operation."""
        return task

    def _with_data(self, task: Task, items: Sequence[Item]) -> list[Sequence[Item]]:
        return [*self.seeds(task, items).in_order, items[: len(self.data)]]

    def _along(self, call: Call, seeds: Sequence[Arrays], needs: Sequence[bool]) -> Arrays:
        """Runs the derivative with these seeds: the adjoint if `needs` is not empty."""
        arrays = (*call.arrays[: len(self.inputs)], *chain(*seeds))
        task = self.task_of_order(call.task._replace(needs_gradient=(*needs,)), len(seeds))
        found = launch(call.lib, task, arrays)
        return found[: len(found) - self.diagnostics]


def _sum(_: Backend, first: Array, *others: Array) -> Array:
    return sum(others, first)
