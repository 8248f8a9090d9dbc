"""A and B of a batch by `discretize`, beside `scipy.linalg.expm` on the same batch."""

from functools import partial

import numpy as np
from scipy import linalg
from tables import print_header, print_row, short
from workload import SIZES, at_their_best, distance, equations

import riccatix as rx


def compare(n, m, batch, dt):
    a, b, _, _ = equations(n, m, batch)
    whole = np.pad(np.concatenate([a, b], axis=-1), [(0, 0), (0, m), (0, 0)]) * dt
    ours, theirs = partial(rx.discretize, a, b, dt=dt), partial(linalg.expm, whole)
    assert distance(np.concatenate([ours().a, ours().b], axis=-1), theirs()[:, :n]) < 1e-12
    mine, peer = at_their_best(ours, theirs, rounds=2).min(axis=1) / batch
    print_row(n, dt, short(1e6 * mine), short(1e6 * peer), f"{peer / mine:.1f}")


if __name__ == "__main__":
    print_header("n", "dt", "riccatix, µs", "SciPy, µs", "ratio")
    for size in SIZES[:3]:
        for dt in (0.01, 0.1, 1):
            compare(*size, dt)
