"""The residual and the closed loop, in the forms of SG02CW. A task's `extras` are a `Request`."""

from collections.abc import Iterator, Sequence
from typing import Any

from .._backends import Backend
from .._equation import Output
from .._numerics.given_terms import Request, evaluate_request
from .._operation import Task, arguments
from .._typing import Arrays, Shapes
from ._equation import example
from ._rules import Formula


class Sg02cw(Formula):
    inputs = arguments("a(n,n) e(n,n) g(n,m) x(n,n) f(n,m) k(m,n) xe(n,n) q(n,n)")
    outputs = arguments("r(n,n) c(n,n) norms(terms):real")

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        return super().sizes(task, shapes) | {"terms": 3 if task.extras[0] and shapes[1] else 2}

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        pairs = zip(super().results(task, shapes), Request(*task.extras).asked, strict=True)
        return [output if is_asked else None for output, is_asked in pairs]

    def array_code(self, lib: Backend, task: Task, arrays: Sequence[Any]) -> Arrays:
        return evaluate_request(Request(*task.extras), lib, *arrays)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        a, e, g, x, q = (example(seed, 1, 3, 3) for seed in range(5))
        request = Request(True, "G", False, True, False, True, False, True)
        yield Task("sg02cw", extras=request), (a, e, g, x, None, None, None, q)
