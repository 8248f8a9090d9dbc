"""The operation that evaluates an equation's residual at a given X."""

from collections.abc import Iterator

from .._backends import Backend
from .._numerics.residual import residual_at
from .._operation import RESIDUAL_MATRICES, Kernel, Task, operation_named
from .._typing import Arrays, Shapes
from ._equation import OfEquation, equation_of, point_in
from ._rules import Formula


class Residual(Formula, OfEquation):
    peak_matrices = RESIDUAL_MATRICES
    kernel = Kernel({"n n": 12, "n m": 5, "m m": 4}, effort=1 / 8, tolerance=1e-12)

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        has_e = equation_of(task, shapes).e is not None
        return super().sizes(task, shapes) | {"terms": 3 if task.discrete and has_e else 2}

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return residual_at(lib, equation_of(task, arrays), point_in(arrays).x)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, arrays in operation_named("solve").examples():
            yield task._replace(name="residual"), (*arrays, equation_of(task, arrays).q)
