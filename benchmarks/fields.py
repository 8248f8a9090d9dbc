"""The work that users bring, beside the fastest peer, and our other jobs beside our own solve."""

import argparse
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
from others import members_of, peers_for
from tables import print_header, print_row, short
from workload import KINDS, SIZES, best_times, distance, equations, in_turns

import riccatix as rx

PEER_MEMBERS = 100


def free_yaw():
    """The quadrotor of the examples, with no weight on its yaw angle."""
    a, b = np.eye(12, k=6), np.zeros((12, 4))
    a[6, 4], a[7, 3] = 9.81, -9.81
    b[8:] = np.diag([1, 1 / 0.008, 1 / 0.008, 1 / 0.015])
    q = np.diag(np.repeat([10.0, 1.0, 1.0, 0.1], 3))
    q[5, 5] = 0
    # Drake requires a detectable plant, and turns each of these away before it starts.
    return "care", (a, b / np.linspace(0.5, 3, 600)[:, None, None], q, np.eye(4)), ("Drake",)


def gamma_sweep():
    """Three masses on springs, with a force on the first and a disturbance on the last."""
    stiffness = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    a = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -0.01 * stiffness]])
    r = np.diag([1.0, 0]) - np.linspace(1, 12, 2000)[:, None, None] ** 2 * np.diag([0, 1])
    return "care", (a, np.eye(6)[:, [3, 5]], np.eye(6), r), ("Drake",)


def half_unstabilizable():
    a, b, q, r = equations(6, 2, 2000)
    a[::2, 0], b[::2, 0] = 0, 0
    a[::2, 0, 0] = 1.5
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal(a.shape))[0]
    # Drake aborts the process on such a plant.
    return "dare", (turn @ a @ turn.mT, turn @ b, q, r), ("Drake",)


def hundred_sensors():
    a, b, q, _ = equations(5, 100, 200)
    return "dare", (a, b, q, np.diag(np.random.default_rng(1).uniform(0.5, 2, 100))), ("SB02MD",)


def one_input():
    return "dare", equations(3, 1, 20000), ()


def complex_plants():
    a, *rest = equations(6, 2, 1000)
    a = (a + 1j * equations(6, 2, 1000, seed=1)[0]) / 2**0.5
    return "dare", (a, *rest), ("SB02OD", "SB02MD", "Drake")


WORKLOADS = {
    "free yaw": free_yaw,
    "gamma sweep": gamma_sweep,
    "half unstabilizable": half_unstabilizable,
    "100 sensors": hundred_sensors,
    "one input": one_input,
    "complex": complex_plants,
}


def beside_peers(name):
    kind, data, unable = WORKLOADS[name]()
    ours = partial(getattr(rx, kind), *data, throw=False)
    solution = ours()
    # An odd step meets both halves of a batch that alternates.
    chosen = slice(None, None, solution.status.size // PEER_MEMBERS | 1)
    members, answers = members_of(data, chosen), {}
    peers = peers_for(kind, *data[1].shape[-2:])
    peers = {peer: solve for peer, solve in peers.items() if peer not in (*unable, "SG02AD")}

    def loop(peer):
        answers[peer] = found = [None] * len(members)
        for i, member in enumerate(members):
            with suppress(ArithmeticError, ValueError, RuntimeError):
                found[i] = peers[peer](*member)

    with warnings.catch_warnings(action="ignore"):
        times = best_times(*(partial(loop, peer) for peer in peers), seconds=0.3)
        fastest = list(peers)[np.argmin(times)]
        mine, theirs = in_turns(ours, partial(loop, fastest), rounds=11)
    pairs = zip(answers["SciPy"], solution.x[chosen], solution.ok[chosen], strict=True)
    assert all(distance(other, x) < 1e-6 for other, x, ok in pairs if ok and other is not None)
    mine, theirs = mine / solution.status.size, theirs / len(members)
    counts = repr(solution).partition("float64, ")[2] or repr(solution).partition("128, ")[2]
    figures = map(short, np.median([1e6 * mine, 1e6 * theirs, theirs / mine], axis=1))
    print_row(name, counts[:-1], solution.used_qz.sum(), fastest, *figures)


def beside_our_solve(kind, n, m, batch):
    data, solve = equations(n, m, batch), getattr(rx, kind)
    x = solve(*data).x
    calls = [
        partial(solve, *data),
        lambda: solve(*data).poles,
        partial(getattr(rx, f"{kind}_residual"), x, *data),
    ]
    calls += [partial(solve, *data, stabilizing=False)] * (kind == "care")
    plain, *others = in_turns(*calls, rounds=11)
    print_row(
        n, kind, *(f"{np.median(other / plain):.2f}" for other in others), *[""] * (kind == "dare")
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*WORKLOADS, "jobs"])
    only = parser.parse_args().only or [*WORKLOADS, "jobs"]
    print_header("workload", "statuses", "by QZ", "fastest peer", "ours, µs", "its, µs", "ratio")
    for name in (name for name in WORKLOADS if name in only):
        beside_peers(name)
    if "jobs" in only:
        print_header("n", "kind", "solve and poles", "residual", "stabilizing=False")
        for size in SIZES[:3]:
            for kind in KINDS:
                beside_our_solve(kind, *size)
