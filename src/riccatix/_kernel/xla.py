"""The CPU kernel inside a JAX computation."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._backends import HOST
from .._backends.jax import JAX
from .._backends.jax_members import result_types
from .._equation import Array, Output
from . import cpu

_TARGET = "riccatix_kernel"
# The versions of XLA's C interface whose structs xla.cpp is known to mirror.
KNOWN_MINOR_VERSIONS = range(3, 6)


def call(flags: int, workers: int, operands: Sequence[Array], outputs: Sequence[Output]) -> Any:
    """The kernel's results, by a custom call where that is safe and else by a callback."""
    if not _register():
        return JAX.on_host(partial(_on_host, flags, workers, outputs), operands, outputs)
    present = sum(1 << position for position, m in enumerate(operands) if m is not None)
    settings = flags | present << 8 | workers << 16
    given = [m for m in operands if m is not None]
    return _primitive.bind(*given, settings=settings, outputs=tuple(outputs))


def _on_host(flags: int, workers: int, outputs: Sequence[Output], *operands: Array) -> list[Array]:
    results = HOST.allocate(outputs, operands[0].shape[:-2], operands[0].dtype.name)
    cpu.run(flags, workers, operands, results)
    return results


@cache
def _register() -> bool:
    """A handler for the wrong version would break JAX's whole CPU backend, so look first."""
    header = Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
    text = header.read_text(encoding="utf-8") if header.is_file() else ""
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", text))
    minor = int(version.get("MINOR", -1))
    if version.get("MAJOR") != "0" or minor not in KNOWN_MINOR_VERSIONS:
        return False
    jax.ffi.register_ffi_target(_TARGET, cpu.native.xla_capsule(minor), platform="cpu")
    return True


def _lower(context: Any, *values: Any, settings: int, outputs: Sequence[Output]) -> Any:
    rule = _sharding_rule(context.avals_in, context.avals_out)
    lowering = jax.ffi.ffi_lowering(_TARGET, extra_attributes={"sdy.sharding_rule": rule})
    return lowering(context, *values, settings=settings)


def _sharding_rule(operands: Sequence[Any], results: Sequence[Any]) -> Any:
    """Tells the partitioner that the batch axes may be split, and no others."""
    from jaxlib.mlir.dialects import sdy

    rank = operands[0].ndim - 2
    sizes = list(operands[0].shape[:rank])

    def mapping(array: Any) -> Any:
        factors = [*range(rank), *range(len(sizes), len(sizes) + array.ndim - rank)]
        sizes.extend(array.shape[rank:])
        return sdy.TensorMappingAttr.get([sdy.DimMappingAttr.get([i]) for i in factors])

    operand_mappings, result_mappings = list(map(mapping, operands)), list(map(mapping, results))
    return sdy.OpShardingRuleAttr.get(
        factor_sizes=sizes,
        operand_mappings=operand_mappings,
        result_mappings=result_mappings,
        need_replication_factors=list(range(rank, len(sizes))),
        is_custom=True,
    )


_primitive = Primitive(_TARGET)
_primitive.multiple_results = True
_primitive.def_abstract_eval(lambda first, *_, settings, outputs: result_types(first, outputs))
mlir.register_lowering(_primitive, _lower, platform="cpu")
