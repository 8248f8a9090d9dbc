"""The public calls in the form that torch.compile needs.

It puts each `_opaque` function into its graph without tracing the Python inside. Only tensors,
numbers, strings and sequences of them can pass in and out of those functions.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch.compiler import allow_in_graph

from .._equation import Equation, Options
from .._operation import Task
from .._result.base import Result
from .._result.plant import Plant
from .._result.pytrees import RESULT_CLASSES
from .._result.solution import Solution
from .._routes import torch_rules  # noqa: F401  (its operator must exist before tracing begins)
from .._typing import Array, ArrayLike, Arrays
from .call import Kind, call
from .solve import solve


def compiled_solve(given: Equation, options: Options, lyapunov: bool) -> Solution:
    results, matrices = _opaque_solve(given.discrete, given.matrices, [*options], lyapunov)
    return Solution(*results, Plant(given.with_matrices(matrices), options))  # type: ignore[call-arg]


def compiled_call(kind: type[Kind], task: Task, given: Mapping[str, ArrayLike | None]) -> Kind:
    plain_task = [task.name, task.discrete, [*task.options], [*task.settings]]
    return kind(*_opaque_call(kind.__name__, plain_task, [*given], [*given.values()]))


@allow_in_graph
def _opaque_solve(
    discrete: bool, values: Sequence[Any], options: Sequence[Any], lyapunov: bool
) -> tuple[list[Array], Arrays]:
    found = solve(Equation(discrete, *values), Options(*options), throw=False, lyapunov=lyapunov)
    return [*found._outcome], [*found._plant.equation.matrices]


@allow_in_graph
def _opaque_call(
    kind: str, plain_task: Sequence[Any], names: Sequence[str], values: Arrays
) -> Arrays:
    name, discrete, options, settings = plain_task
    task = Task(name, discrete, Options(*options), settings=settings)
    found: Result = call(RESULT_CLASSES[kind], task, False, dict(zip(names, values, strict=True)))
    return [*vars(found).values()]
