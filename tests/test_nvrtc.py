"""The CUDA source through CuPy's own compile path, and the double against CuPy. It needs no GPU."""

import io
import re
from enum import IntEnum

import cupy_double
import pytest
from simulated_cuda import MODULES

from riccatix._kernel import cuda_source

pytestmark = pytest.mark.nvrtc

MAX_STACK_BYTES = 2048


@pytest.fixture
def cupy(monkeypatch):
    cupy = pytest.importorskip("cupy")
    # Its cache is kept for each device, which takes a driver.
    compiler, name = cupy.cuda.compiler, "_get_arch_for_options_for_nvrtc"
    monkeypatch.setattr(compiler, name, getattr(compiler, name).__wrapped__)
    return cupy


def compiled(cupy, operation, extended, architecture, *options):
    """What `RawModule` does short of loading the result, with the options that CuPy adds."""
    log, options = io.StringIO(), (*cuda_source.OPTIONS, *options, "-ftz=true")
    code, _ = cupy.cuda.compiler._compile_using_nvrtc_no_warning(
        cuda_source.source(operation, extended), options, architecture, log_stream=log
    )
    return code, log.getvalue()


@pytest.mark.parametrize(("operation", "extended"), MODULES)
def test_each_module_compiles_with_a_small_stack(cupy, operation, extended):
    code, log = compiled(
        cupy, operation, extended, "90" if extended else "80", "--ptxas-options=-v"
    )
    assert cuda_source.ENTRY.encode() in code
    assert "warning" not in log
    assert (
        0
        < max(map(int, re.findall(r"(\d+) bytes (?:cumulative stack|stack frame)", log)))
        < MAX_STACK_BYTES
    )


def test_no_step_is_left_open_to_contraction(cupy, monkeypatch):
    # PTX may fuse a product and a sum only if they carry no rounding modifier.
    monkeypatch.setattr(cupy.cuda.compiler, "_use_ptx", True)
    ptx = compiled(cupy, "solve", False, "75")[0].decode()
    arithmetic = set(re.findall(r"\b(?:add|sub|mul|fma)(?:\.\w+)*\.f64\b", ptx))
    assert {step.split(".")[0] for step in arithmetic} == {"add", "sub", "mul", "fma"}
    assert all(".rn." in step for step in arithmetic)


def test_cupy_has_all_that_the_double_offers(cupy):
    import cupyx
    from array_api_compat import cupy as xp

    def public(thing):
        return [name for name in vars(thing) if not name.startswith("_")]

    pairs = [
        (cupy_double.xp, xp),
        (cupy_double.xp.linalg, xp.linalg),
        (cupy_double.cupy, cupy),
        (cupy_double.cupy.cuda, cupy.cuda),
        (cupy_double.cupy.cuda.runtime, cupy.cuda.runtime),
        (cupy_double.ndarray, cupy.ndarray),
        (cupy_double.Device, cupy.cuda.Device),
        (cupy_double.Stream, cupy.cuda.Stream),
        (cupy_double.cupy.get_default_memory_pool(), cupy.cuda.MemoryPool),
    ]
    for double, real in pairs:
        assert [name for name in public(double) if not hasattr(real, name)] == []
    with cupyx.errstate(linalg="ignore"):
        assert cupyx.geterr()["linalg"] == "ignore"


def test_cupy_refuses_an_enum_as_the_double_does(cupy):
    with pytest.raises(TypeError, match="Unsupported type"):
        cupy._core._scalar.CScalar(IntEnum("Code", "FIRST").FIRST)


def test_show_config_says_why_there_is_no_kernel(cupy, capsys):
    import riccatix as rx
    from riccatix._kernel import cuda

    rx.show_config()
    route = "array code, since CuPy finds no GPU" if cuda.why_unavailable() else "the CUDA kernel"
    assert f"CuPy on a GPU: {route}" in capsys.readouterr().out
