"""A stand-in for CuPy on NumPy's memory. It keeps CuPy's rules and counts the traffic.

It offers only calls that CuPy batches. test_nvrtc.py checks those names against CuPy itself.
The rules are those of CuPy 14.2 and array-api-compat 1.16:

- An operand is an array of the current device, a NumPy scalar, or exactly a Python number.
- An operator is left to the other operand if that one's `__array_ufunc__` is None.
- Only `asarray` heeds `device=`. All other new arrays land on the current device.
- A nested list holds only CuPy arrays or none.
- `asarray` copies memory of another device to the current one, and refuses a null pointer.
- Without NVRTC, array code fails as a module does.
"""

import operator
import sys
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from enum import Enum
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

from riccatix import _backends
from riccatix._kernel import cuda
from support import simulated_cuda

FUNCTIONS = (
    *("abs", "all", "any", "astype", "clip", "concat", "conj", "exp", "full_like", "imag"),
    *("isfinite", "isnan", "max", "maximum", "min", "minimum", "ones_like", "real", "sqrt"),
    *(
        "argmin",
        "atan",
        "atan2",
        "cos",
        "hypot",
        "sin",
        "sort",
        "argsort",
        "ceil",
        "log",
        "log2",
        "multiply",
        "sign",
        "stack",
        "sum",
        "take",
        "take_along_axis",
        "where",
        "zeros_like",
    ),
)
#: These make views, which need no device.
VIEWS = ("broadcast_to", "matrix_transpose", "reshape")
CONSTRUCTORS = ("arange", "empty", "eye", "zeros")
CONSTANTS = (
    *("bool", "complex64", "complex128", "finfo", "float32", "float64", "inf", "int32", "int64"),
    *("isdtype", "nan", "uint8"),
)
METHODS = ("copy", "fill", "view")

traffic = Counter()
# The modules that have passed their check. They are kept from test to test.
_checked = {}


class _State(threading.local):
    """As in CuPy, each thread has its own current device and stream."""

    device = stream = 0
    linalg = "raise"
    free_bytes, total_bytes = 1 << 32, 1 << 33


state = _State()


class Device:
    def __init__(self, id):
        self.id = id

    def __eq__(self, other):
        return self.id == other.id

    def __enter__(self):
        self.previous, state.device = state.device, self.id

    def __exit__(self, *exception):
        state.device = self.previous

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    @property
    def mem_info(self):
        return state.free_bytes, state.total_bytes

    def synchronize(self):
        traffic["waits"] += 1


def _unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was passed to CuPy")
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    if isinstance(value, Enum):
        raise TypeError(f"Unsupported type {type(value)}")
    if not isinstance(value, ndarray):
        return value
    if value.device.id != state.device:
        raise ValueError(f"an array of device {value.device.id} is used on device {state.device}")
    return value.values


def _wrap(value):
    if isinstance(value, tuple):
        return tuple(map(_wrap, value))
    return ndarray(value, state.device) if isinstance(value, np.ndarray | np.generic) else value


def _on_device(function, waits=False):
    def call(*arguments, **options):
        simulated_cuda.require_nvrtc()
        traffic["waits"] += waits
        options = {name: _unwrap(value) for name, value in options.items()}
        with np.errstate(all="ignore"):
            return _wrap(function(*_unwrap(arguments), **options))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device):
        self.values, self.device = np.asarray(values), Device(device)
        for name in ("shape", "ndim", "size", "dtype", "strides"):
            setattr(self, name, getattr(self.values, name))

    def __array__(self, *arguments, **options):
        raise TypeError("CuPy allows no implicit conversion to NumPy")

    def get(self):
        traffic.update(waits=1, downloads=1, downloaded=self.size)
        return self.values.copy()

    @property
    def data(self):
        simulated_cuda.exposed[id(self)] = self
        return SimpleNamespace(ptr=self.values.ctypes.data)

    @property
    def mT(self):
        return ndarray(self.values.mT, self.device.id)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, ndarray) for part in parts):
            # The ellipsis keeps a single entry an array.
            return ndarray(self.values[parts if ... in parts else (*parts, ...)], self.device.id)
        masks = any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
        return _on_device(operator.getitem, waits=masks)(self, index)

    def __setitem__(self, index, values):
        masks = isinstance(index, ndarray) and index.dtype == bool
        _on_device(operator.setitem, waits=masks)(self, index, values)


def _operator(name):
    apply = _on_device(getattr(np.ndarray, name))

    def call(array, other):
        defers = not isinstance(other, ndarray) and getattr(other, "__array_ufunc__", ...) is None
        return NotImplemented if defers else apply(array, other)

    return call


def _scalar(kind):
    return lambda array: kind(array.get())


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(ndarray, _method, _operator(_method))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in ("__abs__", "__neg__", "__invert__", *METHODS):
    setattr(ndarray, _name, _on_device(getattr(np.ndarray, _name)))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", _scalar(_kind))


def _constructor(function):
    def call(*arguments, device, **options):
        return ndarray(function(*arguments, **options), state.device)

    return call


def _view(function):
    def call(array, *arguments):
        found = function(array.values, *arguments)
        if found.size and not np.may_share_memory(found, array.values):
            return _on_device(function)(array, *arguments)
        return ndarray(found, array.device.id)

    return call


def asarray(source, *, device=None, copy=None):
    if isinstance(source, ndarray):
        return source.copy() if copy else source
    if not isinstance(source, np.ndarray | np.generic | list | tuple | int | float | complex):
        # Another library's device memory, which in the tests is its CPU memory.
        if hasattr(source, "data_ptr") and source.numel() and not source.data_ptr():
            raise ValueError("CuPy refuses a null pointer")
        is_here = source.__dlpack_device__()[1] == state.device
        return ndarray(np.asarray(source) if is_here else np.asarray(source).copy(), state.device)
    traffic["uploads"] += 1
    return ndarray(np.array(source), state.device if device is None else device.id)


class Stream:
    @classmethod
    def from_external(cls, stream):
        found = cls()
        _, found.ptr = stream.__cuda_stream__()
        return found

    def __enter__(self):
        self.previous, state.stream = state.stream, self.ptr

    def __exit__(self, *exception):
        state.stream = self.previous


def _factorization(function):
    def call(matrix, *right):
        if right and matrix.shape[:-2] != right[0].shape[:-2]:
            raise ValueError("CuPy's solve does not broadcast")
        traffic["waits"] += state.linalg == "raise"
        # A singular member raises nothing, and its result is arbitrary.
        found = np.full_like(right[0] if right else matrix, 7)
        for member in np.ndindex(matrix.shape[:-2]):
            with suppress(np.linalg.LinAlgError):
                found[member] = function(matrix[member], *(side[member] for side in right))
        return found

    return _on_device(call)


@contextmanager
def errstate(*, linalg):
    previous, state.linalg = state.linalg, linalg
    try:
        yield
    finally:
        state.linalg = previous


def _module(name, **members):
    module = ModuleType(name)
    module.__dict__.update(members)
    return module


xp = _module(
    "array_api_compat.cupy",
    **{name: _on_device(getattr(np, name)) for name in FUNCTIONS},
    **{name: _view(getattr(np, name)) for name in VIEWS},
    **{name: _constructor(getattr(np, name)) for name in CONSTRUCTORS},
    **{name: getattr(np, name) for name in CONSTANTS},
    asarray=asarray,
    nonzero=_on_device(np.nonzero, waits=True),
    linalg=SimpleNamespace(
        diagonal=_on_device(np.linalg.diagonal),
        slogdet=_on_device(lambda matrix: tuple(np.linalg.slogdet(matrix))),
        svd=_on_device(
            lambda matrix, **options: tuple(np.linalg.svd(matrix, **options)), waits=True
        ),
        inv=_factorization(np.linalg.inv),
        solve=_factorization(np.linalg.solve),
    ),
)
_pool = SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0)
cupy = _module(
    "cupy",
    ndarray=ndarray,
    asarray=asarray,
    cuda=SimpleNamespace(
        Device=Device,
        Stream=Stream,
        set_allocator=lambda allocator: None,
        runtime=SimpleNamespace(getDeviceCount=lambda: 2, getDevice=lambda: state.device),
    ),
    get_default_memory_pool=lambda: _pool,
    RawModule=partial(simulated_cuda.RawModule, state),
)


def put(values, device=1):
    """Not on the default device, so that forgetting the device shows."""
    return ndarray(np.array(values), device)


@contextmanager
def installed(monkeypatch):
    # benchmarks/gpu.py runs the tests of JAX even where this is missing.
    import array_api_compat

    backend = "riccatix._backends.cupy"
    for module in (cupy, xp, _module("cupyx", errstate=errstate)):
        monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(vars(array_api_compat), "cupy", xp)
    monkeypatch.delitem(sys.modules, backend, raising=False)
    monkeypatch.delitem(vars(_backends), "cupy", raising=False)
    monkeypatch.setattr(cuda, "_checked", _checked)
    monkeypatch.setattr(cuda, "distrusted", {})
    traffic.clear()
    try:
        yield
    finally:
        sys.modules.pop(backend, None)
        vars(_backends).pop("cupy", None)
