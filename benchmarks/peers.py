"""The time per equation beside SciPy, Slycot and Drake. Every timed answer is checked."""

import argparse
from functools import partial

import numpy as np
import slycot
from pydrake import math as drake
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import KINDS, SCIPY, SIZES, best_times, distance, equations

import riccatix as rx


def peers_for(kind, n, m):
    """Functions of A, B, Q, R and G. SB02MD wants G, and is not charged for forming it."""
    dico, identity, zero = kind[0].upper(), np.eye(n), np.zeros((n, m))
    time = "Continuous" if kind == "care" else "Discrete"
    by_drake = getattr(drake, f"{time}AlgebraicRiccatiEquation")
    sg02ad = partial(slycot.sg02ad, dico, *"BNUZNSN", n, m, 0)
    return {
        "SciPy": lambda a, b, q, r, g: SCIPY[kind](a, b, q, r),
        "SG02AD": lambda a, b, q, r, g: sg02ad(a, identity, b, q, r, zero)[1],
        "SB02OD": lambda a, b, q, r, g: slycot.sb02od(n, m, a, b, q, r, dico)[0],
        "SB02MD": lambda a, b, q, r, g: slycot.sb02md(n, a, g, q, dico, hinv="I")[0],
        "Drake": lambda a, b, q, r, g: by_drake(a, b, q, r),
    }


def on_backend(name, solve, data):
    """A function that solves and waits for the device, and one that fetches its result."""
    if name == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        compiled, arrays = jax.jit(solve), jax.device_put(data)
        return lambda: jax.block_until_ready(compiled(*arrays)), np.asarray
    if name == "cupy":
        import cupy

        arrays = [cupy.asarray(matrix) for matrix in data]

        def solve_and_wait():
            solution = solve(*arrays)
            cupy.cuda.get_current_stream().synchronize()
            return solution

        return solve_and_wait, cupy.asnumpy
    return partial(solve, *data), np.asarray


def compare(kind, n, m, batch, backend):
    data = _, b, _, r = equations(n, m, batch)
    ours, fetch = on_backend(backend, getattr(rx, kind), data)
    on_one_thread, _ = on_backend(backend, partial(getattr(rx, kind), workers=1), data)
    solution = ours()
    assert fetch(solution.ok).all()
    assert fetch(solution.error).max() < 1e-14
    x = fetch(solution.x)
    assert getattr(rx, f"{kind}_residual")(x, *data).relative.max() < 1e-9

    count = max(1, batch // 100)
    g = b @ np.linalg.solve(r, b.mT)
    members = list(zip(*(matrix[:count] for matrix in (*data, g)), strict=True))
    peers, answers = peers_for(kind, n, m), {}

    def loop(name):
        answers[name] = [peers[name](*member) for member in members]

    loops = [partial(loop, name) for name in peers]
    mine, *theirs = best_times(ours, *loops, seconds=0.6, rounds=3 if n < 400 else 1)
    for name, answer in answers.items():
        assert distance(answer, x[:count]) < 1e-4, f"{name} has another answer"
    # At large n a peer may be faster without BLAS's threads, and then that time counts.
    quickest = loops[np.argmin(theirs)]
    with threadpool_limits(1):
        single, peer_single = best_times(on_one_thread, quickest)
    mine_again, peer_again = best_times(ours, quickest)
    theirs[np.argmin(theirs)] = min(*theirs, peer_single, peer_again)
    mine, single, theirs = min(mine, mine_again) / batch, single / batch, np.array(theirs) / count
    ratios = theirs.min() / mine, peer_single / count / single
    print_row(n, kind, *(short(1e6 * t) for t in (mine, *theirs)), *(f"{r:.1f}" for r in ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["numpy", "jax", "cupy"], default="numpy")
    parser.add_argument("--orders", type=int, nargs="+", default=[n for n, _, _ in SIZES])
    arguments = parser.parse_args()
    rx.show_config()
    print("\nMicroseconds per equation, and the fastest peer's time over ours.")
    print_header("n", "kind", "riccatix", *peers_for("care", 1, 1), "ratio", "ratio, one thread")
    for size in SIZES:
        for kind in KINDS if size[0] in arguments.orders else ():
            compare(kind, *size, arguments.backend)
