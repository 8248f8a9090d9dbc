"""The entry points as torch.compile sees them: calls that it records without reading them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from .._equation import Array, Outcome
from .._input.options import read_task
from .._routes import torch_rules  # noqa: F401  (its operator must exist before tracing begins)
from .afterwards import find_poles, find_residual
from .plant import Plant
from .solution import Solution
from .solving import solve_task

opaque_poles = torch.compiler.allow_in_graph(find_poles)
opaque_residual = torch.compiler.allow_in_graph(find_residual)


@torch.compiler.allow_in_graph
def _opaque_solve(values: Sequence[Any], settings: Sequence[Any], linear: bool) -> list[Array]:
    solution = solve_task(read_task(*settings), values, False, linear)
    results = [getattr(solution, name) for name in Outcome._fields]
    return [*results, *solution._plant.matrices()]


def compiled_solution(values: Sequence[Any], settings: Sequence[Any], linear: bool) -> Solution:
    x, gain, status, residual, error, used_qz, a, b, q, r, e, s, g = _opaque_solve(
        values, settings, linear
    )
    plant = Plant(settings[0], a, b, e, g, None, q, r, s, None, bool(settings[1]), False)
    return Solution(x, gain, status, residual, error, used_qz, plant)
