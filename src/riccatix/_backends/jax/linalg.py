"""Inverses and eigenvalues for JAX that cannot hang.

On a CPU, JAX 0.10 and 0.11 can deadlock when two batched LAPACK calls run side by side. So on a
CPU, small matrices are inverted by array code, and large ones go to LAPACK one by one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._equation import Output
from ..._typing import Array
from .members import Lowering, on_members

MAX_ELIMINATED_ORDER = 32


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return on_members(_factorize, "inverse", [matrix], [Output(matrix.shape[-2:])])[0]


@inverse.defjvp
def _inverse_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = inverse(*primals)
    with jax.default_matmul_precision("highest"):
        return found, -found @ tangents[0] @ found


def log_abs_det(matrix: Array) -> Array:
    return on_members(_factorize, "determinant", [matrix], [Output((), "real")])[0]


def eigenvalues(matrix: Array) -> Array:
    return on_members(_by_lapack, "eigvals", [matrix], [Output(matrix.shape[-1:], "complex")])[0]


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    outputs = Output(matrix.shape[-1:], "complex"), Output(matrix.shape[-2:], "complex")
    values, vectors = on_members(_by_lapack, "eig", [matrix], outputs)
    return values, vectors


def _by_lapack(call: Lowering, function: str, matrix: Array) -> Any:
    """Calls eig or eigvals on the matrix scaled to about 1.

    SciPy 1.17's geev gives wrong eigenvalues if it has to scale the matrix itself.
    """
    largest = jnp.max(jnp.abs(matrix), axis=(-2, -1), keepdims=True)
    unit = jnp.ldexp(jnp.ones_like(largest), jnp.frexp(largest)[1] - 1).astype(matrix.dtype)
    values, *vectors = jax.tree.leaves(getattr(jnp.linalg, function)(matrix / unit))
    return values * unit[..., 0].astype(values.dtype), *vectors


def _factorize(call: Lowering, wanted: str, matrix: Array) -> tuple[Array]:
    if call.on_cpu and matrix.shape[-1] <= MAX_ELIMINATED_ORDER:
        return (_gauss_jordan(matrix)[wanted == "determinant"],)
    by_lapack: Callable[[Array], Array] = jnp.linalg.inv if wanted == "inverse" else _log_abs_det
    if not call.on_cpu:
        return (by_lapack(matrix),)
    found = lax.map(by_lapack, matrix.reshape(-1, *matrix.shape[-2:]))
    return (found.reshape(matrix.shape[:-2] + found.shape[1:]),)


def _log_abs_det(matrix: Array) -> Array:
    return jnp.linalg.slogdet(matrix)[1]


@jax.numpy_rank_promotion("allow")
def _gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    """Returns the inverse and log |det|. Pivot rows are not swapped until the end."""
    n = matrix.shape[-1]
    positions = jnp.arange(n, dtype="int32")

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, row_of_step, step_of_row, log_det = state
        column = lax.dynamic_index_in_dim(matrix, k, -1, keepdims=False)
        sizes = jnp.where(step_of_row < 0, jnp.abs(column), -1)
        chosen = jnp.argmax(sizes, axis=-1, keepdims=True).astype("int32")
        pivot = jnp.take_along_axis(column, chosen, -1)
        row = jnp.take_along_axis(matrix, chosen[..., None], -2)
        row = jnp.where(positions == k, 1, row) / pivot[..., None]
        others = jnp.where(positions == k, 0, matrix) - column[..., None] * row
        return (
            jnp.where((positions == chosen)[..., None], row, others),
            jnp.where(positions == k, chosen, row_of_step),
            jnp.where(positions == chosen, k, step_of_row),
            log_det + jnp.log(jnp.abs(pivot[..., 0])),
        )

    unused = jnp.full_like(matrix[..., 0], -1, dtype="int32")
    start = matrix, unused, unused, jnp.zeros_like(jnp.abs(matrix[..., 0, 0]))
    matrix, rows, columns, log_det = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start)
    matrix = jnp.take_along_axis(matrix, rows[..., None], -2)
    return jnp.take_along_axis(matrix, columns[..., None, :], -1), log_det
