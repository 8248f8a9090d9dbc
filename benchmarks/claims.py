"""The smaller claims about speed, each as the median ratio of two times taken in turns."""

import argparse
import os
import subprocess
import sys
from functools import partial
from unittest.mock import patch

import numpy as np
from tables import print_header, print_row, short
from workload import KINDS, SCIPY, SIZES, distance, equations, in_turns

import riccatix as rx
from riccatix.compat.slicot import sg02cw


def over_scipy(kind, data, **options):
    """How many times as fast as SciPy, which loops over a slice."""
    count = max(1, len(data[0]) // 200)
    members = list(zip(*(matrix[:count] for matrix in data), strict=True))
    found = {}

    def ours():
        found["ours"] = getattr(rx, kind)(*data, **options).x[:count]

    def theirs():
        found["theirs"] = [SCIPY[kind](*member) for member in members]

    mine, other = in_turns(ours, theirs, rounds=7 if data[0].shape[-1] < 400 else 1)
    assert distance(*found.values()) < 1e-5
    return other / count / (mine / len(data[0]))


def descriptor(kind):
    for n, m, batch in SIZES:
        data, (e, s, _, _) = equations(n, m, batch), equations(n, m, batch, seed=1)
        solve = partial(getattr(rx, kind), *data)
        full = partial(solve, e=np.eye(n) + 0.1 * e, s=0.02 * s / n**0.5)
        with_both, without = in_turns(full, solve)
        yield "with E and S, over the time without", n, with_both / without


def spoiled(kind):
    """One member in a hundred is bad. Their own time is that of solving them alone."""
    solve = partial(getattr(rx, kind), throw=False)
    for n, m, batch in SIZES[:3]:
        for fault in ("unsolvable", "slow"):
            clean = equations(n, m, batch)
            a, b, *_ = data = [matrix.copy() for matrix in clean]
            bad = slice(None, None, 100)
            # A mode that the inputs miss: unstable, or a millionth inside the boundary.
            a[bad, 0], b[bad, 0] = 0, 0
            a[bad, 0, 0] = (kind == "dare") + (0.5 if fault == "unsolvable" else -1e-6)
            wanted = rx.Status.NO_SOLUTION if fault == "unsolvable" else rx.Status.OK
            assert (solve(*data).status[bad] == wanted).all()
            batches = data, [matrix[bad] for matrix in data], clean
            mixed, alone, usual = in_turns(*(partial(solve, *each) for each in batches))
            yield f"1% {fault}: the others, over a clean batch", n, (mixed - alone) / (0.99 * usual)
            yield f"1% {fault}: the whole batch, over a clean one", n, mixed / usual


def qz(kind):
    ratio = over_scipy(kind, equations(*SIZES[0]), method="qz", refine=False)
    yield "QZ without refinement, times as fast as SciPy", 4, ratio


def without_kernel(kind):
    for size in SIZES:
        with patch.dict(os.environ, RICCATIX_KERNEL="0"):
            ratio = over_scipy(kind, equations(*size))
        yield "with the kernel off, times as fast as SciPy", size[0], ratio


def residual(kind):
    def by_numpy(a, d, x, q):
        y = x @ a if kind == "dare" else x
        first, gain = a.mT @ y, d.mT @ y
        return first + (-x if kind == "dare" else first.mT) - gain.mT @ gain + q, a - d @ gain

    def from_upper_triangles(a, d, *symmetric):
        upper = np.tri(a.shape[-1], dtype=bool).T
        return by_numpy(a, d, *(np.where(upper, matrix, matrix.mT) for matrix in symmetric))

    for size in SIZES:
        (a, d, q, _), x = equations(*size), equations(*size, seed=1)[2]
        ours = partial(sg02cw, kind[0], *"AIMDUN", a=a, g=d, x=x, q=q)
        theirs = partial(by_numpy, a, d, x, q)
        assert max(map(distance, ours(), theirs())) < 1e-13
        mine, same, trusting = in_turns(ours, partial(from_upper_triangles, a, d, x, q), theirs)
        yield "sg02cw, over plain NumPy that also reads one triangle", size[0], mine / same
        yield "sg02cw, over plain NumPy that needs both triangles", size[0], mine / trusting


def import_time():
    code = "import numpy, time; t = time.time(); import riccatix; print(time.time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


CLAIMS = {f.__name__: f for f in (descriptor, spoiled, qz, without_kernel, residual)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CLAIMS, default=CLAIMS)
    print_header("what", "n", *KINDS)
    for name in parser.parse_args().only:
        for (what, n, care), (_, _, dare) in zip(*map(CLAIMS[name], KINDS), strict=True):
            print_row(what, n, short(np.median(care)), short(np.median(dare)))
    print(f"\nimport riccatix takes {1e3 * import_time():.0f} ms after NumPy's import.")
