"""Which route a problem takes."""

from __future__ import annotations

from functools import partial
from importlib import import_module

import numpy as np

from .._backends import HOST, Backend
from .._backends.base import LazyBackend
from .._equation import Array, Equation, Options, Outcome, Output, Shape, outcome_layout
from .._numerics.matrix import expand, hermitian_part
from .._numerics.poles import closed_loop_poles
from .._numerics.residual import closed_loop, gain, measure, reported_terms
from . import eager
from .chunks import map_members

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
    return found, eager.UNKNOWN


def _solve_block(discrete: bool, options: Options, lib: Backend, *matrices: Array) -> Outcome:
    batch = np.broadcast_shapes(*(m.shape[:-2] for m in matrices if m is not None))
    return solve(lib, lib.dtype_name(matrices[0]), batch, Equation(discrete, *matrices), options)[0]


def find_residual(lib: Backend, equation: Equation, x: Array) -> list[Array]:
    """The fields of a `Residual`."""
    n = equation.states
    terms = len(reported_terms(equation, (None,) * (1 + equation.discrete), None))
    outputs = Output((n, n)), Output((n, n)), Output((), "real"), Output((terms,), "real")
    return map_members(lib, partial(_residual, equation.discrete), (x, *equation.matrices), outputs)


def _residual(discrete: bool, lib: Backend, x: Array, *matrices: Array) -> tuple[Array, ...]:
    equation, x = expand(lib, Equation(discrete, *matrices)), hermitian_part(lib, x)
    k = gain(lib, equation, x)
    matrix, relative, norms = measure(lib, equation, x, k)
    return matrix, closed_loop(equation, k), relative, norms


def find_poles(lib: Backend, plant: Equation, x: Array, k: Array) -> Array:
    matrices = x, (k if k is not None and k.shape[-2] else None), *plant.matrices
    outputs = [Output((plant.states,), "complex")]
    return map_members(lib, partial(_poles, plant.discrete), matrices, outputs)[0]


def _poles(discrete: bool, lib: Backend, x: Array, k: Array, *matrices: Array) -> tuple[Array]:
    return (closed_loop_poles(lib, Equation(discrete, *matrices), x, k),)
