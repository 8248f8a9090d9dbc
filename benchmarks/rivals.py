"""On one thread, beside rivals that neither refine nor check: WPILib, and a plain doubling loop.

All sides are held to AVX2, unless RICCATIX_SIMD=avx512 is set.
"""

import os

HELD_TO_AVX2 = os.environ.setdefault("RICCATIX_SIMD", "avx2") == "avx2"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
if HELD_TO_AVX2:
    os.environ["OPENBLAS_CORETYPE"] = "Haswell"
    os.environ["XLA_FLAGS"] += " --xla_cpu_max_isa=AVX2"
os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

# ruff: noqa: E402  (the libraries read those settings as they load)
import argparse
import ctypes
import subprocess
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import plain_loops
from tables import print_header, print_row, short
from workload import best_times, distance, equations, in_turns, size_of, stable_equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)
ORDERS = (2, 4, 12, 32, 128, 400, 1000)
KINDS = ("dare", "care", "dlyap", "lyap")
# Its matrices live on the stack.
MAX_WPILIB_ORDER = 32
# A loop over a large batch at once would leave the cache.
CHUNK_ENTRIES = 1 << 15


def wpilib(a, b, q, r):
    (count, n, m), here = b.shape, Path(__file__).resolve().parent
    flags = ["-mavx2", "-mfma"] if HELD_TO_AVX2 else ["-march=native"]
    path = here.parent / "build" / f"wpilib-{n}-{m}{flags[0]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        (wheels,) = find_spec("native").submodule_search_locations
        flags += [f"-I{wheels}/{name}/include" for name in ("wpimath", "wpiutil")]
        flags += ["-std=c++20", "-O3", "-DNDEBUG", "-shared", "-fPIC"]
        flags += [f"-DSTATES={n}", f"-DINPUTS={m}"]
        subprocess.run(["g++", *flags, here / "wpilib.cpp", "-o", path], check=True)
    solve, x = ctypes.CDLL(path).solve, np.empty_like(a)
    arguments = ctypes.c_long(count), *(ctypes.c_void_p(m.ctypes.data) for m in (a, b, q, r, x))
    return lambda: (solve(*arguments), x)[1]


def rivals_for(kind, data):
    loop, size = getattr(plain_loops, kind), max(1, CHUNK_ENTRIES // data[0][0].size)
    chunks = [[m[i : i + size] for m in data] for i in range(0, len(data[0]), size)]
    jitted, on_device = (
        jax.jit(partial(loop, jax.numpy, jax.lax.while_loop)),
        jax.device_put(chunks),
    )
    rivals = {
        "NumPy": lambda: [loop(np, plain_loops.python_loop, *chunk) for chunk in chunks],
        "JAX": lambda: jax.block_until_ready([jitted(*chunk) for chunk in on_device]),
    }
    if kind == "dare" and data[0].shape[-1] <= MAX_WPILIB_ORDER:
        whole = wpilib(*data)
        rivals["WPILib"] = lambda: [whole()]
    return rivals


def compare(kind, n):
    _, m, batch = size_of(n)
    data = stable_equations(n, batch, kind == "dlyap") if "lyap" in kind else equations(n, m, batch)
    ours, rivals = partial(getattr(rx, kind), *data, workers=1), rivals_for(kind, data)
    solution = ours()
    assert solution.error.max() < 1e-14
    for name, rival in rivals.items():
        assert distance(np.concatenate(rival()), solution.x) < 1e-5, f"{name} has another answer"
    fastest = list(rivals)[np.argmin(best_times(*rivals.values(), seconds=0.1, rounds=1))]
    mine, theirs = (
        in_turns(ours, rivals[fastest], rounds=15 if n < 400 else 7 if n < 1000 else 2) / batch
    )
    ratios = theirs.min() / mine.min(), np.median(theirs / mine)
    times = (short(1e6 * times.min()) for times in (mine, theirs))
    print_row(n, kind, fastest, *times, *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    chosen = parser.parse_args()
    print_header(
        "n", "kind", "fastest rival", "ours, µs", "its, µs", "ratio of the best", "median ratio"
    )
    for kind in chosen.kinds:
        for n in chosen.orders:
            compare(kind, n)
