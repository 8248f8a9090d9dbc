"""What doubling does not settle, beside the faster of SciPy and Slycot, on one thread."""

import argparse
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
from lyapunov import peers_for as lyapunov_peers
from others import members_of, peers_for
from scipy import linalg
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import best_times, distance, equations, in_turns, light_damping, stable_equations

import riccatix as rx
from riccatix.compat import scipy as drop_in

PEER_MEMBERS = 50


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def laplacians(batch, n):
    weights = np.random.default_rng(0).random((batch, n, n))
    weights += weights.mT
    return weights.sum(axis=-1, keepdims=True) * np.eye(n) - weights


def stein(a, status=rx.Status.OK):
    """Our call, the statuses that it must have, the peers, and their arguments for each member."""
    q = np.eye(a.shape[-1])
    ours = partial(rx.dlyap, a, q, throw=False, workers=1)
    return ours, status, lyapunov_peers(True), [(matrix, q) for matrix in a]


def one_drop_in(a, q, peers):
    return partial(drop_in.solve_discrete_lyapunov, a, q), None, peers, [(a, q)]


def unit_roots():
    a = np.triu(normal(1000, 4, 4), 1) + np.diag([1, 0.5, 0.2, 0.1])
    return stein(a, rx.Status.SINGULAR)


def asymmetric():
    a, _ = stable_equations(200, 1, discrete=True)
    return one_drop_in(a[0], normal(200, 200).T, {"SciPy": linalg.solve_discrete_lyapunov})


def by_qz():
    data = equations(4, 2, 1)
    ours = partial(rx.dare, *(m[0] for m in data), method="qz", workers=1)
    return ours, rx.Status.OK, {"SciPy": peers_for("dare", 4, 2)["SciPy"]}, members_of(data, [0])


def riccati(data, status):
    ours = partial(rx.care, *data, throw=False, workers=1)
    peers = {"SB02MD": peers_for("care", *data[1].shape[-2:])["SB02MD"]}
    return ours, status, peers, members_of(data, slice(None))


def consensus():
    graphs = laplacians(200, 8)
    return riccati((-graphs, np.eye(8), graphs, np.eye(8)), rx.Status.MARGINAL)


def two_inputs():
    a, b, _, _ = equations(100, 2, 1)
    return riccati((a - 0.4 * np.eye(100), b, np.eye(100), np.eye(2)), None)


WORKLOADS = {
    "unstable, n = 4": lambda: stein(1.5 * normal(2000, 4, 4)),
    "unstable, n = 12": lambda: stein(normal(500, 12, 12)),
    "unstable, n = 200": lambda: stein(normal(1, 200, 200) / 10),
    "one unstable call": lambda: one_drop_in(2 * normal(3, 3), np.eye(3), lyapunov_peers(True)),
    "unit roots": unit_roots,
    "singular": lambda: stein(np.eye(200) - laplacians(1, 200) / 500, rx.Status.SINGULAR),
    "light damping": lambda: stein(light_damping(200)[None]),
    "asymmetric Q": asymmetric,
    "one call by QZ": by_qz,
    "consensus": consensus,
    "two inputs": two_inputs,
}


def compare(name):
    ours, status, peers, members = WORKLOADS[name]()
    found, sample, answers = ours(), members[:PEER_MEMBERS], {}
    assert status is None or (found.status == status).all()

    def loop(peer):
        for i, member in enumerate(sample):
            with suppress(ArithmeticError, ValueError, RuntimeError):
                answers[i] = peers[peer](*member)

    times = best_times(*(partial(loop, peer) for peer in peers), seconds=0.3)
    fastest = list(peers)[np.argmin(times)]
    mine, theirs = in_turns(ours, partial(loop, fastest), rounds=9)
    if isinstance(found, np.ndarray) or status == rx.Status.OK:
        x = np.reshape(getattr(found, "x", found), (-1, *answers[0].shape))
        assert all(distance(answer, x[i]) < 1e-6 for i, answer in answers.items())
    mine, theirs = mine / len(members), theirs / len(sample)
    figures = np.median([1e6 * mine, 1e6 * theirs, theirs / mine], axis=1)
    print_row(name, fastest, *map(short, figures))


def half_unstable(n, batch, name):
    a, q = stable_equations(n, batch, name == "dlyap")
    mixed, solve = a.copy(), partial(getattr(rx, name), q=q, stable=True, throw=False, workers=1)
    mixed[::2] = 1.3 * a[::2] if name == "dlyap" else a[::2] + 0.3 * np.eye(n)
    assert solve(mixed).status.tolist() == [rx.Status.NO_SOLUTION, rx.Status.OK] * (batch // 2)
    return (
        f"{np.median(np.divide(*in_turns(partial(solve, mixed), partial(solve, a), rounds=9))):.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*WORKLOADS, "stable"])
    only = parser.parse_args().only or [*WORKLOADS, "stable"]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        print_header("workload", "faster peer", "ours, µs", "its, µs", "ratio")
        for name in (name for name in WORKLOADS if name in only):
            compare(name)
        if "stable" in only:
            print("\nWith stable=True, a batch that is half unstable over a stable one.")
            print_header("n", "lyap", "dlyap")
            for size in ((4, 4000), (12, 1000), (32, 100), (128, 4)):
                print_row(size[0], *(half_unstable(*size, name) for name in ("lyap", "dlyap")))
