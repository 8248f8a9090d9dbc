"""The array libraries that the same tests run on."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from support import cupy_double

BACKENDS = [
    "numpy",
    "numpy_without_kernel",
    "strict",
    "cupy_double",
    "cupy_simulated",
    "cupy",
    pytest.param("jax", marks=pytest.mark.jax),
    pytest.param("jax_jit", marks=pytest.mark.jax),
    pytest.param("torch", marks=pytest.mark.torch),
]
#: Without the two that only wrap NumPy's array code, and are several times slower than that.
IN_OWN_ARITHMETIC = [name for name in BACKENDS if name not in ("strict", "cupy_double")]
FIELDS = ("x", "gain", "status", "ok", "residual", "error", "used_qz", "poles")


def as_jax(data):
    import jax

    return jax.tree.map(jax.numpy.asarray, data)


@dataclass
class Backend:
    put: Callable
    get: Callable
    compile: Callable = None

    def call(self, function, data, **options):
        """`function` on NumPy data that are moved to the device first."""
        arrays = {name: self.put(np.asarray(matrix)) for name, matrix in data.items()}
        if self.compile:
            return self.compile(lambda arrays: function(**arrays, **options))(arrays)
        return function(**arrays, **options)

    def owns(self, array):
        example = self.put(np.zeros(1))
        return isinstance(array, type(example)) and array.device == example.device


def _no_gpu(request, library):
    message = f"{library} finds no GPU"
    pytest.fail(message) if request.config.getoption("gpu") else pytest.skip(message)


@contextmanager
def opened(name, request, monkeypatch):
    if name in ("numpy_without_kernel", "cupy_double"):
        monkeypatch.setenv("RICCATIX_KERNEL", "0")
    if name.startswith("numpy"):
        yield Backend(np.asarray, np.asarray)
    elif name == "strict":
        import array_api_strict as xp

        device = xp.Device("device1")
        yield Backend(
            lambda m: xp.asarray(m, device=device), lambda m: np.from_dlpack(m, device="cpu")
        )
    elif name in ("cupy_double", "cupy_simulated"):
        with cupy_double.installed(monkeypatch):
            yield Backend(cupy_double.put, cupy_double.ndarray.get)
    elif name == "cupy":
        try:
            import cupy

            cupy.zeros(1)
        except (ImportError, RuntimeError):
            _no_gpu(request, "CuPy")
        yield Backend(cupy.asarray, cupy.asnumpy)
    elif name == "torch":
        torch = pytest.importorskip("torch")
        device = "cuda" if request.config.getoption("gpu") else "cpu"
        if device == "cuda" and not torch.cuda.is_available():
            _no_gpu(request, "PyTorch")
        yield Backend(
            lambda m: torch.from_numpy(np.array(m)).to(device), lambda m: m.numpy(force=True)
        )
    else:
        jax = pytest.importorskip("jax")
        request.getfixturevalue("strict_jax")
        if request.config.getoption("gpu") and jax.default_backend() != "gpu":
            _no_gpu(request, "JAX")
        yield Backend(jax.numpy.asarray, np.asarray, jax.jit if name == "jax_jit" else None)
