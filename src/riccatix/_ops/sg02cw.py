"""The residual and the closed loop, in the forms of SG02CW."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._backends import Backend
from .._constants import DISCRETE, GIVES_G, PLUS, TRANSPOSED, UPPER
from .._numerics.given_terms import evaluate_request
from .._operation import Kernel, Task
from .._signatures import Sg02cwSettings
from .._typing import Arrays, Shapes
from ._examples import example
from ._rules import Formula


class Sg02cw(Formula):
    kernel = Kernel({"n n": 18, "n m": 5}, effort=1 / 16, tolerance=1e-12)

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        request: Sg02cwSettings = task.settings
        return (
            DISCRETE * request.discrete
            | GIVES_G * (request.form == "G")
            | PLUS * request.plus
            | UPPER * request.upper
            | TRANSPOSED * request.transposed
        )

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        has_e = self.named_operands(shapes)["e"] is not None
        return super().sizes(task, shapes) | {"terms": 3 if task.settings.discrete and has_e else 2}

    def array_code(self, lib: Backend, task: Task, arrays: Sequence[Any]) -> Arrays:
        return evaluate_request(task.settings, lib, *arrays)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        a, e, g, x, q = (example(seed, 1, 3, 3) for seed in range(5))
        wanted = {"residual": True, "loop": False, "norms": True}
        settings = Sg02cwSettings(
            discrete=True, form="G", plus=False, upper=True, transposed=False, **wanted
        )
        yield Task("sg02cw", settings=settings), (a, e, g, x, None, None, None, q)
