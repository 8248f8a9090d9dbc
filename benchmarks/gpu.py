"""Whether it works on this GPU, as one report to paste: the backend suite, and the timing
workload on each library's arrays beside the CPU kernel."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from tables import print_header, print_row, short
from workload import KINDS, SIZES, best_times, distance, equations

import riccatix as rx

# A GPU needs a larger batch than a CPU to be busy.
COPIES = 10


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


def cell(library, solve, data, wanted):
    try:
        call, fetch = library(solve, data)
        if (missed := distance(fetch(call()), wanted)) > 8 * np.finfo(wanted.dtype).eps:
            return f"wrong by {missed:.0e}"
        return short(1e6 * best_times(call)[0] / len(wanted))
    except Exception as error:  # the report goes on, and says what failed
        return f"{type(error).__name__}: {error}".splitlines()[0][:60]


def run_suite():
    """Whether it passed, and its summary."""
    suite = Path(__file__).resolve().parents[1] / "tests/test_backends.py"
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
    print_header("n", "kind", "dtype", "CPU kernel", *LIBRARIES)
    for n, m, batch in SIZES[:3]:
        for dtype in ("float64", "float32"):
            data = [matrix.astype(dtype) for matrix in equations(n, m, COPIES * batch)]
            for kind in KINDS:
                solve = getattr(rx, kind)
                wanted, (on_cpu,) = solve(*data).x, best_times(partial(solve, *data))
                cells = (cell(library, solve, data, wanted) for library in LIBRARIES.values())
                print_row(n, kind, dtype, short(1e6 * on_cpu / len(wanted)), *cells)
    print("----- to here -----")
    return passed


if __name__ == "__main__":
    sys.exit(not report())
