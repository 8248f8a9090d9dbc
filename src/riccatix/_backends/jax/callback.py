"""Calls from a JAX computation to NumPy on the host."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.interpreters import mlir

from ..._equation import Output
from ..._typing import Array, Arrays, present
from ..dtypes import result_dtype_name
from .members import Binding, MemberPrimitive, Target

_WORD = np.dtype("uint32")


def on_host(
    function: Callable[..., Sequence[Array]], matrices: Arrays, outputs: Sequence[Output]
) -> list[Array]:
    """Everything crosses as 32-bit words: the callback's thread may not have x64 on."""
    dtypes = [m if m is None else m.dtype for m in matrices]
    kinds = [
        np.dtype(result_dtype_name(kind, present(matrices[0]).dtype.name)) for _, kind in outputs
    ]
    carriers = [kind if kind.itemsize >= _WORD.itemsize else _WORD for kind in kinds]

    def callback(*words: Array) -> list[Array]:
        pairs = zip(words, dtypes, strict=True)
        results = function(*(w if w is None else np.ascontiguousarray(w).view(d) for w, d in pairs))
        pairs = zip(results, carriers, strict=True)
        return [
            np.array(result, carrier, order="C")[..., None].view(_WORD) for result, carrier in pairs
        ]

    words = [m if m is None else lax.stop_gradient(m).view(_WORD) for m in matrices]
    pairs = zip(outputs, carriers, strict=True)
    shapes = [Output((*shape, carrier.itemsize // _WORD.itemsize)) for (shape, _), carrier in pairs]
    triples = zip(_callback(callback, words, shapes), carriers, kinds, strict=True)
    return [found.view(carrier)[..., 0].astype(kind) for found, carrier, kind in triples]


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
