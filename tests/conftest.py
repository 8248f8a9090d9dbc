import os
import zlib
from itertools import compress

import numpy as np
import pytest
from support import simulated_cuda
from support.backends import BACKENDS, opened

import riccatix as rx

# JAX reads this once, when it first computes.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="fail if CuPy, JAX or PyTorch finds no GPU")
    parser.addoption("--backends", help="run only the tests on these, such as cupy,jax")
    parser.addoption("--part", help="run only every nth test, such as 2/16")
    parser.addoption("--ptx", action="store_true", help="simulate CUDA on the PTX that NVRTC makes")


def pytest_configure(config):
    simulated_cuda.runs_ptx = config.getoption("ptx")
    if not config.getoption("gpu"):
        # LLVM's optimizer takes two thirds of the time that JAX needs to compile the array code.
        # XLA's own passes still run, and the fixture `optimizing_jax` turns LLVM's back on.
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


QUICK_FILES = ("failures", "gate", "inputs", "kernel", "layout", "overwriting", "solution")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if backends := config.getoption("backends"):
        params = (item.callspec.params if hasattr(item, "callspec") else {} for item in items)
        items[:] = compress(items, [m.get("backend") in backends.split(",") for m in params])
    if part := config.getoption("part"):
        number, count = map(int, part.split("/"))
        items[:] = items[number - 1 :: count]
    for item in items:
        in_quick_file = item.path.stem.removeprefix("test_") in QUICK_FILES
        needs_only_numpy = "backend" not in item.fixturenames and not item.get_closest_marker("jax")
        if (in_quick_file and needs_only_numpy) or item.originalname == "test_reference_cases":
            item.add_marker("quick")


@pytest.fixture
def rng(request):
    return np.random.default_rng(zlib.crc32(request.node.originalname.encode()))


@pytest.fixture(params=["care", "dare"])
def kind(request):
    return request.param


@pytest.fixture
def solve(kind):
    return getattr(rx, kind)


@pytest.fixture
def discrete(kind):
    return kind == "dare"


@pytest.fixture
def lyap(discrete):
    return rx.dlyap if discrete else rx.lyap


@pytest.fixture
def residual_of(kind):
    return getattr(rx, f"{kind}_residual")


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    """Each array library, with and without the kernel where that makes a difference."""
    with opened(request.param, request, monkeypatch) as library:
        yield library


@pytest.fixture(params=["kernel", "arrays", "qz"])
def route(request, monkeypatch):
    """The options that send NumPy arrays down each route."""
    if request.param == "arrays":
        monkeypatch.setenv("RICCATIX_KERNEL", "0")
    return {"method": "qz" if request.param == "qz" else "auto"}


@pytest.fixture(params=["1", "0"], ids=["kernel", "arrays"])
def kernel_on_and_off(request, monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", request.param)


@pytest.fixture
def optimizing_jax():
    """For a test that an optimizer could break, as by undoing the error-free arithmetic."""
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def strict_jax():
    import jax

    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
