"""The base class of the NumPy, CuPy and PyTorch backends."""

from .._typing import Array, Shape
from .base import Backend, unravel
from .dtypes import exponent_mask


class IndexingBackend(Backend):
    """A library with NumPy's integer indexing and dtype views."""

    @staticmethod
    def without_repeats(array: Array) -> Array:
        """Cuts each broadcast batch axis of a view to the length 1."""
        return array[(*(slice(None if step else 1) for step in array.strides[:-2]), ...)]

    def power_of_two(self, positive: Array) -> Array:
        integer, mask = exponent_mask(self.dtype_name(positive))
        return (positive.view(self.dtype(integer)) & mask).view(positive.dtype)

    def take_members(self, array: Array, batch: Shape, members: Array, core: int = 2) -> Array:
        if array.ndim == core:
            return self.xp.broadcast_to(array, (members.shape[0], *array.shape))
        return array[tuple(unravel(members, batch, array.shape[: array.ndim - core]))]

    def put_members(self, target: Array, members: Array, values: Array) -> None:
        target[members] = values
