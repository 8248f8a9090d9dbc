"""The base class of the backends. It serves any eager library that follows the standard."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._equation import MATRIX_CORES, Output
from .._typing import Array, Arrays, DType, Namespace, Shape
from .dtypes import ResultTypes, is_complex, result_dtype_name
from .loop import State, iterate_shrinking
from .packing import pack, unpack
from .trees import tree_map

_HOST_VALUES = (int, float, complex, np.ndarray, np.generic)
_DTYPE_NAMES = ("float32", "float64", "complex64", "complex128", "float16", "bool")

# At its peak, the array code holds about this many matrices for each member of a chunk.
LIVE_MATRICES = 80


class Backend:
    """An array library and a device. Subclasses override what their library does better."""

    name = "array API"
    #: Whether reading a value costs no transfer and no wait.
    on_cpu = False
    widest_float = "float64"
    #: Whether the library records arithmetic for differentiation, as JAX and PyTorch do.
    records_derivatives = False
    #: Whether its arrays are computed later, block by block, as Dask's are.
    is_lazy = False
    #: Whether `iterate` drops finished members from its work, and needs no compiling.
    shrinks_loops = True

    def __init__(self, xp: Namespace, device: Any = None) -> None:
        self.xp = xp
        self.device = device

    def computing(self) -> AbstractContextManager[Any]:
        """The context in which all arithmetic runs.

        It silences floating-point warnings: a bad member may overflow, and its status reports that.
        """
        return np.errstate(all="ignore")

    def is_concrete(self, array: Array) -> bool:
        """Whether the array's values can be read now. Those of a traced or lazy array cannot."""
        return True

    def has_signature(self, array: Array) -> bool:
        """Whether `signature` can describe every array of this one's type."""
        return False

    def signature(self, array: Array) -> Hashable:
        """All that decides how an array is checked and converted as an argument."""
        raise NotImplementedError

    def is_flattened_late(self, array: Array) -> bool:
        """True if JAX may flatten the result's pytree after this tracer's trace has ended."""
        return False

    def is_writable(self, array: Array) -> bool:
        """Whether the array's owner could have changed its values in place."""
        return self.is_concrete(array)

    def blanked(self, result: Array) -> Array:
        """Returns NaN in the shape of `result`. It may overwrite `result`, so pass a fresh one."""
        with self.computing():
            return self.xp.full_like(result, float("nan"))

    def may_remember(self, result: Array, source: Array) -> bool:
        """Whether a result that was computed from `source` may be cached for later requests."""
        return self.is_lazy or self.is_concrete(result)

    def constant(self, array: Array) -> Array:
        """The same values, cut off from differentiation."""
        return array

    def dtype_name(self, array: Array) -> str:
        for name in _DTYPE_NAMES:
            if hasattr(self.xp, name) and array.dtype == getattr(self.xp, name):
                return name
        return str(array.dtype).rpartition(".")[2]

    def dtype(self, name: str) -> DType:
        return getattr(self.xp, name)

    def convert(self, array: Array, dtype: str) -> Array:
        """Converts this library's array, or a NumPy array, to this device and dtype."""
        if isinstance(array, np.ndarray):
            return self.from_host(np.array(array, dtype=dtype))
        return self.xp.astype(array, self.dtype(dtype), copy=False)

    def from_nested(self, items: Sequence[Any]) -> Array:
        """Builds one array from nested lists that hold this library's arrays."""
        leaves = _leaves(items)
        own = [leaf for leaf in leaves if not isinstance(leaf, _HOST_VALUES)]
        with self.computing():
            # A Python number takes the precision of the arrays beside it.
            zero = self.xp.zeros_like(self.xp.reshape(own[0], (-1,))[0])
            return self._stacked(items, zero)

    def _stacked(self, items: Any, zero: Array) -> Array:
        if isinstance(items, list | tuple):
            return self.xp.stack([self._stacked(item, zero) for item in items])
        if isinstance(items, np.ndarray | np.generic):
            return self.from_host(np.asarray(items))
        return zero + items if isinstance(items, _HOST_VALUES) else items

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

    def allocate(self, types: ResultTypes, zeroed: bool = False) -> list[Array]:
        create = self.zeros if zeroed else self.empty
        return [create(shape, self.dtype(dtype.name)) for shape, dtype in types]

    def memory_limit(self) -> float:
        """The most bytes that results could take."""
        return math.inf

    def copy(self, matrix: Array) -> Array:
        return self.xp.asarray(matrix, copy=True)

    def keep(self, matrices: Arrays) -> tuple[list[Any], bool]:
        """Returns copies for a result to hold, and whether any was too large to be copied."""
        return [m if m is None else self.copy(m) for m in matrices], False

    def select_members(self, array: Array, batch: Shape, index: Any) -> Array:
        """`array[index]`, where the index addresses only the leading axes, of shape `batch`."""
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(self.as_index(part) for part in parts)
        whole = (slice(None),) * (array.ndim - len(batch))
        has_ellipsis = any(part is Ellipsis for part in parts)
        with self.computing():
            if len(parts) == 1 and 0 < self._mask_rank(parts[0]) <= len(batch):
                # The standard allows a mask only as the sole index.
                return array[parts[0]]
            return array[(*parts, *whole) if has_ellipsis else (*parts, ..., *whole)]

    def _mask_rank(self, part: Any) -> int:
        return int(part.ndim) if hasattr(part, "ndim") and part.dtype == self.xp.bool else 0

    def as_index(self, part: Any) -> Any:
        return self.from_host(np.asarray(part)) if isinstance(part, list | np.ndarray) else part

    def at_full_precision(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Calls `function(self, *arrays)` so that it and its derivatives keep full precision.

        Without this, a GPU's products may round their factors to fewer digits.
        """
        with self.computing():
            return function(self, *arrays)

    def map_blocks(
        self,
        function: Callable[..., Sequence[Array]],
        arrays: Arrays,
        cores: Sequence[int],
        outputs: Sequence[Output],
    ) -> list[Array]:
        """For a lazy library: applies `function(backend, *blocks)` to each block, when computed."""
        raise NotImplementedError

    def broadcast_members(
        self, arrays: Arrays, batch: Shape, cores: Iterable[int] = MATRIX_CORES
    ) -> list[Any]:
        """Broadcasts each array's batch axes to `batch`. `cores` counts its core axes."""
        spread, pairs = self.xp.broadcast_to, zip(arrays, cores, strict=False)
        return [m if m is None else spread(m, (*batch, *m.shape[m.ndim - c :])) for m, c in pairs]

    def chunk_entries(self, itemsize: int) -> int:
        """How many entries one matrix of a chunk should hold, summed over the chunk's members."""
        return 1 << 20

    def power_of_two(self, positive: Array) -> Array:
        """The largest power of two that is not above each entry, exactly."""
        return 2.0 ** self.xp.floor(self.xp.log2(positive))

    def inverse(self, matrix: Array) -> Array:
        """The inverse of each member.

        That of a singular member is not finite, and nothing raises.
        """
        xp = self.xp
        try:
            return xp.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            regular = xp.isfinite(self.log_abs_det(matrix))[..., None, None]
            identity = self.eye(matrix.shape[-1], matrix.dtype)
            return xp.where(regular, xp.linalg.inv(xp.where(regular, matrix, identity)), xp.nan)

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
        """The Hermitian matrix that has this triangle. The other triangle is not read."""
        xp = self.xp
        columns = self.arange(0, matrix.shape[-1])
        read = columns >= columns[:, None] if upper else columns <= columns[:, None]
        return xp.where(read, matrix, self.adjoint(matrix))

    def eigenvalues(self, matrix: Array) -> Array:
        """The eigenvalues of finite matrices, always in a complex dtype."""
        dtype = result_dtype_name("complex", self.dtype_name(matrix))
        return self.from_host(np.linalg.eigvals(self.to_host(matrix)).astype(dtype))

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        """The eigenvalues and the right eigenvectors of finite matrices, in a complex dtype."""
        dtype = result_dtype_name("complex", self.dtype_name(matrix))
        values, vectors = np.linalg.eig(self.to_host(matrix))
        return self.from_host(values.astype(dtype)), self.from_host(vectors.astype(dtype))

    def largest_singular_value(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Of finite matrices, with a unit row w and a unit column v such that it is w M v."""
        left, values, right = self.xp.linalg.svd(matrix, full_matrices=False)
        return values[..., 0], self.adjoint(left[..., :1]), self.adjoint(right[..., :1, :])

    def take_members(self, array: Array, batch: Shape, members: Array, core: int = 2) -> Array:
        """Picks members by their flat indices, from an array that broadcasts to `batch`."""
        xp, own = self.xp, array.shape[: array.ndim - core]
        flat = xp.zeros_like(members)
        for index, size in zip(unravel(members, batch, own), own, strict=True):
            flat = flat * size + index
        return xp.take(xp.reshape(array, (math.prod(own), *array.shape[len(own) :])), flat, axis=0)

    def member_on_host(self, matrix: Array, batch: Shape, member: int) -> Array:
        """Picks one member by its flat index, and returns it as a NumPy batch of one."""
        with self.computing():
            return self.to_host(self.take_members(matrix, batch, self.arange(member, member + 1)))

    def put_members(self, target: Array, members: Array, values: Array) -> None:
        """Does `target[members] = values`. The indices in `members` must be sorted."""
        xp = self.xp
        everyone = self.arange(0, target.shape[0])
        nearest = xp.clip(xp.searchsorted(members, everyone), max=members.shape[0] - 1)
        target[xp.take(members, nearest) == everyone] = values

    def merged_members(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """The first member alone, if all members have its entries in all these series."""
        firsts = [m[(*(slice(1),) * (m.ndim - 3), ...)] for m in arrays]
        pairs = zip(arrays, firsts, strict=True)
        are_equal = all(m.shape == first.shape or self.xp.all(m == first) for m, first in pairs)
        return firsts if are_equal else arrays

    def iterate(
        self,
        step: Callable[[Any, State], tuple[State, Array]],
        fixed: Any,
        state: State,
        cap: int,
        done: Array | None = None,
    ) -> State:
        """Repeats `state, done = step(fixed, state)` for each member, at most `cap` times.

        If no first `done` is given, the state's last array must have the batch's shape.
        """
        return iterate_shrinking(self.xp, self.put_members, step, fixed, state, cap, done)

    def scan(
        self,
        step: Callable[[State, Any, Any], tuple[State, Any]],
        state: State,
        series: Any,
        length: int,
        reverse: bool = False,
    ) -> tuple[State, Any]:
        """Applies `state, found = step(state, items, time)` at each time.

        Returns the last state, and all that was found. The arrays in `series` and in the result
        have time as axis -3. An array whose time axis has the length 1 is constant.
        """
        found = []
        for time in range(length)[:: -1 if reverse else 1]:
            items = tree_map(lambda m, t=time: m[..., min(t, m.shape[-3] - 1), :, :], series)
            state, result = step(state, items, time)
            found += [] if result is None else [result]
        in_order = found[:: -1 if reverse else 1] or [None]
        return state, tree_map(lambda *parts: self.xp.stack(parts, axis=-3), *in_order)

    def on_host(
        self, function: Callable[..., Sequence[Array]], arrays: Arrays, outputs: Sequence[Output]
    ) -> list[Array]:
        """Calls a NumPy function on copies of the arrays, and moves its results to the device.

        All arrays have the same batch shape, and the first of them holds matrices.
        """
        given = [m for m in arrays if m is not None]
        batch, dtype = tuple(given[0].shape[:-2]), self.dtype_name(given[0])
        # The arrays are packed into one, so that there is only one transfer each way.
        packed = self.to_host(pack(self.xp, given, batch))
        unpacked = iter(unpack(np, packed, [tuple(m.shape[len(batch) :]) for m in given]))
        results = function(*(m if m is None else next(unpacked) for m in arrays))

        dtypes = [result_dtype_name(kind, dtype) for _, kind in outputs]
        carrier = next(filter(is_complex, dtypes), dtype)
        packed = self.from_host(pack(np, [np.asarray(m, carrier) for m in results], batch))
        parts = unpack(self.xp, packed, [output.shape for output in outputs])
        return [
            self.convert(m if is_complex(name) == is_complex(carrier) else self.xp.real(m), name)
            for m, name in zip(parts, dtypes, strict=True)
        ]


def _leaves(items: Any) -> list[Any]:
    if not isinstance(items, list | tuple):
        return [items]
    return [leaf for item in items for leaf in _leaves(item)]


def unravel(members: Array, batch: Shape, own: Shape) -> list[Array]:
    """Converts flat indices into `batch` to indices into `own`, a shape that broadcasts to it."""
    first = len(batch) - len(own)
    return [members // math.prod(batch[axis + 1 :]) % size for axis, size in enumerate(own, first)]
