"""The random equations that are timed, and the clock."""

import time

import numpy as np
from scipy import linalg

#: States, inputs and the size of the batch.
SIZES = ((4, 2, 20000), (12, 4, 4000), (32, 8, 400), (128, 32, 8), (400, 100, 1))
# Seconds. OpenBLAS's threads go to sleep after about half of it.
PAUSE = 0.2
KINDS = ("care", "dare")
SCIPY = {"care": linalg.solve_continuous_are, "dare": linalg.solve_discrete_are}


def threadpool_limits(threads):
    # gpu.py uses this file on machines that may lack this package.
    import threadpoolctl

    return threadpoolctl.threadpool_limits(threads)


def equations(n, m, batch, seed=0):
    """A, B, Q and R."""
    rng = np.random.default_rng(seed)

    def gram(order):
        root = rng.standard_normal((batch, order, order))
        product = root @ root.mT / order
        return (product + product.mT) / 2

    a, b = rng.standard_normal((batch, n, n)) / n**0.5, rng.standard_normal((batch, n, m))
    return a, b, gram(n) + 0.1 * np.eye(n), gram(m) + np.eye(m)


def stable_equations(n, batch, discrete):
    """A and Q. A is scaled to a spectral radius of 0.9, or shifted to 0.1 left of the axis."""
    a, _, q, _ = equations(n, 1, batch)
    values = np.linalg.eigvals(a)[..., None, :]
    if discrete:
        return 0.9 * a / abs(values).max(axis=-1, keepdims=True), q
    return a - (values.real.max(axis=-1, keepdims=True) + 0.1) * np.eye(n), q


def chain(masses):
    """A of unit masses on springs, with light damping, in continuous time."""
    one = np.eye(masses)
    stiffness = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    return np.block([[0 * one, one], [-stiffness, -0.01 * (stiffness + one)]])


def light_damping(masses):
    return linalg.expm(0.01 * chain(masses))


def size_of(n):
    """A row of SIZES, or one like them for another order."""
    other = (
        n,
        max(2, round(n / (3 if n < 32 else 4))),
        max(1, min(20000, round(2e7 / (n + 5) ** 3))),
    )
    return next((size for size in SIZES if size[0] == n), other)


def dgemm_rate():
    """In GFLOP/s, on one core."""
    matrix = np.ones((1000, 1000))
    with threadpool_limits(1):
        return 2 / best_times(lambda: matrix @ matrix, seconds=0.3)[0]


def best_times(*functions, seconds=1.0, rounds=3):
    """The shortest time of each function. They take turns, so a busy spell hits them all."""
    best = [np.inf] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            deadline = time.perf_counter() + seconds / rounds
            while (start := time.perf_counter()) < deadline:
                function()
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def at_their_best(*functions, rounds=3):
    """A row for each function: its shortest time on one BLAS thread, and on all.

    Each library's idle threads spin for a while, and would slow the next one's.
    """
    best = np.full((len(functions), 2), np.inf)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            for j, threads in enumerate((1, None)):
                time.sleep(PAUSE)
                with threadpool_limits(threads):
                    best[i, j] = min(best[i, j], *best_times(function, seconds=0.1, rounds=1))
    return best


def in_turns(*functions, rounds=21):
    """One row of times for each function. Take the median of a ratio between the rows.

    The best times of two functions can come from unlike spells, which spoils a ratio near 1.
    """
    return np.transpose([best_times(*functions, seconds=0.05, rounds=1) for _ in range(rounds)])


def distance(found, wanted):
    """The largest relative difference of a member."""
    size = np.linalg.norm(wanted, axis=(-2, -1))
    return (np.linalg.norm(np.subtract(found, wanted), axis=(-2, -1)) / size).max()
