"""JAX, eager or traced."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._equation import Array, Output, Shape
from . import jax_linalg
from .base import Backend, State, exponent_mask, result_dtype_name
from .jax_members import broadcast_members
from .numpy import HOST


class JaxBackend(Backend):
    name = "JAX"
    records_derivatives = True

    inverse = staticmethod(jax_linalg.inverse)
    log_abs_det = staticmethod(jax_linalg.log_abs_det)
    eigenvalues = staticmethod(jax_linalg.eigenvalues)

    @property
    def on_cpu(self) -> bool:  # type: ignore[override]
        return bool(jax.default_backend() == "cpu")

    @property
    def widest_float(self) -> str:  # type: ignore[override]
        return str(jax.dtypes.canonicalize_dtype(np.float64).name)

    @contextmanager
    def computing(self) -> Iterator[None]:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield

    def is_concrete(self, array: Array) -> bool:
        return not isinstance(array, jax.core.Tracer)

    def dtype_name(self, array: Array) -> str:
        return str(array.dtype.name)

    def convert(self, array: Array, dtype: str) -> Array:
        if isinstance(array, np.ndarray):
            return super().convert(array, dtype)
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    def keep(self, matrix: Array, batch: Shape) -> Array:
        # Then the members of a Solution can be selected with jax.tree.map.
        return (
            matrix if matrix.shape[:-2] == batch else super().broadcast_members([matrix], batch)[0]
        )

    def on_whole_batch(
        self, function: partial[Sequence[Array]], matrices: Sequence[Array], batch: Shape
    ) -> list[Array]:
        return list(_compiled(function.func, function.args, matrices))

    def power_of_two(self, positive: Array) -> Array:
        integer, mask = exponent_mask(positive.dtype.name)
        bits = lax.bitcast_convert_type(lax.stop_gradient(positive), integer)
        return lax.bitcast_convert_type(bits & mask, positive.dtype)

    def take_members(self, matrix: Array, batch: Shape, members: Array) -> Array:
        # Only messages need this, and the host can index whatever the sharding.
        return HOST.take_members(self.to_host(matrix), batch, self.to_host(members))

    def iterate(
        self,
        step: Callable[[Any, State], tuple[State, Array]],
        fixed: Any,
        state: State,
        cap: int,
        done: Array = None,
    ) -> State:
        """Shapes cannot shrink here, so a member that is done just keeps its state."""

        def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            count, state, done = loop

            def update(old: Array, new: Array) -> Array:
                return jnp.where(done[(..., *(None,) * (old.ndim - done.ndim))], old, new)

            new_state, new_done = step(fixed, state)
            return count + 1, jax.tree.map(update, state, new_state), done | new_done

        if done is None:
            done = jnp.zeros_like(jax.tree.leaves(state)[-1], dtype=bool)
        start = 0, state, done
        state = lax.while_loop(lambda loop: (loop[0] < cap) & ~loop[2].all(), advance, start)[1]
        return state

    def on_host(
        self,
        function: Callable[..., Sequence[Array]],
        matrices: Sequence[Array],
        outputs: Sequence[Output],
    ) -> list[Array]:
        """Everything crosses as 32-bit words: the callback's thread may not have x64 on."""
        batch, dtype = matrices[0].shape[:-2], matrices[0].dtype.name
        dtypes = [m if m is None else m.dtype for m in matrices]
        kinds = [np.dtype(result_dtype_name(kind, dtype)) for _, kind in outputs]
        carriers = [kind if kind.itemsize < 4 else np.dtype("uint32") for kind in kinds]

        def callback(*words: Array) -> list[Array]:
            pairs = zip(words, dtypes, strict=True)
            results = function(
                *(w if w is None else np.asarray(w).view(d)[..., 0] for w, d in pairs)
            )
            triples = zip(results, kinds, carriers, strict=True)
            return [np.asarray(r, kind)[..., None].view(carrier) for r, kind, carrier in triples]

        shapes = [
            jax.ShapeDtypeStruct(
                (*batch, *output.shape, kind.itemsize // carrier.itemsize), carrier
            )
            for output, kind, carrier in zip(outputs, kinds, carriers, strict=True)
        ]
        words = [
            m if m is None else lax.stop_gradient(m)[..., None].view("uint32") for m in matrices
        ]
        results = jax.pure_callback(callback, shapes, *words, vmap_method="broadcast_all")
        # Selecting by the input hands its sharding on to the results.
        never = jnp.isnan(matrices[0][..., 0, 0]) & lax.optimization_barrier(jnp.zeros((), bool))
        return [
            jnp.where(never[(..., *(None,) * len(output.shape))], kind.type(), r.view(kind)[..., 0])
            for r, kind, output in zip(results, kinds, outputs, strict=True)
        ]


JAX = JaxBackend(jnp)


def backend_of(array: Array) -> JaxBackend:
    return JAX


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], settings: Any, matrices: Sequence[Array]) -> Any:
    with JAX.computing():
        return function(*settings, JAX, *broadcast_members(matrices))


def register_dataclass(kind: type, arrays: Sequence[str], static: Sequence[str]) -> None:
    jax.tree_util.register_dataclass(kind, data_fields=arrays, meta_fields=static)
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"riccatix.{kind.__name__}",
        serialize_auxdata=lambda values: json.dumps(values).encode(),
        deserialize_auxdata=lambda text: tuple(json.loads(text)),
    )
