"""PyTorch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from array_api_compat import torch as xp

from .._equation import Array, Shape
from .base import IndexingBackend


class TorchBackend(IndexingBackend):
    name = "PyTorch"
    records_derivatives = True

    @property
    def on_cpu(self) -> bool:  # type: ignore[override]
        return bool(self.device.type == "cpu")

    def is_concrete(self, array: Array) -> bool:
        return torch.func.debug_unwrap(array) is array

    def from_nested(self, items: Sequence[Any]) -> Array:
        # torch.asarray would cut the gradients off.
        if not isinstance(items, list | tuple):
            return items if isinstance(items, torch.Tensor) else self.from_host(items)
        return torch.stack([self.from_nested(item) for item in items])

    def to_host(self, array: Array) -> Array:
        return array.detach().resolve_conj().resolve_neg().cpu().numpy()

    def keep(self, matrix: Array, batch: Shape) -> Array:
        return matrix.clone()

    def power_of_two(self, positive: Array) -> Array:
        positive = positive.detach()
        return positive / (2 * torch.frexp(positive).mantissa)

    def inverse(self, matrix: Array) -> Array:
        found, info = torch.linalg.inv_ex(matrix)
        return torch.where((info == 0)[..., None, None], found, torch.nan)

    def eigenvalues(self, matrix: Array) -> Array:
        return torch.linalg.eigvals(matrix)


def backend_of(array: Array) -> TorchBackend:
    return TorchBackend(xp, array.device)
