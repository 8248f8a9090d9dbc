"""The public calls in the form that torch.compile needs.

It puts each `_opaque` function into its graph without tracing the Python inside. Only tensors,
numbers and sequences of them can pass in and out of those functions.
"""

from collections.abc import Sequence
from typing import Any

from torch.compiler import allow_in_graph

from .._equation import Equation, Options
from .._result.plant import Plant
from .._result.recursion import Filtered, Horizon
from .._result.solution import Discretized, Residual, Solution
from .._routes import torch_rules  # noqa: F401  (its operator must exist before tracing begins)
from .._typing import Array, Arrays
from .discretize import discretize
from .recursion import kalman, tvlqr
from .residual import residual
from .solve import solve


def compiled_solve(given: Equation, options: Options, lyapunov: bool) -> Solution:
    results, matrices = _opaque_solve(given.discrete, given.matrices, [*options], lyapunov)
    return Solution(*results, Plant(given.with_matrices(matrices), options))  # type: ignore[call-arg]


def compiled_residual(given: Equation, x: Any) -> Residual:
    return Residual(*_opaque_residual(given.discrete, given.matrices, x))


def compiled_discretize(values: Sequence[Any]) -> Discretized:
    return Discretized(*_opaque_discretize(values))


def compiled_tvlqr(values: Sequence[Any], steps: int, workers: int | None) -> Horizon:
    return Horizon(*_opaque_recursion(False, values, steps, workers))


def compiled_kalman(values: Sequence[Any], history: bool, workers: int | None) -> Filtered:
    return Filtered(*_opaque_recursion(True, values, history, workers))


@allow_in_graph
def _opaque_recursion(is_filter: bool, values: Sequence[Any], mode: int, workers: Any) -> Arrays:
    return [*vars((kalman if is_filter else tvlqr)(values, mode, False, workers, False)).values()]


@allow_in_graph
def _opaque_discretize(values: Sequence[Any]) -> Arrays:
    return [*vars(discretize(*values)).values()]


@allow_in_graph
def _opaque_solve(
    discrete: bool, values: Sequence[Any], options: Sequence[Any], lyapunov: bool
) -> tuple[list[Array], Arrays]:
    found = solve(Equation(discrete, *values), Options(*options), throw=False, lyapunov=lyapunov)
    return [*found._outcome], [*found._plant.equation.matrices]


@allow_in_graph
def _opaque_residual(discrete: bool, values: Sequence[Any], x: Any) -> list[Array]:
    found = residual(Equation(discrete, *values), x)
    return [found.matrix, found.closed_loop, found.relative, found.norms]
