"""The results as JAX's pytrees. Their names and fields stand in exported programs."""

import sys
import threading
from dataclasses import fields
from functools import partial
from typing import Any

from .plant import Plant

_LOCK = threading.Lock()
_registered: set[str] = set()


class _PlantOfFormat1(Plant):
    """In a program that `jax.export` stored when solutions had that format."""


def register_where_loaded(solution_type: type, residual_type: type) -> None:
    if "jax" in _registered or "jax" not in sys.modules:
        return
    from .._backends.jax import register_pytree

    with _LOCK:
        if "jax" in _registered:
            return
        for kind in (solution_type, residual_type):
            names = [field.name for field in fields(kind)]
            register_pytree(kind, kind.__name__, names, (), _fields_of, kind)
        for kind, name, arrays, static in (
            (Plant, "Plant2", "abegqrs", ("discrete", "stabilizing")),
            (_PlantOfFormat1, "Plant", "abeg", ("discrete", "fingerprint")),
        ):
            register_pytree(kind, name, arrays, static, Plant.as_stored, partial(_plant, kind))
        _registered.add("jax")


def _fields_of(result: Any) -> dict[str, Any]:
    plant = getattr(result, "_plant", None)
    if isinstance(plant, Plant) and not plant.is_spread:
        return dict(vars(result)) | {"_plant": plant.spread(tuple(result.status.shape))}
    return dict(vars(result))


def _plant(kind: type, **stored: Any) -> Any:
    plant = Plant.from_stored(stored)
    return kind(plant.equation, plant.options, is_spread=True)
