"""The Kalman filter of `kalman`, and its derivatives."""

import math
from collections.abc import Iterator, Sequence

from .._constants import FORECASTS, SINGULAR, SMOOTHS
from .._numerics.smoother import filter_and_smooth
from .._numerics.smoother_adjoint import undo_filter_and_smoother
from .._operation import Kernel, Task
from .._signatures import Estimates, FilterSettings, Model
from .._typing import Arrays, Shapes, present
from ._examples import EXAMPLE_STEPS, example, example_weight
from ._recursion import Recursion, RecursionDerivative

SMOOTHED = ("smoothed_mean", "smoothed_cov")


class Filter(Recursion):
    derivative = "filter_derivative"
    operand_record, result_record = Model, Estimates
    sweep, undo = staticmethod(filter_and_smooth), staticmethod(undo_filter_and_smoother)
    refusal = SINGULAR
    skips_absent = True
    kernel = Kernel(
        {"n n": 14, "n p": 13, "p p": 8},
        effort=0.06,
        tolerance=1e-12,
        vectors=160,
        tape={"n n": 3},
        tape_vectors=14,
    )

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        steps = present(self.named_operands(shapes)["y"])[-2]
        kept = steps if task.settings.history else 1
        return super().sizes(task, shapes) | {"steps": steps, "kept": kept}

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        return self.sizes(task, shapes)["steps"] if task.settings.smooth else 0

    def own_flags(self, task: Task) -> int:
        return int(FORECASTS * task.settings.history | SMOOTHS * task.settings.smooth)

    def narrowed(self, task: Task, is_used: Sequence[bool | None]) -> Task:
        reads = Estimates._make(is_used[: len(Estimates._fields)])
        settings = task.settings._replace(
            returns_cov=bool(reads.cov),
            returns_next=bool(reads.next_mean or reads.next_cov),
            returns_forecasts=bool(reads.step_loglik or reads.forecast or reads.forecast_var),
        )
        return task._replace(settings=settings)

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
            settings = FilterSettings(
                history, returns_next=True, returns_forecasts=history, smooth=history
            )
            yield Task("filter", settings=settings), model


class FilterDerivative(RecursionDerivative):
    of = "filter"
    kernel = Kernel(
        {"n n": 17, "n p": 22, "p p": 11},
        effort=0.16,
        tolerance=1e-11,
        vectors=152,
        tape={"n n": 1, "n p": 1, "p p": 1},
    )

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        """Reverse mode of the smoothed results is only array code."""
        outer = dict(zip(Estimates._fields, self.seeds(task, shapes).cotangents, strict=False))
        if any(outer.get(name) is not None for name in SMOOTHED):
            return None
        return super().flags(task, shapes, dtype)

    def narrowed(self, task: Task, is_used: Sequence[bool | None]) -> Task:
        """A tangent has no status, so nothing but the smoothed results depends on the smoother."""
        if task.is_adjoint:
            return task
        task, reads = super().narrowed(task, is_used), Estimates._make(is_used)
        smooth = bool(reads.smoothed_mean or reads.smoothed_cov)
        return task._replace(settings=task.settings._replace(smooth=smooth))

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, arrays in super().examples():
            pairs = zip(Estimates._fields, self.seeds(task, arrays).cotangents, strict=True)
            outer = [None if name in SMOOTHED else m for name, m in pairs]
            yield task, (*arrays[: len(self.inputs)], *outer)
