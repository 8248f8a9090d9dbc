"""Which route a problem takes."""

from __future__ import annotations

from functools import partial
from importlib import import_module

from .._backends import HOST, Backend
from .._backends.base import LazyBackend
from .._equation import Array, Equation, Options, Outcome, Shape, common_batch, outcome_layout
from .._kernel import UNKNOWN
from . import eager

_DIFFERENTIABLE_ROUTES = {"JAX": "jax", "PyTorch": "torch"}


def solve(
    lib: Backend, dtype: str, batch: Shape, equation: Equation, options: Options
) -> tuple[Outcome, int]:
    """The outcome, and summary bits that tell what about it is worth a look."""
    if equation.states == 0 or 0 in batch:
        return Outcome(*lib.allocate(outcome_layout(equation), batch, dtype, zeroed=True)), 0
    if lib is HOST:
        return eager.solve(lib, dtype, batch, equation, options)
    if isinstance(lib, LazyBackend):
        # The scheduler's own threads fill the cores, and it has its own progress bars.
        options = options._replace(workers=options.workers or 1, progress=False)
        on_block = partial(_solve_block, equation.discrete, options)
        found = Outcome(*lib.map_blocks(on_block, equation.matrices, outcome_layout(equation)))
    elif lib.records_derivatives:
        route = import_module(f"{__name__}.{_DIFFERENTIABLE_ROUTES[lib.name]}")
        found = route.solve(lib, dtype, batch, equation, options)
    else:
        with lib.computing():
            found, _ = eager.solve(lib, dtype, batch, equation, options)
    return found, UNKNOWN


def _solve_block(discrete: bool, options: Options, lib: Backend, *matrices: Array) -> Outcome:
    batch = common_batch(m.shape for m in matrices if m is not None)
    return solve(lib, lib.dtype_name(matrices[0]), batch, Equation(discrete, *matrices), options)[0]
