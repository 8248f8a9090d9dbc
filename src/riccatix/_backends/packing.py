"""Packs several arrays of one batch into one, so that they need only one transfer."""

import math
from collections.abc import Sequence

from .._typing import Array, Namespace, Shape


def pack(xp: Namespace, arrays: Sequence[Array], batch: Shape) -> Array:
    rows = [xp.reshape(array, (*batch, math.prod(array.shape[len(batch) :]))) for array in arrays]
    return xp.concat(rows, axis=-1)


def unpack(xp: Namespace, packed: Array, shapes: Sequence[Shape]) -> list[Array]:
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(xp.reshape(packed[..., start:stop], (*packed.shape[:-1], *shape)))
        start = stop
    return parts
