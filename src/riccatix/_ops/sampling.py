"""The sampling of a continuous plant, with its cost and its noise."""

from collections.abc import Iterator, Sequence

from .._backends import Backend
from .._equation import Output
from .._numerics.sampling import sample
from .._operation import Task, arguments, operation_named
from .._typing import Arrays, Shapes
from ._equation import example
from ._rules import Formula


class Sampling(Formula):
    inputs = arguments("a(n,n) b(n,m) q(n,n) r(m,m) noise(n,n) s(n,m) dt()")
    outputs = inputs[:-1]
    widens = True

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        a, b, q, _, noise = shapes[:5]
        pairs = zip(super().results(task, shapes), (a, b, q, b and q, noise, b and q), strict=True)
        return [output if is_given else None for output, is_given in pairs]

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return sample(lib, *arrays)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        _, (a, b, q, r, _, s, _) = next(iter(operation_named("solve").examples()))
        yield Task("sampling"), (a, b, q, r, q, s, 9 * abs(example(0, 0, 1, 1)[:, 0, 0]))
