"""What NumPy, CuPy and PyTorch share beyond the standard."""

from .._typing import Array, Shape
from .base import Backend, unravel
from .dtypes import exponent_mask


class IndexingBackend(Backend):
    """A library with NumPy's integer indexing and dtype views."""

    @staticmethod
    def without_repeats(array: Array) -> Array:
        """A broadcast view cut down to the entries that it really holds."""
        return array[(*(slice(None if step else 1) for step in array.strides[:-2]), ...)]

    def power_of_two(self, positive: Array) -> Array:
        integer, mask = exponent_mask(self.dtype_name(positive))
        return (positive.view(self.dtype(integer)) & mask).view(positive.dtype)

    def take_members(self, matrix: Array, batch: Shape, members: Array) -> Array:
        if matrix.ndim == 2:
            return self.xp.broadcast_to(matrix, (members.shape[0], *matrix.shape))
        return matrix[tuple(unravel(members, batch, matrix.shape[:-2]))]

    def put_members(self, target: Array, members: Array, values: Array) -> None:
        target[members] = values
