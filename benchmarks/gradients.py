"""A jitted, vmapped value_and_grad of trace(X) beside Contrax, and JAX's solve beside NumPy's."""

import multiprocessing
import os
from functools import partial
from itertools import product
from unittest.mock import patch

import contrax
import jax
import numpy as np
from jitted import compiled
from tables import print_header, print_row, short
from workload import KINDS, SIZES, best_times, distance, equations, in_turns, stable_equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)
LYAPUNOV = ("lyap", "dlyap")
# XLA's thread pool can slow a loop over small matrices, so the peer is also timed without it.
XLA_FLAGS = ("", "--xla_cpu_multi_thread_eigen=false")


def solver(library, kind):
    """X as a function of the matrices."""
    solve = getattr(library, kind)
    if library is rx:
        return lambda *data: solve(*data).x
    return solve if kind in LYAPUNOV else lambda *data: solve(*data).S


def gradient_of(solve, data):
    everything = tuple(range(len(data)))
    return jax.vmap(jax.value_and_grad(lambda *data: solve(*data).trace(), everything))


def time_contrax(kind, data):
    call, _ = compiled(gradient_of(solver(contrax, kind), data), data)
    return best_times(call)[0] / len(data[0]), np.asarray(call()[1][0])


def best_of_contrax(kind, data):
    """It can deadlock in JAX's batched LAPACK calls, so each slice gets a process and a limit."""
    results = []
    for count, flags in product((len(data[0]) // 10, 50), XLA_FLAGS):
        with (
            patch.dict(os.environ, XLA_FLAGS=flags),
            multiprocessing.get_context("spawn").Pool(1) as pool,
        ):
            task = pool.apply_async(time_contrax, (kind, [matrix[:count] for matrix in data]))
            task.wait(40)
            results += [task.get()] if task.ready() else []
    return min(results, key=lambda result: result[0])


def compare(kind, n, m, batch):
    solve = solver(rx, kind)
    data = (
        stable_equations(n, batch, kind == "dlyap") if kind in LYAPUNOV else equations(n, m, batch)
    )
    gradient, first_gradient = compiled(gradient_of(solve, data), data)
    jitted, first_solve = compiled(solve, data)
    assert distance(jitted(), solve(*data)) == 0
    mine, by_jax, by_numpy = in_turns(gradient, jitted, partial(solve, *data))
    theirs, their_gradient = best_of_contrax(kind, data)
    found = gradient()[1][0][: len(their_gradient)]
    assert np.median([distance(*pair) for pair in zip(their_gradient, found, strict=True)]) < 1e-6
    times = 1e6 * mine.min() / batch, 1e6 * theirs, theirs * batch / mine.min()
    ratios = (f"{ratio:.2f}" for ratio in np.median([mine / by_jax, by_jax / by_numpy], axis=1))
    print_row(n, kind, *map(short, times), *ratios, f"{first_solve:.1f} / {first_gradient:.1f}")


if __name__ == "__main__":
    ratios = "ratio", "gradient over jitted solve", "jitted solve over NumPy's"
    print_header("n", "kind", "gradient, µs", "Contrax, µs", *ratios, "first calls, s")
    for size in SIZES[:2]:
        for kind in (*KINDS, *LYAPUNOV):
            compare(kind, *size)
