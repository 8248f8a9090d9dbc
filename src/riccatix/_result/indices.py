"""Formats the indices of a batch's members for a message."""

import numpy as np

from .._typing import Array

_LISTED_INDICES = 5


def describe_indices(mask: Array) -> str:
    found = np.flatnonzero(mask)
    listed = ", ".join(index_text(int(i), mask) for i in found[:_LISTED_INDICES])
    more = ", ..." if found.size > _LISTED_INDICES else ""
    return f"{'index' if found.size == 1 else 'indices'} {listed}{more}"


def at_indices(mask: Array) -> str:
    """Returns a phrase such as " at index 3", or "" for a single equation."""
    return f" at {describe_indices(mask)}" if mask.ndim else ""


def index_text(flat: int, like: Array) -> str:
    return str(flat if like.ndim == 1 else tuple(map(int, np.unravel_index(flat, like.shape))))
