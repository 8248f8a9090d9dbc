"""Calls from a JAX computation to NumPy on the host."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax
from jax.interpreters import mlir

from ..._equation import Output
from ..._operation import map_present
from ..._typing import Array, Arrays, present
from ..dtypes import result_dtype_name
from .members import Binding, MemberPrimitive, Target

_WORD = np.dtype("uint32")


def on_host(
    function: Callable[..., Sequence[Array]], arrays: Arrays, outputs: Sequence[Output]
) -> list[Array]:
    """Everything crosses as 32-bit words: the callback's thread may not have x64 on."""
    first, dtypes = present(arrays[0]), map_present(lambda m: m.dtype, arrays)
    kinds = [np.dtype(result_dtype_name(kind, first.dtype.name)) for _, kind in outputs]

    def callback(*words: Array) -> list[Array]:
        pairs = zip(words, dtypes, strict=True)
        given = (w if w is None else _from_words(np.ascontiguousarray(w), d) for w, d in pairs)
        return [*map(_as_words, map(partial(np.array, order="C"), function(*given), kinds))]

    words = map_present(lambda m: _as_words(lax.stop_gradient(m)), arrays)
    pairs = zip(outputs, kinds, strict=True)
    shapes = [Output((*shape, _as_words(np.zeros((), kind)).size)) for (shape, _), kind in pairs]
    cores = [0 if w is None else w.ndim - first.ndim + 2 for w in words]
    return [*map(_from_words, _callback(callback, words, shapes, cores), kinds)]


def _as_words(array: Array) -> Array:
    return (array.astype(_WORD) if array.dtype == bool else array)[..., None].view(_WORD)


def _from_words(words: Array, dtype: Any) -> Array:
    return words[..., 0] != 0 if dtype == np.dtype(bool) else words.view(dtype)[..., 0]


def _lower(target: Target, binding: Binding, context: Any, values: Any) -> Any:
    """Unlike `jax.pure_callback` it needs no CPU backend, which JAX_PLATFORMS=cuda leaves out."""
    results, _, _ = mlir.emit_python_callback(
        context,
        lambda *given: binding.settings(*binding.spread(given)),
        None,
        list(values),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
    )
    return results


_callback = MemberPrimitive("riccatix_on_host", _lower)
