"""What the array API standard lacks, for any library that computes eagerly."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from .._equation import Array, DType, Equation, Namespace, Output, Shape

State = TypeVar("State")

_REAL_NAME = {"complex64": "float32", "complex128": "float64"}
_COMPLEX_NAME = {real: name for name, real in _REAL_NAME.items()}
_DTYPE_NAMES = (*_COMPLEX_NAME, *_REAL_NAME, "float16", "bool")

# A chunk of the array route holds about this many matrices per member at its peak.
LIVE_MATRICES = 80


def tree_map(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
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


def result_dtype_name(kind: str, data: str) -> str:
    """The dtype of an `Output` of this kind, for inputs of dtype `data`."""
    if kind == "real":
        return _REAL_NAME.get(data, data)
    if kind == "complex":
        return _COMPLEX_NAME.get(data, data)
    return {"data": data, "int": "int32", "bool": "bool"}[kind]


class Backend:
    """An array library and a device. Subclasses override what their library does better."""

    name = "array API"
    #: Whether reading a value costs no transfer and no wait.
    on_cpu = False
    has_qz = False
    widest_float = "float64"
    #: Whether arithmetic is recorded for differentiation, so that it cannot go in chunks.
    records_derivatives = False

    def __init__(self, xp: Namespace, device: Any = None) -> None:
        self.xp = xp
        self.device = device

    def computing(self) -> AbstractContextManager[Any]:
        """The context of all arithmetic. Bad members overflow, and their status says so."""
        return np.errstate(all="ignore")

    def is_concrete(self, array: Array) -> bool:
        return True

    def dtype_name(self, array: Array) -> str:
        for name in _DTYPE_NAMES:
            if hasattr(self.xp, name) and array.dtype == getattr(self.xp, name):
                return name
        return str(array.dtype).rpartition(".")[2]

    def dtype(self, name: str) -> DType:
        return getattr(self.xp, name)

    def convert(self, array: Array, dtype: str) -> Array:
        """One of this library's arrays, or a NumPy one, on the device in this dtype."""
        if isinstance(array, np.ndarray):
            return self.from_host(np.array(array, dtype=dtype))
        return self.xp.astype(array, self.dtype(dtype), copy=False)

    def from_nested(self, items: Sequence[Any]) -> Array:
        """Nested lists that hold this library's arrays, as one array."""
        return self.xp.asarray(items)

    def to_host(self, array: Array) -> Array:
        return np.from_dlpack(array, device="cpu")

    def from_host(self, array: Array) -> Array:
        return self.xp.asarray(array, device=self.device)

    def empty(self, shape: Shape, dtype: DType) -> Array:
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def zeros(self, shape: Shape, dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def eye(self, order: int, dtype: DType) -> Array:
        return self.xp.eye(order, dtype=dtype, device=self.device)

    def arange(self, start: int, stop: int) -> Array:
        return self.xp.arange(start, stop, device=self.device)

    def allocate(
        self, outputs: Sequence[Output], batch: Shape, dtype: str, zeroed: bool = False
    ) -> list[Array]:
        create = self.zeros if zeroed else self.empty
        return [
            create(batch + s, self.dtype(result_dtype_name(kind, dtype))) for s, kind in outputs
        ]

    def memory_limit(self) -> float:
        """The most bytes that results could take."""
        return math.inf

    def keep(self, matrix: Array, batch: Shape) -> Array:
        """An input as a result should hold it: safe from later writes."""
        return self.xp.asarray(matrix, copy=True)

    def on_whole_batch(
        self, function: partial[Sequence[Array]], matrices: Sequence[Array], batch: Shape
    ) -> list[Array]:
        """`function(self, *matrices)` in one piece, on matrices of one batch shape."""
        with self.computing():
            return list(function(self, *self.broadcast_members(matrices, batch)))

    def broadcast_members(self, matrices: Sequence[Array], batch: Shape) -> list[Array]:
        return [m if m is None else self.xp.broadcast_to(m, batch + m.shape[-2:]) for m in matrices]

    def chunk_entries(self, itemsize: int) -> int:
        """How many entries one matrix of a chunk should hold, over all its members."""
        return 1 << 20

    def power_of_two(self, positive: Array) -> Array:
        """The largest power of two that is not above each entry, exactly."""
        return 2.0 ** self.xp.floor(self.xp.log2(positive))

    def inverse(self, matrix: Array) -> Array:
        """The inverse of each member. A singular one is not finite, and raises nothing."""
        xp = self.xp
        try:
            return xp.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            regular = xp.isfinite(self.log_abs_det(matrix))[..., None, None]
            identity = self.eye(matrix.shape[-1], matrix.dtype)
            return xp.where(regular, xp.linalg.inv(xp.where(regular, matrix, identity)), xp.nan)

    def solve(self, matrix: Array, right: Array) -> Array:
        """The backward stable solution for each member, NaN where there is none.

        The batch axes must match already, because CuPy does not broadcast them.
        """
        xp = self.xp
        regular = xp.isfinite(self.log_abs_det(matrix))[..., None, None]
        matrix = xp.where(regular, matrix, self.eye(matrix.shape[-1], matrix.dtype))
        return xp.where(regular, xp.linalg.solve(matrix, right), xp.nan)

    def log_abs_det(self, matrix: Array) -> Array:
        return self.xp.linalg.slogdet(matrix)[1]

    def squared_norm(self, matrix: Array) -> Array:
        xp = self.xp
        if xp.isdtype(matrix.dtype, "complex floating"):
            return self.squared_norm(xp.real(matrix)) + self.squared_norm(xp.imag(matrix))
        return xp.sum(matrix * matrix, axis=(-2, -1))

    def adjoint(self, matrix: Array) -> Array:
        xp, turned = self.xp, self.xp.matrix_transpose(matrix)
        return xp.conj(turned) if xp.isdtype(matrix.dtype, "complex floating") else turned

    def mirrored(self, matrix: Array, upper: bool) -> Array:
        """The Hermitian matrix with this triangle. The other one may hold anything."""
        xp = self.xp
        columns = self.arange(0, matrix.shape[-1])
        read = columns >= columns[:, None] if upper else columns <= columns[:, None]
        return xp.where(read, matrix, self.adjoint(matrix))

    def eigenvalues(self, matrix: Array) -> Array:
        """The eigenvalues of finite matrices, always in a complex dtype."""
        dtype = result_dtype_name("complex", self.dtype_name(matrix))
        return self.from_host(np.linalg.eigvals(self.to_host(matrix)).astype(dtype))

    def take_members(self, matrix: Array, batch: Shape, members: Array) -> Array:
        """Some members, by their flat index, of a matrix that broadcasts to `batch`."""
        xp = self.xp
        own, core = matrix.shape[:-2], matrix.shape[-2:]
        flat = xp.zeros_like(members)
        for index, size in zip(unravel(members, batch, own), own, strict=True):
            flat = flat * size + index
        return xp.take(xp.reshape(matrix, (math.prod(own), *core)), flat, axis=0)

    def put_members(self, target: Array, members: Array, values: Array) -> None:
        """Assign along the first axis. `members` is sorted."""
        xp = self.xp
        everyone = self.arange(0, target.shape[0])
        nearest = xp.clip(xp.searchsorted(members, everyone), max=members.shape[0] - 1)
        target[xp.take(members, nearest) == everyone] = values

    def iterate(
        self,
        step: Callable[[Any, State], tuple[State, Array]],
        fixed: Any,
        state: State,
        cap: int,
        done: Array = None,
    ) -> State:
        """Apply `state, done = step(fixed, state)` to each member, at most `cap` times.

        A member leaves the batch when it is done, so it neither slows the others nor
        depends on them. That takes one look at the device per iteration.
        Without a first `done`, the state must end with an array of the batch's shape.
        """
        xp = self.xp
        everyone = members = None

        def write_back() -> None:
            tree_map(lambda whole, part: self.put_members(whole, members, part), everyone, state)

        for _ in range(cap):
            if done is not None:
                (running,) = xp.nonzero(~done)
                if running.shape[0] == 0:
                    break
                if running.shape[0] < done.shape[0]:
                    if members is None:
                        everyone = tree_map(partial(xp.asarray, copy=True), state)
                        members = self.arange(0, done.shape[0])
                    else:
                        write_back()
                    take = partial(self._take, members=running)
                    members, fixed, state = tree_map(take, (members, fixed, state))
            state, done = step(fixed, state)
        if everyone is None:
            return state
        write_back()
        return cast(State, everyone)

    def _take(self, array: Array, members: Array) -> Array:
        return self.xp.take(array, members, axis=0)

    def on_host(
        self,
        function: Callable[..., Sequence[Array]],
        matrices: Sequence[Array],
        outputs: Sequence[Output],
    ) -> list[Array]:
        """Call a NumPy function on matrices of one batch shape, with one transfer each way."""
        xp = self.xp
        given = [m for m in matrices if m is not None]
        batch, dtype = tuple(given[0].shape[:-2]), self.dtype_name(given[0])
        packed = self.to_host(_pack(xp, given, batch))
        unpacked = iter(_unpack(np, packed, [tuple(m.shape[-2:]) for m in given]))
        results = function(*(m if m is None else next(unpacked) for m in matrices))
        packed = self.from_host(_pack(np, [np.asarray(r, dtype) for r in results], batch))
        parts = _unpack(xp, packed, [output.shape for output in outputs])
        is_complex = dtype in _REAL_NAME
        return [
            self.convert(
                xp.real(part) if is_complex and kind != "data" else part,
                result_dtype_name(kind, dtype),
            )
            for part, (_, kind) in zip(parts, outputs, strict=True)
        ]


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


class LazyBackend(Backend):
    """A library whose arrays are recipes for blocks of another library's arrays."""

    def is_concrete(self, array: Array) -> bool:
        return False

    def map_blocks(
        self,
        function: Callable[..., Sequence[Array]],
        matrices: Sequence[Array],
        outputs: Sequence[Output],
    ) -> list[Array]:
        """`function(backend, *blocks)` on each block of members, once it is asked for."""
        raise NotImplementedError


def exponent_mask(dtype: str) -> tuple[str, int]:
    """The integer type as wide as a float, and the bits of its exponent."""
    return ("int32", 0xFF << 23) if dtype == "float32" else ("int64", 0x7FF << 52)


def unravel(members: Array, batch: Shape, own: Shape) -> list[Array]:
    """Flat indices into `batch` as indices into a shape that broadcasts to it."""
    first = len(batch) - len(own)
    return [members // math.prod(batch[axis + 1 :]) % size for axis, size in enumerate(own, first)]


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
