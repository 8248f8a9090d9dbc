"""A JAX primitive for any function that treats the members of a batch separately.

`vmap` only adds a batch axis to it, so a loop or a `cond` inside still sees the whole batch.
The function is traced when the platform is known, and a sharded batch stays sharded.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from .._equation import Array, Output
from .base import result_dtype_name


class Target(NamedTuple):
    on_cpu: bool
    #: Exported code must run without this package.
    exported: bool


class _Operation(NamedTuple):
    function: Callable[..., Sequence[Array]]
    settings: Hashable
    present: tuple[bool, ...]
    outputs: tuple[Output, ...]


def on_members(
    function: Callable[..., Sequence[Array]],
    settings: Hashable,
    matrices: Sequence[Array],
    outputs: Sequence[Output],
) -> list[Array]:
    """`function(target, settings, *matrices)`, which sees one batch shape. Some may be None."""
    operation = _Operation(function, settings, tuple(m is not None for m in matrices), (*outputs,))
    return _compiled([m for m in matrices if m is not None], operation)  # type: ignore[no-any-return]


def broadcast_members(matrices: Sequence[Array]) -> list[Array]:
    # Unlike broadcast_to, an addition also gives them all the same sharding.
    with jax.numpy_rank_promotion("allow"):
        corners = (jnp.zeros_like(m)[..., :1, :1] for m in matrices if m is not None)
        zero = sum(jnp.sum(corner, (-2, -1), keepdims=True) for corner in corners)
        return [m if m is None else m + zero for m in matrices]


def result_types(first: Any, outputs: Sequence[Output]) -> list[Any]:
    """The abstract results for members laid out like those of the abstract array `first`."""
    spec = PartitionSpec(*first.sharding.spec[:-2])
    return [
        first.update(
            shape=first.shape[:-2] + shape,
            dtype=jnp.dtype(result_dtype_name(kind, first.dtype.name)),
            weak_type=False,
            sharding=first.sharding.update(spec=spec),
        )
        for shape, kind in outputs
    ]


def _bind(matrices: Sequence[Array], operation: _Operation) -> Any:
    matrices = broadcast_members(matrices)
    call = partial(_primitive.bind, operation=operation)
    sharding = jax.typeof(matrices[0]).sharding
    spec = PartitionSpec(*sharding.spec[:-2])
    if any(spec):
        # With explicit mesh axes, each device works on its own members.
        names = frozenset(jax.tree.leaves(tuple(spec)))
        call = jax.shard_map(
            call, mesh=sharding.mesh, in_specs=spec, out_specs=spec, axis_names=names
        )
    return call(*matrices)


_compiled = jax.jit(_bind, static_argnums=1)


def _evaluate(*matrices: Array, operation: _Operation) -> Any:
    # The primitive exists only as a lowering, so it is compiled even where jit is turned off.
    with jax.disable_jit(False):
        return _compiled(matrices, operation)


def _batch(matrices: Sequence[Array], axes: Sequence[int | None], operation: _Operation) -> Any:
    pairs = zip(matrices, axes, strict=True)
    moved = [m[None] if axis is None else jnp.moveaxis(m, axis, 0) for m, axis in pairs]
    return _bind(moved, operation), [0] * len(operation.outputs)


def _lower(on_cpu: bool, context: Any, *values: Any, operation: _Operation) -> Any:
    target = Target(on_cpu, context.module_context.lowering_parameters.for_export)

    def traced(*matrices: Array) -> list[Array]:
        if 0 in matrices[0].shape[:-2]:
            return [jnp.zeros(result.shape, result.dtype) for result in context.avals_out]
        given = iter(matrices)
        arguments = [next(given) if present else None for present in operation.present]
        return list(operation.function(target, operation.settings, *arguments))

    return mlir.lower_fun(traced, multiple_results=True)(context, *values)


_primitive = Primitive("riccatix_members")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda first, *_, operation: result_types(first, operation.outputs))
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, partial(_lower, False))
mlir.register_lowering(_primitive, partial(_lower, True), platform="cpu")
