"""What is computed from a given X: its residual and its poles."""

from __future__ import annotations

from functools import partial

from .._backends import Backend
from .._equation import Array, Equation, Output
from .._numerics.matrix import expand, hermitian_part
from .._numerics.poles import closed_loop_poles
from .._numerics.residual import closed_loop, gain, measure, reported_terms
from .chunks import map_members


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
