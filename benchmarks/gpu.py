"""Whether it works on this GPU, as one report to paste: the backend suite, and the timing
workload on each library's arrays beside the CPU kernel. It fails on any wrong result."""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from tables import print_header, print_row, short
from workload import best_times, distance, equations

import riccatix as rx
from riccatix._kernel import cuda

#: States, inputs, batch, kind and dtype. A GPU needs a larger batch than a CPU to be busy.
WORKLOADS = [
    (n, m, batch, "dare", "float64")
    for n, m, most in ((4, 2, 200_000), (12, 4, 40_000), (32, 8, 4000), (48, 12, 2000))
    for batch in (30, 1000, most)
]
WORKLOADS += [(12, 4, 40_000, *rest) for rest in (("care", "float64"), ("dare", "float32"))]


def on_cupy(solve, data):
    """A function that solves and waits for the device, and one that fetches its result."""
    import cupy

    arrays = [cupy.asarray(matrix) for matrix in data]

    def call():
        x = solve(*arrays).x
        cupy.cuda.get_current_stream().synchronize()
        return x

    return call, cupy.asnumpy


def on_jax(solve, data):
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled, arrays = (
        jax.jit(lambda *data: solve(*data).x),
        jax.device_put(data, jax.devices("gpu")[0]),
    )
    return lambda: jax.block_until_ready(compiled(*arrays)), np.asarray


def on_torch(solve, data):
    import torch

    tensors = [torch.tensor(matrix, device="cuda") for matrix in data]

    def call():
        x = solve(*tensors).x
        torch.cuda.synchronize()
        return x

    return call, partial(torch.Tensor.numpy, force=True)


LIBRARIES = {"CuPy": on_cupy, "JAX": on_jax, "PyTorch": on_torch}


class Cell(NamedTuple):
    text: str
    is_right: bool


def cell(library, solve, data, wanted, seconds=0.5):
    try:
        call, fetch = library(solve, data)
        if not (missed := distance(fetch(call()), wanted)) <= 8 * np.finfo(wanted.dtype).eps:
            return Cell(f"WRONG by {missed:.0e}", False)
        return Cell(short(1e6 * best_times(call, seconds=seconds)[0] / len(wanted)), True)
    except Exception as error:  # the report goes on, and says what failed
        return Cell(f"{type(error).__name__}: {error}".splitlines()[0][:60], False)


def cells(solve, data, wanted):
    """Each library on the kernel, whatever the order, and then in its own array code."""
    with (
        patch.object(cuda, "MAX_ORDER", 60),
        warnings.catch_warnings(action="error", category=rx.RiccatiWarning),
    ):
        found = [cell(library, solve, data, wanted) for library in LIBRARIES.values()]
    with patch.dict(os.environ, RICCATIX_KERNEL="0"):
        return found + [cell(library, solve, data, wanted) for library in LIBRARIES.values()]


def run_suite():
    """Whether it passed, and its summary."""
    suite = Path(__file__).resolve().parents[1] / "tests/backends/test_backends.py"
    selected = "(cupy and not double and not simulated) or jax or torch"
    command = [sys.executable, "-m", "pytest", "--gpu", "-q", "--tb=line", "-k", selected, suite]
    run = subprocess.run(command, capture_output=True, text=True)
    return run.returncode == 0, "\n".join(run.stdout.splitlines()[-25:])


def report():
    print("Running the backend suite, which takes some minutes.", file=sys.stderr)
    passed, summary = run_suite()
    print("----- riccatix on a GPU: paste from here -----")
    rx.show_config()
    query = ["nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv,noheader"]
    print("GPU:", subprocess.getoutput(" ".join(query)))
    print(f"\nThe backend suite {'passed' if passed else 'FAILED'}.\n{summary}")
    print("\nMicroseconds per equation.")
    routes = (f"{name}, {route}" for route in ("kernel", "arrays") for name in LIBRARIES)
    print_header("n", "batch", "kind", "dtype", "CPU kernel", *routes)
    for n, m, batch, kind, dtype in WORKLOADS:
        data, solve = [matrix.astype(dtype) for matrix in equations(n, m, batch)], getattr(rx, kind)
        wanted, (on_cpu,) = solve(*data).x, best_times(partial(solve, *data))
        row = cells(solve, data, wanted)
        passed = passed and all(found.is_right for found in row)
        print_row(
            n, batch, kind, dtype, short(1e6 * on_cpu / batch), *(found.text for found in row)
        )
    print("----- to here -----")
    return passed


if __name__ == "__main__":
    sys.exit(not report())
