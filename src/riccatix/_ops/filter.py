"""The Kalman filter of `kalman`, and its derivatives."""

import math
from collections.abc import Iterator, Sequence

from .._constants import SINGULAR
from .._numerics.filter import run_filter, undo_filter
from .._operation import Kernel, Task
from .._signatures import Estimates, FilterSettings, Model
from .._typing import Arrays, Shapes, present
from ._examples import EXAMPLE_STEPS, example, example_weight
from ._recursion import Recursion, RecursionDerivative


class Filter(Recursion):
    derivative = "filter_derivative"
    operand_record, result_record = Model, Estimates
    sweep, undo = staticmethod(run_filter), staticmethod(undo_filter)
    refusal = SINGULAR
    kernel = Kernel({"n n": 9, "n p": 11, "p p": 8}, effort=0.06, tolerance=1e-12, vectors=72)

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        steps = present(self.named_operands(shapes)["y"])[-2]
        kept = steps if task.settings.history else 1
        return super().sizes(task, shapes) | {"steps": steps, "kept": kept}

    def narrowed(self, task: Task, is_used: Sequence[bool | None]) -> Task:
        returns_cov = bool(self.named_results(is_used)["cov"])
        return task._replace(settings=task.settings._replace(returns_cov=returns_cov))

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        n, p, steps = 3, 2, EXAMPLE_STEPS
        model = Model(
            a=example(0, 1, steps, n, n),
            c=example(1, 1, 1, p, n),
            q=example_weight(3, steps, n, n),
            r=example_weight(4, 1, p, p),
            y=example(6, 0, steps, p),
            cov=example_weight(5, n, n),
            drift=example(7, 0, 1, n),
            mean=example(8, 0, n),
        )
        model.y[:, 1, 0] = math.nan
        for history in (False, True):
            yield Task("filter", settings=FilterSettings(history)), model


class FilterDerivative(RecursionDerivative):
    of = "filter"
    kernel = Kernel(
        {"n n": 17, "n p": 19, "p p": 11},
        effort=0.16,
        tolerance=1e-11,
        vectors=136,
        tape={"n n": 1, "n p": 1, "p p": 1},
    )
