"""The operation that differentiates the poles.

It holds poles and their changes as two real columns: the real and the imaginary parts.
"""

from collections.abc import Iterator

import numpy as np

from .._backends import HOST
from .._backends.dtypes import is_complex
from .._equation import Matrices, Point
from .._numerics.pole_derivative import as_parts
from .._operation import Kernel, Task, operation_named
from .._typing import Arrays, Shapes, present
from ._equation import MATRICES, equation_of, point_in, solved_examples
from .derivative import Derivative


class PoleDerivative(Derivative):
    """The kernel finds first derivatives from the closed loop, and the array code uses the pencil.

    Its tasks have `of_poles` set. Programs that torch.export stored earlier hold such a task of
    `Derivative` itself, with the poles in the place of X.
    """

    kernel = Kernel({"n n": 52, "n m": 30, "m m": 12}, effort=3)

    def has_job(self, task: Task, shapes: Shapes, dtype: str) -> bool:
        is_first = len(self.seeds(task, shapes).in_order) == 1
        return is_first and equation_of(task, shapes).b is not None and not is_complex(dtype)

    def point(self, arrays: Arrays) -> Point:
        return Point(present(self.named_operands(arrays)["poles"]), None, point_in(arrays).error)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, arrays in solved_examples("pole_derivative"):
            with HOST.computing():
                poles = operation_named("poles").array_code(HOST, task, arrays)[0]
            parts = as_parts(HOST, np.sort(present(poles)), "float64")
            task, arrays = task._replace(of_poles=True), (*arrays, parts)
            yield task, (*arrays, *Matrices(a=arrays[2], b=arrays[1], e=arrays[0]))
            needed = tuple(m is not None for m in arrays[:MATRICES])
            yield task._replace(needs_gradient=needed), (*arrays, parts, None)
