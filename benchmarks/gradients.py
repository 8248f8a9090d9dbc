"""A jitted, vmapped value_and_grad of trace(X) beside Contrax, and JAX's solve beside NumPy's."""

import multiprocessing
import time
from functools import partial

import contrax
import jax
import numpy as np
from tables import print_header, print_row, short
from workload import KINDS, SIZES, best_times, distance, equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)


def compiled(function, data):
    """The call, which waits for the device, and the seconds of the first one."""
    call = partial(jax.jit(function), *jax.device_put(data))
    start = time.perf_counter()
    jax.block_until_ready(call())
    return lambda: jax.block_until_ready(call()), time.perf_counter() - start


def gradient_of(solve):
    return jax.vmap(jax.value_and_grad(lambda *data: solve(*data).trace(), argnums=(0, 1, 2, 3)))


def time_contrax(kind, data):
    call, first = compiled(gradient_of(lambda *data: getattr(contrax, kind)(*data).S), data)
    return best_times(call)[0] / len(data[0]), first, np.asarray(call()[1][0])


def best_of_contrax(kind, data):
    """It can deadlock in JAX's batched LAPACK calls, so each slice gets a process and a limit."""
    results = []
    for count in (len(data[0]) // 10, 50):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            task = pool.apply_async(time_contrax, (kind, [matrix[:count] for matrix in data]))
            task.wait(40)
            results += [task.get()] if task.ready() else []
    return min(results, key=lambda result: result[0])


def compare(kind, n, m, batch):
    data, solve = equations(n, m, batch), getattr(rx, kind)
    gradient, first_gradient = compiled(gradient_of(lambda *data: solve(*data).x), data)
    jitted, first_solve = compiled(lambda *data: solve(*data).x, data)
    assert distance(jitted(), solve(*data).x) == 0
    mine, by_jax, by_numpy = best_times(gradient, jitted, partial(solve, *data), seconds=2)
    theirs, their_first, their_gradient = best_of_contrax(kind, data)
    found = gradient()[1][0][: len(their_gradient)]
    assert np.median([distance(*pair) for pair in zip(their_gradient, found, strict=True)]) < 1e-6
    figures = 1e6 * mine / batch, 1e6 * theirs, theirs * batch / mine, by_jax / by_numpy
    firsts = " / ".join(f"{t:.1f}" for t in (first_solve, first_gradient, their_first))
    print_row(n, kind, *map(short, figures), firsts)


if __name__ == "__main__":
    firsts = "first call, s: solve / gradient / Contrax"
    print_header("n", "kind", "gradient, µs", "Contrax, µs", "ratio", "solve over NumPy's", firsts)
    for size in SIZES[:2]:
        for kind in KINDS:
            compare(kind, *size)
