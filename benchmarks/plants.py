"""One `care` for real plants with a Q of low rank, beside SB02MD at its best."""

from functools import partial

import numpy as np
from others import members_of, peers_for
from tables import print_header, print_row, short
from workload import at_their_best, chain, distance

import riccatix as rx


def heat_rod(n):
    """Heated at one end, and measured in the middle."""
    one = np.eye(n)
    a = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * one)
    return a, (n + 1) * one[:, :1], one[[n // 2]]


def damped_chain(n):
    """Pushed at both ends, with a weight on the position of each."""
    one = np.eye(n)
    return chain(n // 2), one[:, [n // 2, n - 1]], one[[0, n // 2 - 1]]


def compare(plant, n):
    a, b, c = plant(n)
    data = a[None], b, c.T @ c, np.eye(b.shape[1])
    ours = partial(rx.care, *data)
    peer = partial(peers_for("care", *b.shape)["SB02MD"], *members_of(data, [0])[0])
    assert ours().error.max() < 1e-14
    assert distance(peer(), ours().x[0]) < 1e-4
    (_, mine), theirs = at_their_best(ours, peer, rounds=2)
    times = 1e3 * mine, 1e3 * theirs.min()
    print_row(plant.__name__.replace("_", " "), n, *map(short, times), f"{times[1] / times[0]:.1f}")


if __name__ == "__main__":
    print_header("plant", "n", "riccatix, ms", "SB02MD, ms", "ratio")
    for plant in (heat_rod, damped_chain):
        for n in (100, 400):
            compare(plant, n)
