"""Several arrays of one batch as one, so that they take one transfer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._equation import Array, Namespace, Output, Shape
from .dtypes import is_complex, result_dtype_name

if TYPE_CHECKING:
    from .base import Backend


def round_trip(
    lib: Backend,
    function: Callable[..., Sequence[Array]],
    matrices: Sequence[Array],
    outputs: Sequence[Output],
) -> list[Array]:
    xp = lib.xp
    given = [m for m in matrices if m is not None]
    batch, dtype = tuple(given[0].shape[:-2]), lib.dtype_name(given[0])
    packed = lib.to_host(_pack(xp, given, batch))
    unpacked = iter(_unpack(np, packed, [tuple(m.shape[-2:]) for m in given]))
    results = function(*(m if m is None else next(unpacked) for m in matrices))

    dtypes = [result_dtype_name(kind, dtype) for _, kind in outputs]
    carrier = next(filter(is_complex, dtypes), dtype)
    packed = lib.from_host(_pack(np, [np.asarray(result, carrier) for result in results], batch))
    parts = _unpack(xp, packed, [output.shape for output in outputs])
    return [
        lib.convert(xp.real(part) if is_complex(carrier) and not is_complex(name) else part, name)
        for part, name in zip(parts, dtypes, strict=True)
    ]


def _pack(xp: Namespace, arrays: Sequence[Array], batch: Shape) -> Array:
    rows = [xp.reshape(array, (*batch, math.prod(array.shape[len(batch) :]))) for array in arrays]
    return xp.concat(rows, axis=-1)


def _unpack(xp: Namespace, packed: Array, shapes: Sequence[Shape]) -> list[Array]:
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(xp.reshape(packed[..., start:stop], (*packed.shape[:-1], *shape)))
        start = stop
    return parts
