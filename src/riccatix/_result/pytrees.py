"""Registers the results as pytrees of JAX and PyTorch.

Exported programs store the names and the fields that are registered here, so those must not change.
"""

import sys
import threading
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

from .._equation import MATRIX_NAMES
from .plant import Plant

Kind = TypeVar("Kind", bound=type)

#: The classes of the results, by their names.
RESULT_CLASSES: dict[str, type] = {}
_LOCK = threading.Lock()
_SETTINGS = ("discrete", "stabilizing")


class _PlantOfFormat1(Plant):
    """The plant in a program that `jax.export` stored when solutions had pickle format 1."""


def result_class(kind: Kind) -> Kind:
    """Marks a dataclass as one that `register_pytrees` makes a pytree."""
    RESULT_CLASSES[kind.__name__] = kind
    return kind


def register_pytrees() -> None:
    """Registers the results with each library that has been imported by now.

    Every call runs this, because the user may import JAX or PyTorch after riccatix.
    """
    for library in _waiting:
        if library in sys.modules:
            _register(library, *RESULT_CLASSES.values())


def _register(library: str, *kinds: type) -> None:
    global _waiting
    with _LOCK:
        if library in _waiting:
            _waiting[library](*kinds)
            _waiting = {name: rest for name, rest in _waiting.items() if name != library}


def _register_in_jax(*kinds: type) -> None:
    from .._backends.jax import register_pytree

    for kind in kinds:
        # A stored program knows a pytree by its name, so each set of fields has its own name.
        forms = [*vars(kind).get("_EARLIER_FIELDS", ()), [field.name for field in fields(kind)]]
        for number, names in enumerate(forms, start=1):
            name = f"{kind.__name__}{number}" if number > 1 else kind.__name__
            owner = kind if number == len(forms) else type(name, (kind,), {})
            register_pytree(owner, name, names, (), _fields_of, kind)
    for kind, name, arrays, static in (
        (Plant, "Plant2", "abegqrs", _SETTINGS),
        (_PlantOfFormat1, "Plant", "abeg", ("discrete", "fingerprint")),
    ):
        register_pytree(kind, name, arrays, static, Plant.as_stored, partial(_plant, kind))


def _register_in_torch(*kinds: type) -> None:
    from .._backends.torch_pytrees import register_pytree
    from .._routes import torch_operator  # noqa: F401  (a stored program needs it to load)

    for kind in kinds:
        register_pytree(kind, [field.name for field in fields(kind)], (), _fields_of, kind)
    register_pytree(Plant, MATRIX_NAMES, _SETTINGS, Plant.as_stored, partial(_plant, Plant))


#: The libraries that do not know the results yet.
_waiting = {"jax": _register_in_jax, "torch": _register_in_torch}


def _fields_of(result: Any) -> dict[str, Any]:
    plant = getattr(result, "_plant", None)
    if isinstance(plant, Plant) and not plant.is_spread:
        return dict(vars(result)) | {"_plant": plant.spread(tuple(result.status.shape))}
    return dict(vars(result))


def _plant(kind: type, **stored: Any) -> Any:
    plant = Plant.from_stored(stored)
    return kind(plant.equation, plant.options, is_spread=True)
