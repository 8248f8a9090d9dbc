"""Two ways to give each device of a mesh its own share of a batch, as a primitive is lowered."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jaxlib.mlir import ir

from ..._typing import Array, Shape
from .members import Lowering, Values, broadcast_members


def _has_several_devices(call: Lowering) -> bool:
    """Whether the partitioner is still to split this part of the program."""
    axes = call.context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) != set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 1) > 1


def split_by_members(lower: Callable[[Lowering], Values], lowering: Lowering) -> Values:
    """Marks the custom call that `lower` emits, so that XLA splits it among devices.

    XLA splits only operands that have the whole batch, so on several devices they are expanded.
    """
    from jaxlib.mlir.dialects import sdy

    binding, context, rank = lowering.binding, lowering.context, lowering.rank
    if not (rank and _has_several_devices(lowering)):
        return lower(lowering)
    cores = [*compress(binding.cores, binding.present)]
    batch = context.avals_out[0].shape[:rank]
    whole = [jax.core.ShapedArray(batch + m.shape[rank:], m.dtype) for m in context.avals_in]
    values = lowering.traced(lambda *given: broadcast_members(given, cores))
    results = lower(lowering._replace(context=context.replace(avals_in=whole), operands=values))
    call, sizes = results[0].owner, list(batch)

    def mapping(value: ir.Value) -> ir.Attribute:
        core = value.type.shape[rank:]
        factors = [*range(rank), *range(len(sizes), len(sizes) + len(core))]
        sizes.extend(core)
        return sdy.TensorMappingAttr.get([sdy.DimMappingAttr.get([i]) for i in factors])

    operands, outputs = [*map(mapping, call.operands)], [*map(mapping, call.results)]
    call.attributes["sdy.sharding_rule"] = sdy.OpShardingRuleAttr.get(
        factor_sizes=sizes,
        operand_mappings=operands,
        result_mappings=outputs,
        need_replication_factors=list(range(rank, len(sizes))),
        is_custom=True,
    )
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {"num_batch_dims": ir.StringAttr.get(str(rank))}
    )
    _register_as_splittable(call.attributes["call_target_name"].value)
    return results


_register_as_splittable = cache(jax.ffi.register_ffi_target_as_batch_partitionable)


def lower_on_each_device(function: Callable[..., Sequence[Array]], call: Lowering) -> Values:
    """Lowers `function(operands)` inside a `shard_map`, where it sees one device's shapes.

    This is for calls that hold their shapes as constants, which the partitioner cannot split.
    """

    def on_share(*given: Array) -> list[Array]:
        return list(function(call.binding.spread(given)))

    if not _has_several_devices(call):
        return call.traced(on_share)
    context, mesh, rank = call.context, _mesh_of(call), call.rank
    free_axes = [name for name in mesh.axis_names if name not in mesh.manual_axes]
    split = _split_batch(context.avals_out[0], rank, {name: mesh.shape[name] for name in free_axes})

    def spec_of(shape: Shape) -> PartitionSpec:
        # An axis of length 1 broadcasts, so every device gets it.
        pairs = zip(split, shape, strict=False)
        return PartitionSpec(*((*names,) if names and size > 1 else None for names, size in pairs))

    # As automatic axes, they accept operands whose types name no sharding.
    mesh = mesh.update_axis_types(dict.fromkeys(free_axes, AxisType.Auto))
    mapped = jax.shard_map(
        on_share,
        mesh=mesh,
        in_specs=tuple(spec_of(m.shape) for m in context.avals_in),
        out_specs=[spec_of(m.shape) for m in context.avals_out],
        axis_names=set(free_axes),
        check_vma=False,
    )
    return call.traced(mapped, mesh)


def _mesh_of(call: Lowering) -> AbstractMesh:
    """The mesh of the operands, or else one axis with all the program's devices."""
    axes = call.context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        manual = dict.fromkeys(axes.manual_axes, AxisType.Manual)
        return axes.mesh.abstract_mesh.update_axis_types(manual)
    mesh = call.context.avals_out[0].sharding.mesh
    return mesh if mesh.size == axes.num_devices else AbstractMesh((axes.num_devices,), ("batch",))


def _split_batch(
    result: jax.core.ShapedArray, rank: int, mesh_sizes: dict[str, int]
) -> list[list[str]]:
    """For each batch axis, the mesh axes that split it.

    The result's type tells that for explicit mesh axes. How an automatic one is used is not known
    yet, so it splits the first batch axis that it divides, and XLA moves the data if it must.
    """
    entries = [*result.sharding.spec][:rank]
    split = [[entry] if isinstance(entry, str) else [*(entry or ())] for entry in entries]
    for name, devices in mesh_sizes.items():
        if name in result.sharding.mesh.explicit_axes:
            continue
        for names, length in zip(split, result.shape, strict=False):
            if length % (devices * math.prod(mesh_sizes[other] for other in names)) == 0:
                names.append(name)
                break
    return split
