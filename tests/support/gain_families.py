"""Stable systems whose H-infinity norm is hard to find. Each draw is the keywords of a call."""

import numpy as np
from scipy import linalg, signal

import riccatix as rx


def system(a, b, c, d=None, discrete=False):
    d = np.zeros((len(c), b.shape[1])) if d is None else np.array(d, float)
    return {"a": a, "b": b, "c": c, "d": d, "discrete": discrete}


def random(rng, margin=0.1, n=None):
    n, (m, p) = n or rng.integers(1, 9), rng.integers(1, 4, 2)
    a = rng.standard_normal((n, n)) / n**0.5
    a -= (np.linalg.eigvals(a).real.max() + margin) * np.eye(n)
    return system(a, *map(rng.standard_normal, ((n, m), (p, n), (p, m))))


def sampled(given, dt):
    found = rx.discretize(given["a"], given["b"], dt=dt)
    return given | {"a": found.a, "b": found.b, "discrete": True}


def in_coordinates(given, t):
    a, b = np.linalg.solve(t, given["a"] @ t), np.linalg.solve(t, given["b"])
    return given | {"a": a, "b": b, "c": given["c"] @ t}


def rotated(rng, given):
    return in_coordinates(given, np.linalg.qr(rng.standard_normal(given["a"].shape)).Q)


def discrete(rng):
    given = random(rng)
    radius = (1 - 10 ** rng.uniform(-9, 0)) / abs(np.linalg.eigvals(given["a"] + 0.5)).max()
    return given | {"a": rng.choice([-1, 1]) * radius * (given["a"] + 0.5), "discrete": True}


def near_the_boundary(rng):
    return random(rng, margin=10 ** rng.uniform(-9, -5))


def mixed_units(rng):
    given = random(rng)
    given = in_coordinates(given, np.diag(10 ** rng.uniform(-8, 8, len(given["a"]))))
    time, gain = 10 ** rng.uniform(-8, 8, 2)
    outputs = gain * 10 ** rng.uniform(-3, 3, (len(given["c"]), 1))
    a, b = time * given["a"], time * given["b"]
    return given | {"a": a, "b": b, "c": outputs * given["c"], "d": outputs * given["d"]}


def descriptor(rng):
    given = [random, discrete, mixed_units][rng.integers(3)](rng)
    n = len(given["a"])
    e = 10 ** rng.uniform(-6, 6, (n, 1)) * np.triu(np.eye(n) + 0.3 * (given["a"] > 0))
    e = e if abs(given["a"]).max() < 10 else np.diag(e.diagonal())
    return given | {"a": e @ given["a"], "b": e @ given["b"], "e": e}


def modes(frequencies, dampings, residues):
    blocks = [[[0, 1], [-(w**2), -2 * z * w]] for w, z in zip(frequencies, dampings, strict=True)]
    b, c = np.kron(residues, [0, 1.0]), np.kron(np.ones(len(blocks)), [1, 0.0])
    return system(linalg.block_diag(*blocks), b[:, None], c[None])


def beam(rng):
    count, damping = rng.integers(1, 6), 10 ** rng.uniform(-7, -2)
    frequencies = rng.uniform(0.3, 3) * np.arange(1, count + 1) ** 2
    given = modes(frequencies, [damping] * count, rng.standard_normal(count) * frequencies**2)
    given = rotated(rng, given) if rng.random() < 0.3 else given
    return sampled(given, 10 ** rng.uniform(-3, -1)) if rng.random() < 0.4 else given


def tied_peaks(rng):
    """Each channel has its own resonance. Their heights differ by 1e-13 to 1e-3."""
    count, damping = rng.integers(2, 5), 10 ** rng.uniform(-7, -0.5)
    frequencies = 1 + 10 ** rng.uniform(-8, 2) * rng.random(count)
    heights = 1 + 10 ** rng.uniform(-13, -3) * rng.random(count)
    given = modes(frequencies, [damping] * count, heights * frequencies**2)
    channels = np.kron(np.eye(count), [[1], [1]])
    given = system(given["a"], given["b"] * channels, given["c"] * channels.T)
    return rotated(rng, given) if rng.random() < 0.5 else given


def large_d(rng):
    given = random(rng)
    return given | {"d": 10 ** rng.uniform(0, 9) * given["d"]}


def filter_design(rng, orders=(2, 9), lowest_edge=0.02):
    order, is_digital = rng.integers(*orders), bool(rng.integers(2))
    edge = (
        10 ** rng.uniform(np.log10(lowest_edge), -0.1) if is_digital else 10 ** rng.uniform(-3, 4)
    )
    kind = rng.choice(["butter", "cheby1", "cheby2", "ellip", "bessel"])
    band = rng.choice(["lowpass", "highpass"])
    top, bottom = signal.iirfilter(order, edge, 1, 40, band, analog=not is_digital, ftype=kind)
    top = np.pad(top, (order + 1 - len(top), 0))
    a, c = linalg.companion(bottom), (top - top[0] * bottom)[None, 1:]
    return system(a, np.eye(order, 1), c, [top[:1]], is_digital)


def all_pass(rng):
    given = random(rng)
    a, b = given["a"], given["b"]
    skew = a - a.T + np.eye(len(a), k=1) - np.eye(len(a), k=-1)
    return system(skew - b @ b.T / 2, b, -b.T, np.eye(b.shape[1]))


def difference(first, second):
    a, b = linalg.block_diag(first["a"], second["a"]), np.vstack([first["b"], second["b"]])
    c, d = np.hstack([first["c"], -second["c"]]), first["d"] - second["d"]
    return system(a, b, c, d, first["discrete"])


def near_cancellation(rng):
    given = random(rng, n=rng.integers(1, 6))
    change = 10 ** rng.uniform(-13, -3) * rng.standard_normal(given["a"].shape)
    return difference(given, given | {"a": given["a"] + change})


def sensitivity(rng):
    """That of an LQR loop. Its gain is below 1, and tends to 1."""
    given = random(rng, margin=rng.uniform(-0.5, 0.5))
    a, b, c = given["a"], given["b"], given["c"]
    k = rx.care(a, b, c.T @ c, 10 ** rng.uniform(-4, 4)).gain
    return system(a - b @ k, b, -k, np.eye(len(k)))


def pi_loop(rng):
    """The sensitivity of a PI controller around two lags."""
    lag, gain, reset = 10 ** rng.uniform(-4, 0), 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(0.1, 2)
    a = np.array([[-1, 1, 0], [-gain / lag, -1 / lag, gain / lag / reset], [-1, 0, 0]])
    return system(a, np.array([[0], [gain / lag], [1]]), np.array([[-1.0, 0, 0]]), [[1]])


def stiff(rng):
    given = random(rng)
    rates = 10 ** rng.uniform(-6, 6, (len(given["a"]), 1))
    a = given["a"] - (np.linalg.eigvalsh(given["a"] + given["a"].T)[-1] / 2 + 0.01) * np.eye(
        len(rates)
    )
    return given | {"a": rates * a, "b": rates * given["b"]}


def delay_line(rng):
    taps = rng.standard_normal(rng.integers(2, 14))
    n = len(taps) - 1
    return system(np.eye(n, k=-1), np.eye(n, 1), taps[None, 1:], [taps[:1]], discrete=True)


def any_edge(rng):
    """A digital filter of a high order, or with a narrow band. Its rounded form may be unstable."""
    return filter_design(rng, orders=(6, 13), lowest_edge=0.005)


FAMILIES = [
    random,
    discrete,
    near_the_boundary,
    mixed_units,
    descriptor,
    beam,
    tied_peaks,
    large_d,
    filter_design,
    all_pass,
    near_cancellation,
    sensitivity,
    pi_loop,
    stiff,
    delay_line,
]
