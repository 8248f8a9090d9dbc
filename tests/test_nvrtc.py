"""The CUDA source under NVRTC, and our calls against CuPy itself. No GPU is needed."""

import io
import re

import cupy_double
import pytest

from riccatix._kernel import cuda_source

pytestmark = pytest.mark.nvrtc


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


def compiled(cupy, dtype, n, m, *options):
    """The launcher's source and options, with the one that CuPy adds, and the compiler's log."""
    name, log = cuda_source.entry_name(dtype, n, m), io.StringIO()
    output = "ptx" if "-arch=compute_80" in options else "cubin"
    program = cupy.cuda.compiler._NVRTCProgram(
        cuda_source.source(), name_expressions=[name], method=output
    )
    code, symbols = program.compile((*cuda_source.OPTIONS, "-ftz=true", *options), log)
    assert name in symbols
    return code, log.getvalue()


@pytest.mark.parametrize(("dtype", "architecture"), [("float64", "sm_80"), ("float32", "sm_90")])
def test_the_largest_kernel_fits_its_local_memory(cupy, dtype, architecture):
    n = cuda_source.MAX_ORDER[dtype]
    _, log = compiled(cupy, dtype, n, n, f"-arch={architecture}", "--ptxas-options=-v")
    local_bytes = int(re.search(r"(\d+) bytes cumulative stack size", log)[1])
    assert 0.75 * cuda_source.MAX_LOCAL_BYTES < local_bytes <= cuda_source.MAX_LOCAL_BYTES


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_step_is_left_open_to_contraction(cupy, dtype):
    # PTX may fuse a product and a sum only if they carry no rounding modifier.
    ptx = compiled(cupy, dtype, 2, 1, "-arch=compute_80")[0].decode()
    arithmetic = set(re.findall(r"\b(?:add|sub|mul|fma)(?:\.\w+)*\.f(?:32|64)\b", ptx))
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
        (cupy_double.ndarray, cupy.ndarray),
        (cupy_double.Device, cupy.cuda.Device),
        (cupy_double.cupy.get_default_memory_pool(), cupy.cuda.MemoryPool),
    ]
    for double, real in pairs:
        assert [name for name in public(double) if not hasattr(real, name)] == []
    with cupyx.errstate(linalg="ignore"):
        assert cupyx.geterr()["linalg"] == "ignore"
