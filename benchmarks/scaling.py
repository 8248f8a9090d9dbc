"""Plots the time per equation over the order and over the batch size, and times a large grid."""

import argparse
import os
import time
import tracemalloc
from functools import partial
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
from others import members_of, peers_for
from tables import print_header, print_row, short
from workload import KINDS, best_times, equations

import riccatix as rx

ORDERS = (*range(1, 27), 29, 32, 33, 40, 47, 56, 64, 65, 80, 97, 128, 161, 200, 256, 301, 400)
BATCHES = (1, 2, 3, 5, 10, 30, 100, 300, 1000, 3000, 10**4, 10**5, 10**6)
ROUTES = {"default": "1", "kernel off": "0"}


def microseconds(kind, n, batch, kernel="1"):
    # A grid of plants and weights, so that a million equations need little memory.
    plants = min(batch, 10**4)
    a, b, q, r = equations(n, max(2, round(n / 3)), plants)
    r = r * np.linspace(1, 2, batch // plants)[:, None, None, None] if batch > plants else r
    with patch.dict(os.environ, RICCATIX_KERNEL=kernel):
        solve = partial(getattr(rx, kind), a, b, q, r)
        return 1e6 * best_times(solve, seconds=0.2, rounds=2)[0] / batch


def fastest_peer(kind, n):
    m = max(2, round(n / 3))
    members, peers = (
        members_of(equations(n, m, count := max(1, 100 // n)), slice(None)),
        peers_for(kind, n, m),
    )
    # Beyond this order the others take several times as long.
    solvers = [peers["SB02MD"]] if n > 200 else peers.values()
    loops = (lambda solve=solve: [solve(*member) for member in members] for solve in solvers)
    return 1e6 * min(best_times(*loops, seconds=0.04, rounds=2)) / count


def plot(path):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for kind, style in zip(KINDS, ("-", "--"), strict=True):
        for color, (route, kernel) in enumerate(ROUTES.items()):
            times = [microseconds(kind, n, max(2, 10**7 // (n + 6) ** 3), kernel) for n in ORDERS]
            left.loglog(ORDERS, times, f"C{color}{style}", label=f"{kind}, {route}")
        times = [fastest_peer(kind, n) for n in ORDERS]
        left.loglog(ORDERS, times, f"C7{style}", label=f"{kind}, fastest peer")
        for color, n in enumerate((4, 12), 2):
            times = [microseconds(kind, n, batch) for batch in BATCHES]
            right.loglog(BATCHES, times, f"C{color}{style}", label=f"{kind}, n = {n}")
    left.set(xlabel="states n, with n/3 inputs and at least 2", ylabel="µs per equation")
    right.set(xlabel="equations in the batch")
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.savefig(path)


def grid():
    print_header("route", "plants x weights", "seconds", "results, MB", "peak beyond them, MB")
    a, b, q, _ = (matrix[:, None] for matrix in equations(12, 4, 1000))
    for route, kernel in ROUTES.items():
        for weights in (100, 1000) if route == "default" else (100,):
            with patch.dict(os.environ, RICCATIX_KERNEL=kernel):
                tracemalloc.start()
                start = time.perf_counter()
                solution = rx.dare(a, b, q, np.linspace(1, 9, weights)[:, None, None])
                seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            size = sum(getattr(field, "nbytes", 0) for field in vars(solution).values())
            figures = seconds, size / 1e6, (peak - size) / 1e6
            print_row(route, f"1000 x {weights}", *map(short, figures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="scaling.png", help="where to save it")
    parser.add_argument("--only", choices=["plot", "grid"])
    arguments = parser.parse_args()
    parts = {"plot": partial(plot, arguments.plot), "grid": grid}
    for name, part in parts.items():
        if arguments.only in (None, name):
            part()
