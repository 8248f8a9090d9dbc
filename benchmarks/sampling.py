"""`discretize` beside SciPy, and beside the `dare` that follows it in a design."""

import time
from functools import partial

import jax
import numpy as np
from scipy import linalg, signal
from tables import print_header, print_row, short
from workload import SIZES, at_their_best, distance, equations

import riccatix as rx


def compare(n, m, batch, dt):
    a, b, q, r = equations(n, m, batch)
    whole = np.pad(np.concatenate([a, b], axis=-1), [(0, 0), (0, m), (0, 0)]) * dt
    ours, theirs = partial(rx.discretize, a, b, dt=dt), partial(linalg.expm, whole)
    assert distance(np.concatenate([ours().a, ours().b], axis=-1), theirs()[:, :n]) < 1e-12
    calls = ours, theirs, partial(ours, q=q, r=r), partial(rx.dare, a, b, q, r)
    mine, peer, with_cost, solve = at_their_best(*calls, rounds=3).min(axis=1) / batch
    print_row(n, dt, short(1e6 * mine), f"{peer / mine:.1f}", f"{with_cost / solve:.2f}")


def one_call(repeats=2000):
    a, b, _, _ = (matrix[0] for matrix in equations(3, 1, 1))
    calls = partial(rx.discretize, a, b, dt=0.1), partial(signal.cont2discrete, (a, b, a, b), 0.1)
    loops = [lambda call=call: [call() for _ in range(repeats)] for call in calls]
    mine, peer = at_their_best(*loops, rounds=5).min(axis=1)
    print(f"\nOne call at n = 3 takes {mine / peer:.2f} times the time of cont2discrete.")


def time_to_compile(loss, data):
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(jax.grad(loss, range(4))).lower(*data).compile()
    return time.perf_counter() - start


def compiling():
    data = [matrix.astype("float32") for matrix in equations(4, 2, 256)]

    def sampled(a, b, q, r):
        found = rx.discretize(a, b, q=q, r=r, dt=0.1)
        return sum(field.sum() for field in jax.tree.leaves(found))

    losses = sampled, lambda *given: rx.dare(*given).x.sum()
    mine, solve = np.min([[time_to_compile(f, data) for f in losses] for _ in range(3)], axis=0)
    print(f"Its gradient compiles in {mine:.2f} s, {mine / solve:.2f} times as long as dare's.")


if __name__ == "__main__":
    print_header("n", "dt", "A and B, µs", "SciPy's time over that", "with Q and R, over dare")
    for size in SIZES[:3]:
        for dt in (0.01, 0.1, 1):
            compare(*size, dt)
    one_call()
    compiling()
