"""The time per equation beside SciPy, Slycot and Drake. Every timed answer is checked."""

import argparse
from functools import partial

from others import members_of, peers_for
from tables import print_header, print_row, short
from workload import KINDS, SIZES, at_their_best, dgemm_rate, distance, equations, size_of

import riccatix as rx

# From this order on, the others take four to fifty times as long as SB02MD.
ONLY_SB02MD_FROM = 400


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
    found = at_their_best(ours, partial(ours, workers=1), *loops, rounds=2)
    for name, answer in answers.items():
        assert distance(answer, solution.x[:count]) < 1e-4, f"{name} has another answer"
    mine, single, theirs = found[0, 1] / batch, found[1].min() / batch, found[2:] / count
    ratios = theirs.min() / mine, theirs[:, 0].min() / single
    times = {name: short(1e6 * t) for name, t in zip(names, theirs.min(axis=1), strict=True)}
    cells = (times.get(name, "") for name in peers)
    print_row(n, kind, short(1e6 * mine), *cells, *(f"{ratio:.1f}" for ratio in ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=[n for n, _, _ in SIZES])
    orders = parser.parse_args().orders
    rx.show_config()
    print(f"dgemm: {dgemm_rate():.0f} GFLOP/s on one core")
    print("\nMicroseconds per equation, and the fastest peer's time over ours.")
    last = "ratio", "ratio, one thread"
    print_header("n", "kind", "riccatix", *peers_for("care", 1, 1), *last)
    for n in orders:
        for kind in KINDS:
            compare(kind, *size_of(n))
