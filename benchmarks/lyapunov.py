"""Lyapunov equations beside SciPy and Slycot's SB03MD, on random stable batches."""

from functools import partial

import numpy as np
import slycot
from scipy import linalg
from tables import print_header, print_row, short
from workload import SIZES, at_their_best, distance, stable_equations

import riccatix as rx


def peers_for(discrete):
    def by_sb03md(a, q):
        _, _, x, factor, *_ = slycot.sb03md57(a, C=-q, dico="D" if discrete else "C", trana="T")
        return x / factor

    def by_scipy(a, q):
        return (
            linalg.solve_discrete_lyapunov(a, q)
            if discrete
            else linalg.solve_continuous_lyapunov(a, -q)
        )

    return {"SciPy": by_scipy, "SB03MD": by_sb03md}


def compare(name, n, batch):
    discrete, count = name == "dlyap", max(1, batch // 100)
    a, q = stable_equations(n, batch, discrete)
    ours, members = partial(getattr(rx, name), a, q), list(zip(a[:count], q[:count], strict=True))
    loops = [
        lambda peer=peer: [peer(*member) for member in members]
        for peer in peers_for(discrete).values()
    ]
    solution = ours()
    assert solution.error.max() < 1e-14
    assert all(distance(loop(), solution.x[:count]) < 1e-6 for loop in loops)
    (_, mine), *theirs = at_their_best(ours, *loops)
    times = mine / batch, *np.min(theirs, axis=1) / count
    print_row(n, name, *(short(1e6 * time) for time in times), f"{min(times[1:]) / times[0]:.1f}")


if __name__ == "__main__":
    print_header("n", "kind", "riccatix, µs", "SciPy, µs", "SB03MD, µs", "ratio")
    for n, _, batch in SIZES:
        for name in ("lyap", "dlyap"):
            compare(name, n, batch)
