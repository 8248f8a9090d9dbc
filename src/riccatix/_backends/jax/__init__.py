"""The backend for JAX arrays, eager or traced."""

import json
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad

from ..._equation import MATRIX_CORES, common_batch
from ..._operation import shapes_of
from ..._typing import Array, Arrays, Shape
from ..base import Backend
from ..dtypes import exponent_mask
from ..loop import State
from ..numpy import HOST
from . import callback, linalg
from .members import broadcast_members


class JaxBackend(Backend):
    name = "JAX"
    records_derivatives = True
    shrinks_loops = False

    inverse = staticmethod(linalg.inverse)
    log_abs_det = staticmethod(linalg.log_abs_det)
    eigenvalues = staticmethod(linalg.eigenvalues)
    eigenpairs = staticmethod(linalg.eigenpairs)
    on_host = staticmethod(callback.on_host)
    constant = staticmethod(lax.stop_gradient)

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

    def has_signature(self, array: Array) -> bool:
        return self.is_concrete(array)

    def signature(self, array: Array) -> Hashable:
        return self, array.dtype, array.shape, array.weak_type, jax.config.jax_enable_x64

    def is_flattened_late(self, array: Array) -> bool:
        # Forward mode flattens a function's result again after its trace has ended.
        return isinstance(array, ad.JVPTracer)

    def is_writable(self, array: Array) -> bool:
        return False

    def blanked(self, result: Array) -> Array:
        # Under jax_debug_nans any NaN is an error, so the result keeps its values.
        return result if jax.config.jax_debug_nans else super().blanked(result)

    def from_nested(self, items: Sequence[Any]) -> Array:
        return jnp.asarray(items)

    def memory_limit(self) -> float:
        return HOST.memory_limit() if self.on_cpu else math.inf

    def dtype_name(self, array: Array) -> str:
        return HOST.dtype_name(array)

    def convert(self, array: Array, dtype: str) -> Array:
        if isinstance(array, np.ndarray):
            return super().convert(array, dtype)
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)

    def to_host(self, array: Array) -> Array:
        return np.asarray(array)

    def keep(self, matrices: Arrays) -> tuple[list[Any], bool]:
        # JAX arrays are immutable, but the caller may donate their buffers to a later call.
        return list(_copies(matrices)), False

    def broadcast_members(
        self, arrays: Arrays, batch: Shape, cores: Iterable[int] = MATRIX_CORES
    ) -> list[Any]:
        if common_batch(shapes_of(arrays), cores) == batch:
            return broadcast_members(arrays, cores)
        return super().broadcast_members(arrays, batch, cores)

    def at_full_precision(self, function: Callable[..., Array], *arrays: Array) -> Array:
        return _compiled(function, *arrays)

    def jvp(self, function: Callable[..., Any], at: Arrays, changes: Arrays, _: Arrays) -> Any:
        """The Jacobian-vector product. An argument or a change may be None."""
        moving = {i: change for i, change in enumerate(changes) if change is not None}

        def of_moved(moved: dict[int, Array]) -> Any:
            return function(*(moved.get(i, m) for i, m in enumerate(at)))

        with self.computing():
            return jax.jvp(of_moved, ({i: at[i] for i in moving},), (moving,))[1]

    def power_of_two(self, positive: Array) -> Array:
        integer, mask = exponent_mask(positive.dtype.name)
        bits = lax.bitcast_convert_type(lax.stop_gradient(positive), integer)
        return lax.bitcast_convert_type(bits & mask, positive.dtype)

    def member_on_host(self, matrix: Array, batch: Shape, member: int) -> Array:
        # Move the array to NumPy first, where indexing works whatever the sharding was.
        return HOST.member_on_host(self.to_host(matrix), batch, member)

    def merged_members(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """A traced program's shapes cannot depend on its entries."""
        return arrays

    def iterate(
        self,
        step: Callable[[Any, State], tuple[State, Array]],
        fixed: Any,
        state: State,
        cap: int,
        done: Array | None = None,
    ) -> State:
        """A while loop. Its shapes are fixed, so a finished member stays in it, with its state."""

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

    def scan(
        self,
        step: Callable[[State, Any, Any], tuple[State, Any]],
        state: State,
        series: Any,
        length: int,
        reverse: bool = False,
    ) -> tuple[State, Any]:
        def advance(state: State, time: Array) -> tuple[State, Any]:
            # An index beyond the end is clamped, which reads a constant at every time.
            read = partial(lax.dynamic_index_in_dim, index=time, keepdims=False)
            return step(state, jax.tree.map(lambda m: read(m, axis=m.ndim - 3), series), time)

        state, found = lax.scan(advance, state, jnp.arange(length, dtype="int32"), reverse=reverse)
        # XLA's simplifier fails on a product of two such series if it sees their axes being moved.
        in_order = jax.tree.map(lambda m: lax.optimization_barrier(jnp.moveaxis(m, 0, -3)), found)
        return state, in_order


JAX = JaxBackend(jnp)


def backend_of(array: Array) -> JaxBackend:
    return JAX


@partial(jax.jit, static_argnums=0)
def _compiled(function: Callable[..., Any], *arrays: Array) -> Any:
    with JAX.computing():
        return function(JAX, *arrays)


@jax.jit
def _copies(matrices: Arrays) -> Any:
    return jax.tree.map(jnp.copy, matrices)


def register_pytree(
    kind: type,
    name: str,
    arrays: Sequence[str],
    static: Sequence[str],
    as_dict: Callable[[Any], Mapping[str, Any]],
    from_keywords: Callable[..., Any],
) -> None:
    """Registers a class as a pytree that `jax.export` can serialize.

    `arrays` names the fields that are leaves, and `static` the others.
    """
    keys = [jax.tree_util.GetAttrKey(name) for name in arrays]

    def flatten(value: Any) -> tuple[list[Any], tuple[Any, ...]]:
        entries = as_dict(value)
        return [entries[name] for name in arrays], tuple(entries[name] for name in static)

    def flatten_with_keys(value: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, settings = flatten(value)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: Sequence[Any], children: Sequence[Any]) -> Any:
        return from_keywords(**dict(zip((*arrays, *static), (*children, *settings), strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"riccatix.{name}",
        serialize_auxdata=lambda values: json.dumps(values).encode(),
        deserialize_auxdata=lambda text: tuple(json.loads(text)),
    )
