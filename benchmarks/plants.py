"""Five jobs on real plants, on one thread, as the fastest peer's time over ours."""

from contextlib import suppress
from functools import partial

import lyapunov
import numpy as np
from others import peers_for
from real_plants import heat_rod, plants
from scipy import linalg
from slycot.exceptions import SlycotError
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import best_times, distance

import riccatix as rx

CLASSES = {"up to 12": range(13), "13 to 60": range(13, 61), "above 60": range(61, 1000)}
# A peer counts only where its X is this near to ours.
AGREEMENT = 1e-6
SWEEP = np.logspace(-3, 3, 64)[:, None, None]
REFUSALS = np.linalg.LinAlgError, SlycotError, ValueError

care, lyap = (partial(solver, throw=False, workers=1) for solver in (rx.care, rx.lyap))


def time_of(function):
    return best_times(function, seconds=0.1, rounds=1)[0]


def fastest(peers, x):
    """NaN if none agrees."""
    times = []
    for peer in peers:
        with suppress(*REFUSALS):
            times += [time_of(peer)] if distance(peer(), x) <= AGREEMENT else []
    return min(times, default=np.nan)


def riccati_peers(a, b, q, r, names=("SB02MD", "SciPy")):
    given = a, b, q, r, b @ np.linalg.solve(r, b.T)
    return [partial(peers_for("care", *b.shape)[name], *given) for name in names]


def one_design(a, b, c, names=("SB02MD", "SciPy")):
    data = a, b, c.T @ c, np.eye(b.shape[1])
    return fastest(riccati_peers(*data, names), care(*data).x) / time_of(partial(care, *data))


def one_filter(a, b, c):
    return one_design(a.T, c.T, b.T)


def a_sweep(a, b, c):
    """The peers are timed on every ninth weight."""
    q, r = c.T @ c, SWEEP * np.eye(b.shape[1])
    x = care(a, b, q, r).x
    theirs = np.mean([fastest(riccati_peers(a, b, q, r[i]), x[i]) for i in range(0, 64, 9)])
    return len(r) * theirs / time_of(partial(care, a, b, q, r))


def a_gramian(a, b, _):
    ours = partial(lyap, a, b @ b.T, stable=True)
    peers = [partial(peer, a, b @ b.T) for peer in lyapunov.peers_for(discrete=False).values()]
    return fastest(peers, ours().x) / time_of(ours) if ours().ok else np.nan


def the_least_gamma(a, b, c):
    """A bisection to six digits, with a disturbance on every state. SB02MD's refusals count."""
    both, q, low, high, steps = np.hstack([a[:, :1] ** 0, b]), c.T @ c, 1e-4, 1e8, []
    while high > low * (1 + 1e-6):
        gamma = (low * high) ** 0.5
        steps.append((a, both, q, linalg.block_diag(-(gamma**2), np.eye(b.shape[1]))))
        x = care(*steps[-1]).x
        is_feasible = np.isfinite(x).all() and np.linalg.eigvalsh(x)[0] >= -1e-9 * np.linalg.norm(x)
        low, high = (low, gamma) if is_feasible else (gamma, high)
    return time_of_sb02md(steps) / time_of(lambda: [care(*step) for step in steps])


def time_of_sb02md(equations):
    """For all of them, whether it solves them or not."""
    peers = [riccati_peers(*equation, ["SB02MD"])[0] for equation in equations]

    def theirs():
        for peer in peers:
            with suppress(*REFUSALS):
                peer()

    return time_of(theirs)


def beside_any_answer(plants):
    """The worst ratio to SB02MD of each job, with the plants on which no peer is right."""
    print_header("job", "plants", "worst", "on")
    ratios = {"one design": {}, "one filter": {}, "a sweep": {}}
    for name, (a, b, c) in plants.items():
        design = a, b, c.T @ c, np.eye(b.shape[1])
        jobs = {"one design": design, "one filter": (a.T, c.T, b @ b.T, np.eye(len(c)))}
        if len(a) <= JOBS[a_sweep]:
            jobs["a sweep"] = *design[:3], SWEEP * design[3]
        for job, (*plant, r) in jobs.items():
            members = [(*plant, weight) for weight in r.reshape(-1, *r.shape[-2:])]
            ratios[job][name] = time_of_sb02md(members) / time_of(partial(care, *plant, r))
    for job, found in ratios.items():
        worst = min(found, key=found.get)
        print_row(job, len(found), short(found[worst]), worst)


#: Each job, and the most states that it is timed on.
JOBS = {one_design: 200, one_filter: 200, a_sweep: 60, a_gramian: 200, the_least_gamma: 60}

if __name__ == "__main__":
    threadpool_limits(1)
    print_header("job", "states", "plants", "median", "worst", "on")
    for job, most in JOBS.items():
        for title, orders in CLASSES.items():
            chosen = {k: p for k, p in plants().items() if (n := len(p[0])) in orders and n <= most}
            ratios = {k: ratio for k, p in chosen.items() if np.isfinite(ratio := job(*p))}
            if ratios:
                worst, median = min(ratios, key=ratios.get), np.median([*ratios.values()])
                figures = short(median), short(ratios[worst])
                print_row(job.__name__.replace("_", " "), title, len(ratios), *figures, worst)
    beside_any_answer(plants())
    print_header("heat rod, n", "one design, beside SB02MD")
    for n in (400, 1000):
        print_row(n, short(one_design(*heat_rod(n), ["SB02MD"])))
