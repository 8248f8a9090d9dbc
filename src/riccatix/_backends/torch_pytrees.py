"""Registers a class as a pytree of PyTorch, and lets a DataLoader stack it."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch.utils import _pytree
from torch.utils.data._utils import collate


def register_pytree(
    kind: type,
    arrays: Sequence[str],
    static: Sequence[str],
    as_dict: Callable[[Any], Mapping[str, Any]],
    from_keywords: Callable[..., Any],
) -> None:
    def flatten(value: Any) -> tuple[list[Any], str]:
        # In PyTorch None is a leaf, which `vmap` refuses. So absent fields go into the static part.
        entries = as_dict(value)
        given = [name for name in arrays if entries[name] is not None]
        settings = {name: entries[name] for name in (*arrays, *static) if name not in given}
        return [entries[name] for name in given], json.dumps([given, settings])

    def flatten_with_keys(value: Any) -> tuple[list[Any], str]:
        children, context = flatten(value)
        keys = map(_pytree.GetAttrKey, json.loads(context)[0])
        return list(zip(keys, children, strict=True)), context

    def unflatten(children: Sequence[Any], context: str) -> Any:
        given, settings = json.loads(context)
        return from_keywords(**dict(zip(given, children, strict=True)), **settings)

    _pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"riccatix.{kind.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    collate.default_collate_fn_map[kind] = _stacked


def _stacked(batch: Sequence[Any], *, collate_fn_map: Any = None) -> Any:
    def stack(*leaves: Any) -> Any:
        # Copy NumPy leaves, because PyTorch warns about read-only arrays such as broadcast views.
        own = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        return collate.collate(own, collate_fn_map=collate_fn_map)

    return _pytree.tree_map(stack, *batch)
