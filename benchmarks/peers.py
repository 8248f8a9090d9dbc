"""The time per equation beside SciPy, Slycot and Drake. Every timed answer is checked."""

import argparse
from functools import partial

import numpy as np
from others import members_of, peers_for
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import KINDS, SIZES, best_times, dgemm_rate, distance, equations, size_of

import riccatix as rx

# About how many operations, over n^3, the kernel spends on an equation of this workload.
OPERATIONS = 70
# From this order on, only the peer that is fastest at n = 400 finishes in reasonable time.
ONLY_SB02MD_FROM = 600


def compare(kind, n, m, batch):
    data = equations(n, m, batch)
    ours = partial(getattr(rx, kind), *data)
    solution = ours()
    assert solution.ok.all()
    assert solution.error.max() < 1e-14
    assert getattr(rx, f"{kind}_residual")(solution.x, *data).relative.max() < 1e-9

    count, peers, answers = max(1, batch // 100), peers_for(kind, n, m), {}
    members = members_of(data, slice(count))
    names = list(peers) if n < ONLY_SB02MD_FROM else ["SB02MD"]

    def loop(name):
        answers[name] = [peers[name](*member) for member in members]

    loops = [partial(loop, name) for name in names]
    mine, *theirs = best_times(ours, *loops, seconds=0.6, rounds=3 if n < 400 else 1)
    for name, answer in answers.items():
        assert distance(answer, solution.x[:count]) < 1e-4, f"{name} has another answer"
    # At large n a peer may be faster without BLAS's threads, and then that time counts.
    quickest, rounds = loops[np.argmin(theirs)], 3 if n < ONLY_SB02MD_FROM else 1
    with threadpool_limits(1):
        single, peer_single = best_times(partial(ours, workers=1), quickest, rounds=rounds)
    share = OPERATIONS * n**3 * batch / single / 1e9 / dgemm_rate()
    mine_again, peer_again = best_times(ours, quickest, rounds=rounds)
    theirs[np.argmin(theirs)] = min(*theirs, peer_single, peer_again)
    mine, single, theirs = min(mine, mine_again) / batch, single / batch, np.array(theirs) / count
    ratios = theirs.min() / mine, peer_single / count / single
    times = dict.fromkeys(peers, "") | {
        k: short(1e6 * t) for k, t in zip(names, theirs, strict=True)
    }
    print_row(
        n, kind, short(1e6 * mine), *times.values(), *(f"{r:.1f}" for r in ratios), f"{share:.0%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=[n for n, _, _ in SIZES])
    orders = parser.parse_args().orders
    rx.show_config()
    print(f"dgemm: {dgemm_rate():.0f} GFLOP/s on one core")
    print("\nMicroseconds per equation, and the fastest peer's time over ours.")
    last = "ratio", "ratio, one thread", "share of dgemm"
    print_header("n", "kind", "riccatix", *peers_for("care", 1, 1), *last)
    for n in orders:
        for kind in KINDS:
            compare(kind, *size_of(n))
