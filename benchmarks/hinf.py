"""`hinf_norm` beside SLICOT's AB13DD, and its gradient beside its value, on one core."""

import one_core  # noqa: F401

# isort: split
from functools import partial

import jax
import numpy as np
import slycot
from plants import CLASSES
from real_plants import plants
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import in_turns, stable_equations

import riccatix as rx

#: States, inputs and outputs, and the size of the batch.
SIZES = ((4, 2, 4000), (12, 4, 400), (32, 8, 32), (128, 4, 4))
# The peer is timed on at most this many members.
PEER_MEMBERS = 200


def systems(n, m, batch):
    rng, (a, _) = np.random.default_rng(1), stable_equations(n, batch, discrete=False)
    return a, *(rng.standard_normal((batch, *shape)) for shape in ((n, m), (m, n), (m, m)))


def ab13dd(a, b, c, d, e):
    has_d = "D" if d.any() else "Z"
    return slycot.ab13dd("C", "I", "N", has_d, len(a), b.shape[1], len(c), a, e, b, c, d)[0]


def median_ratio(first, second):
    times = in_turns(first, second, rounds=9)
    return np.median(times[0] / times[1]), np.median(times[1])


def compare_batch(n, m, batch):
    data, count = systems(n, m, batch), min(batch, PEER_MEMBERS)
    members = [(*member, np.eye(n)) for member in zip(*(m[:count] for m in data), strict=True)]
    ours = partial(rx.hinf_norm, *data, workers=1)
    np.testing.assert_allclose(ours().norm[:count], [ab13dd(*m) for m in members], rtol=1e-8)
    ratio, time = median_ratio(lambda: [ab13dd(*member) for member in members], ours)

    def loss(data):
        return rx.hinf_norm(*data, workers=1).norm.sum()

    given, value, both = jax.device_put(data), jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    calls = (lambda f=f: jax.block_until_ready(f(given)) for f in (both, value))
    figures = 1e6 * time / batch, ratio * batch / count, median_ratio(*calls)[0]
    print_row(f"{n}, {m}, {batch}", *map(short, figures))


def compare_plants(plants):
    """The stable ones, one in each call."""
    print_header("states", "plants", "median", "worst", "on")
    for title, orders in CLASSES.items():
        ratios = {}
        for name, (a, b, c) in plants.items():
            ours = partial(rx.hinf_norm, a, b, c, throw=False, workers=1)
            if len(a) in orders and ours().ok:
                peer = partial(ab13dd, a, b, c, np.zeros((len(c), b.shape[1])), np.eye(len(a)))
                ratios[name] = median_ratio(peer, ours)[0]
        worst, median = min(ratios, key=ratios.get), np.median([*ratios.values()])
        print_row(title, len(ratios), short(median), short(ratios[worst]), worst)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1)
    print_header("n, inputs and outputs, batch", "riccatix", "ratio", "gradient / value")
    for size in SIZES:
        compare_batch(*size)
    compare_plants(plants())
