"""Maps a function over the arrays in nested tuples and equations."""

from collections.abc import Callable
from typing import Any

from .._equation import Equation


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to the arrays in nested tuples and equations."""
    if tree is None:
        return None
    if isinstance(tree, Equation):
        matrices = tree_map(function, tree.matrices, *(other.matrices for other in others))
        return tree.with_matrices(matrices)
    if isinstance(tree, tuple):
        mapped = [tree_map(function, *items) for items in zip(tree, *others, strict=True)]
        return getattr(type(tree), "_make", tuple)(mapped)
    return function(tree, *others)
