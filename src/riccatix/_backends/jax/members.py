"""JAX primitives for functions that treat the members of a batch separately.

`vmap` only adds a batch axis to such a primitive, so a loop or a `cond` inside it still sees the
whole batch. The function is traced when the platform is known, and a sharded batch stays sharded.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import compress, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec
from jaxlib.mlir import ir

from ..._equation import MATRIX_CORES, Output
from ..._operation import with_gaps
from ..._typing import Array, Arrays
from ..dtypes import result_dtype_name

#: The operands or the results of a call, in XLA's intermediate form.
Values = Sequence[ir.Value]


class Binding(NamedTuple):
    """The one parameter of a `MemberPrimitive`."""

    settings: Any
    present: tuple[bool, ...]
    #: How many core axes each operand has, present or not.
    cores: tuple[int, ...]
    outputs: tuple[Output, ...]

    def spread(self, given: Sequence[Any]) -> list[Any]:
        """The primitive's operands, with None for those that are absent."""
        return with_gaps(self.present, given)


class Lowering(NamedTuple):
    """A call of a `MemberPrimitive` that is being lowered."""

    platform: str
    binding: Binding
    context: mlir.LoweringRuleContext
    operands: Values

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def exported(self) -> bool:
        """Whether it is for `jax.export`, whose programs must run without this package."""
        return bool(self.context.module_context.lowering_parameters.for_export)

    @property
    def rank(self) -> int:
        """The number of batch axes."""
        return int(self.context.avals_in[0].ndim - self.binding.cores[0])

    def traced(
        self, function: Callable[..., Sequence[Array]], mesh: AbstractMesh | None = None
    ) -> Values:
        """Lowers array code without its types' shardings. The partitioner finds them again."""
        plain = [jax.core.ShapedArray(m.shape, m.dtype) for m in self.context.avals_in]
        with jax.sharding.use_abstract_mesh(mesh or AbstractMesh((), ())):
            lower = mlir.lower_fun(lambda *given: list(function(*given)), multiple_results=True)
            return lower(self.context.replace(avals_in=plain), *self.operands)


class MemberPrimitive:
    """A primitive whose operands have batch axes that broadcast.

    `prepare(binding, operands)` may expand some of them to the whole batch. By default it expands
    all.
    """

    def __init__(
        self,
        name: str,
        lower: Callable[[Lowering], Values],
        prepare: Callable[[Binding, list[Array]], list[Array]] | None = None,
    ) -> None:
        self._prepare = prepare or (lambda binding, given: broadcast_members(given, binding.cores))
        self._compiled = jax.jit(self._bind, static_argnums=1)
        self.primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(self._evaluate)
        primitive.def_abstract_eval(_result_types)
        batching.fancy_primitive_batchers[primitive] = self._batch
        mlir.register_lowering(primitive, partial(_lower, lower, "other"))
        for platform in ("cpu", "cuda"):
            mlir.register_lowering(primitive, partial(_lower, lower, platform), platform=platform)

    def __call__(
        self,
        settings: Hashable,
        operands: Arrays,
        outputs: Sequence[Output],
        cores: Iterable[int] = MATRIX_CORES,
    ) -> list[Array]:
        present = tuple(m is not None for m in operands)
        binding = Binding(settings, present, (*islice(cores, len(present)),), (*outputs,))
        given = [m for m in operands if m is not None]
        # A failed member is returned as NaN on purpose, so JAX's debugging modes must not look for
        # its origin.
        with jax.debug_nans(False), jax.debug_infs(False):
            return list(self._compiled(given, binding))

    def _bind(self, given: Sequence[Array], binding: Binding) -> Any:
        ranks = [
            m.ndim - c for m, c in zip(given, compress(binding.cores, binding.present), strict=True)
        ]
        aligned = [m[(None,) * (max(ranks) - rank)] for m, rank in zip(given, ranks, strict=True)]
        operands = self._prepare(binding, binding.spread(aligned))
        return self.primitive.bind(*(m for m in operands if m is not None), binding=binding)

    def _evaluate(self, *given: Array, binding: Binding) -> Any:
        # The primitive has only a lowering, so it is compiled even where jit is turned off.
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return self._compiled(given, binding)

    def _batch(self, _: Any, given: Sequence[Array], axes: Sequence[Any], binding: Binding) -> Any:
        if all(axis is None for axis in axes):
            return self.primitive.bind(*given, binding=binding), [None] * len(binding.outputs)
        pairs = zip(given, axes, strict=True)
        moved = [m[None] if axis is None else jnp.moveaxis(m, axis, 0) for m, axis in pairs]
        return self._bind(moved, binding), [0] * len(binding.outputs)


def zeros_for_batch(arrays: Arrays, cores: Iterable[int]) -> list[Array]:
    """For each array, zeros with the whole batch's axes and with core axes of length 1.

    Adding them broadcasts an array. Unlike broadcast_to, that also gives it the batch's sharding.
    """
    zero: Any = 0
    with jax.numpy_rank_promotion("allow"):
        for m, core in (pairs := [*zip(arrays, cores, strict=False)]):
            if m is not None:
                corner = jnp.zeros_like(m)[(..., *[slice(1)] * core)]
                zero += jnp.sum(corner, (*range(-core, 0),), m.dtype)
    return [zero[(..., *[None] * core)] for _, core in pairs]


def broadcast_members(arrays: Arrays, cores: Iterable[int]) -> list[Any]:
    pairs = zip(arrays, zeros_for_batch(arrays, cores), strict=True)
    with jax.numpy_rank_promotion("allow"):
        return [m if m is None else m + zero for m, zero in pairs]


def _result_types(*operands: Any, binding: Binding) -> list[Any]:
    """The abstract results for abstract operands of one rank."""
    first = operands[0]
    batch, names = [], []
    for axis in range(first.ndim - binding.cores[0]):
        full = [m for m in operands if m.shape[axis] != 1] or [first]
        batch.append(full[0].shape[axis])
        names.append(next((m.sharding.spec[axis] for m in full if m.sharding.spec[axis]), None))
    # Inside shard_map, a result varies along each mesh axis along which some operand does.
    model = max(operands, key=lambda m: (len(_varying_axes(m)), not m.sharding.mesh.empty))
    return [
        model.update(
            shape=(*batch, *shape),
            dtype=jnp.dtype(result_dtype_name(kind, first.dtype.name)),
            weak_type=False,
            sharding=model.sharding.update(spec=PartitionSpec(*names)),
        )
        for shape, kind in binding.outputs
    ]


def _varying_axes(abstract: Any) -> Any:
    kind = getattr(abstract, "manual_axis_type", None)
    return abstract.vma if kind is None else kind.varying


def _lower(
    lower: Callable[[Lowering], Values],
    platform: str,
    context: mlir.LoweringRuleContext,
    *operands: ir.Value,
    binding: Binding,
) -> Values:
    call = Lowering(platform, binding, context, operands)
    if 0 in context.avals_out[0].shape[: call.rank]:
        return call.traced(lambda *_: [jnp.zeros(m.shape, m.dtype) for m in context.avals_out])
    return lower(call)


def on_members(
    function: Callable[..., Sequence[Array]],
    settings: Hashable,
    matrices: Arrays,
    outputs: Sequence[Output],
) -> list[Array]:
    """Calls `function(lowering, settings, *matrices)` on matrices of one batch shape.

    The call cannot be differentiated.
    """
    return _function((function, settings), matrices, outputs)


def _lower_function(call: Lowering) -> Values:
    function, settings = call.binding.settings
    return call.traced(lambda *given: function(call, settings, *call.binding.spread(given)))


_function = MemberPrimitive("riccatix_members", _lower_function)
