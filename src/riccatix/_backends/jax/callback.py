"""Calls a NumPy function on the host from inside a JAX computation."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from types import SimpleNamespace

import numpy as np
from jax import lax
from jax.interpreters import mlir

from ..._equation import Output
from ..._operation import map_present
from ..._typing import Array, Arrays, present
from ..dtypes import result_dtype_name
from .members import Lowering, MemberPrimitive, Values

_WORD = np.dtype("uint32")


def on_host(
    function: Callable[..., Sequence[Array]],
    arrays: Arrays,
    outputs: Sequence[Output],
    cores: Sequence[int] = (),
) -> list[Array]:
    """Calls `function` on NumPy arrays, whose batch axes broadcast.

    `cores` counts each array's core axes. By default all arrays have the batch axes of the first,
    which holds matrices. Data cross as 32-bit words, because the callback may run with x64 off.
    """
    first, dtypes = present(arrays[0]), map_present(lambda m: m.dtype, arrays)
    kinds = [np.dtype(result_dtype_name(kind, first.dtype.name)) for _, kind in outputs]

    def callback(*words: Array) -> list[Array]:
        pairs = zip(words, dtypes, strict=True)
        given = (w if w is None else _from_words(np.ascontiguousarray(w), d) for w, d in pairs)
        return [*map(_as_words, map(partial(np.array, order="C"), function(*given), kinds))]

    words = map_present(lambda m: _as_words(lax.stop_gradient(m)), arrays)
    pairs = zip(outputs, kinds, strict=True)
    shapes = [Output((*shape, _as_words(np.zeros((), kind)).size)) for (shape, _), kind in pairs]
    cores = cores or [0 if m is None else m.ndim - first.ndim + 2 for m in arrays]
    found = _callback(callback, words, shapes, [core + 1 for core in cores])
    return [*map(_from_words, found, kinds)]


def _as_words(array: Array) -> Array:
    return (array.astype(_WORD) if array.dtype == bool else array)[..., None].view(_WORD)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    return words[..., 0] != 0 if dtype == np.dtype(bool) else words.view(dtype)[..., 0]


def _lower(call: Lowering) -> Values:
    """Emits the callback.

    `jax.pure_callback` is not used, because it needs a CPU backend, which JAX_PLATFORMS=cuda leaves
    out.
    """
    binding, context = call.binding, call.context
    module = copy(context.module_context)
    # JAX asks for the platform's backend, but uses it only on a TPU. With a stand-in, a program
    # can be lowered for CUDA on a machine without a GPU.
    if call.platform == "cuda":
        module.backend = SimpleNamespace(platform="cuda")
    results, _, _ = mlir.emit_python_callback(
        context.replace(module_context=module),
        lambda *given: binding.settings(*binding.spread(given)),
        None,
        list(call.operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
    )
    return results


_callback = MemberPrimitive("riccatix_on_host", _lower, lambda _, operands: operands)
