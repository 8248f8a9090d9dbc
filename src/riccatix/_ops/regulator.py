"""The finite-horizon regulator of `tvlqr`, and its derivatives."""

from collections.abc import Iterator, Sequence

from .._constants import NO_SOLUTION
from .._numerics.regulator import regulate, undo_regulator
from .._operation import Kernel, Task
from .._signatures import Plan, Problem, RegulatorSettings
from .._typing import Arrays, Shapes
from ._examples import EXAMPLE_STEPS, example, example_weight
from ._recursion import Recursion, RecursionDerivative


class Regulator(Recursion):
    derivative = "regulator_derivative"
    operand_record, result_record = Problem, Plan
    sweep, undo = staticmethod(regulate), staticmethod(undo_regulator)
    refusal = NO_SOLUTION
    kernel = Kernel(
        {"n n": 9, "n m": 11, "m m": 8}, effort=0.06, tolerance=1e-12, vectors=72, tape={"n m": 1}
    )

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        steps = task.settings.steps
        return super().sizes(task, shapes) | {"steps": steps, "times": steps + 1}

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        return 0 if self.named_operands(shapes)["start"] is None else task.settings.steps

    def narrowed(self, task: Task, is_used: Sequence[bool | None]) -> Task:
        """Storing results takes most of the time where many members share a matrix sweep."""
        reads = self.named_results(is_used)
        settings = task.settings._replace(
            returns_cost=bool(reads["x"] or reads["x_linear"]),
            returns_gains=bool(reads["gain"] or reads["offset"]),
            returns_states=bool(reads["states"]),
        )
        return task._replace(settings=settings)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        n, m, steps = 3, 2, EXAMPLE_STEPS
        problem = Problem(
            a=example(0, 1, steps, n, n),
            b=example(1, 1, 1, n, m),
            q=example_weight(3, steps, n, n),
            r=example_weight(4, 1, m, m),
            r_linear=example(6, 0, steps, m),
            final=example_weight(5, n, n),
            q_linear=example(7, 0, 1, n),
            final_linear=example(8, 0, n),
            s=example(2, 0, steps, n, m),
            drift=example(9, 0, steps, n),
            start=example(10, 0, n),
        )
        yield Task("regulator", settings=RegulatorSettings(steps)), problem


class RegulatorDerivative(RecursionDerivative):
    of = "regulator"
    kernel = Kernel(
        {"n n": 17, "n m": 19, "m m": 11},
        effort=0.16,
        tolerance=1e-11,
        vectors=136,
        tape={"n n": 1, "n m": 1, "m m": 1},
    )
