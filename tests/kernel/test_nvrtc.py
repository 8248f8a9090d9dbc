"""What NVRTC makes of the CUDA source, for CuPy and for XLA. It needs no GPU."""

import io
import locale
import re
import subprocess
import sys
from enum import IntEnum
from pathlib import Path

import pytest
from support import cupy_double
from support.families import plain
from support.simulated_cuda import MODULES

import riccatix as rx
from riccatix._kernel import cuda, cuda_source, nvrtc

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
    assert 0 < stack_bytes(log) < MAX_STACK_BYTES


def ptx_for_xla(operation, extended):
    source = cuda_source.source(operation, extended, for_xla=True)
    return nvrtc.ptx_of(source, cuda_source.OPTIONS)


def stack_bytes(log):
    return max(map(int, re.findall(r"(\d+) bytes (?:cumulative stack|stack frame)", log)))


@pytest.mark.parametrize(("operation", "extended"), MODULES)
def test_each_module_for_xla_assembles_as_old_ptx_with_a_small_stack(operation, extended, tmp_path):
    """Like the driver, ptxas refuses instructions that are newer than the PTX's label."""
    ptxas = next(path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/ptxas"))
    (source := tmp_path / "module.ptx").write_text(ptx := ptx_for_xla(operation, extended))
    assert "\n.version 7.8\n" in ptx
    command = [ptxas, "-v", "-arch=sm_80", source, "-o", tmp_path / "module.cubin"]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert "warning" not in log
    assert 0 < stack_bytes(log) < MAX_STACK_BYTES


def test_no_step_is_left_open_to_contraction():
    # PTX may fuse a product and a sum only if they carry no rounding modifier.
    steps = r"\b(?:add|sub|mul|fma)(?:\.\w+)*\.f64\b"
    arithmetic = set(re.findall(steps, ptx_for_xla("solve", False)))
    assert {step.split(".")[0] for step in arithmetic} == {"add", "sub", "mul", "fma"}
    assert all(".rn." in step for step in arithmetic)


@pytest.mark.parametrize(("operation", "extended"), MODULES)
def test_cupy_s_option_flushes_no_subnormal_number(operation, extended):
    options = *cuda_source.OPTIONS, "-ftz=true"
    ptx = nvrtc.ptx_of(cuda_source.source(operation, extended), options)
    assert not re.findall(r"cvt\S*\.ftz\S*", ptx)
    assert "cvt.f64.f32" in ptx


TINY = 'extern "C" __global__ void clear(int* number) { *number = 0; }'


def test_ptx_is_cached_on_disk_and_a_damaged_file_is_replaced(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compilations, compile_anew = [], nvrtc._compile
    monkeypatch.setattr(
        nvrtc, "_compile", lambda *given: compilations.append(1) or compile_anew(*given)
    )
    ptx = nvrtc.ptx_of(TINY, ())
    assert (nvrtc.ptx_of(TINY, ()), len(compilations)) == (ptx, 1)
    (stored,) = (tmp_path / "riccatix").iterdir()
    stored.write_bytes(stored.read_bytes()[:-20])
    assert (nvrtc.ptx_of(TINY, ()), nvrtc.ptx_of(TINY, ()), len(compilations)) == (ptx, ptx, 2)
    assert nvrtc.ptx_of(TINY.replace("0", "1"), ()) != ptx


def test_compiling_needs_no_cache_and_leaves_the_locale(monkeypatch, tmp_path):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a file"))
    before = locale.setlocale(locale.LC_ALL)
    assert ".entry clear" in nvrtc.ptx_of(TINY, ())
    assert locale.setlocale(locale.LC_ALL) == before
    with pytest.raises(nvrtc.CompileError, match="nonsense"):
        nvrtc.ptx_of("nonsense", ())


@pytest.mark.jax
@pytest.mark.parametrize("method", ["auto", "doubling"])
@pytest.mark.parametrize("order", [0, 1], ids=["value", "gradient"])
def test_jax_lowers_for_cuda_to_a_short_program_without_a_gpu(method, order, rng):
    jax = pytest.importorskip("jax")
    data = plain(rng, 4, 2, (4096,), e=True, s=True, dtype="float32")

    def loss(data):
        return rx.dare(**data, method=method).x.sum()

    traced = jax.jit(jax.grad(loss) if order else loss).trace(data)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # Each operation has a second call, of the extended module, inside a branch.
    assert text.count("__gpu$xla.gpu.ptx") == 2 * (1 + order)
    assert "stablehlo.while" not in text
    assert text.count("stablehlo.") <= 600
    assert ("callback" in text) == (method == "auto")


@pytest.mark.jax
def test_jax_exports_array_code(rng):
    jax = pytest.importorskip("jax")
    solve = jax.jit(lambda data: rx.dare(**data, method="doubling", refine=False).x)
    exported = jax.export.export(solve, platforms=["cuda"])(plain(rng, 2, 1, dtype="float32"))
    assert not re.search("callback|ptx", exported.mlir_module())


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
    rx.show_config()
    route = "array code, since CuPy finds no GPU" if cuda.why_unavailable() else "the CUDA kernel"
    assert f"CuPy on a GPU: {route}" in capsys.readouterr().out
