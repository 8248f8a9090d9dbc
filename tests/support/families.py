"""Seeded families of equations. Each function takes a generator and "care" or "dare"."""

import math

import numpy as np
from scipy.linalg import block_diag, expm


def _t(matrix):
    return np.swapaxes(matrix, -1, -2).conj()


def plain(rng, n=4, m=2, batch=(), *, e=False, s=False, dtype=float):
    """A well-conditioned equation, or a batch of them."""

    def normal(rows, columns):
        real = rng.standard_normal((*batch, rows, columns))
        return real + 1j * rng.standard_normal(real.shape) if np.dtype(dtype).kind == "c" else real

    def definite(order, floor):
        root = normal(order, order)
        matrix = root @ _t(root) / order + floor * np.eye(order)
        return (matrix + _t(matrix)) / 2

    data = {"a": normal(n, n) / n**0.5, "b": normal(n, m), "q": definite(n, 0.1)}
    data["r"] = definite(m, 1)
    if e:
        data["e"] = np.eye(n) + 0.2 * normal(n, n) / n**0.5
    if s:
        data["s"] = 0.05 * normal(n, m) / n**0.5
    return {name: matrix.astype(dtype) for name, matrix in data.items()}


def with_g(data):
    """The same equation with G in place of B and R."""
    g = data["b"] @ np.linalg.solve(data["r"], _t(data["b"]))
    return {name: data[name] for name in "aqe" if name in data} | {"g": (g + _t(g)) / 2}


def member(data, index):
    return {name: matrix[index] for name, matrix in data.items()}


def with_failures(rng, kind, count=8):
    """A batch whose members 1 to 5 have the statuses in FAILURES."""
    data = plain(rng, 4, 2, (count,), e=True, s=True)
    data["a"][1, 0, 0] = np.nan
    data["b"][2], data["a"][2] = 0, 2 * data["e"][2]
    data["e"][3, 1] = data["e"][3, 0]
    data["q"][4], data["s"][4], data["e"][4] = 0, 0, np.eye(4)
    data["a"][4] = (kind == "dare") * np.eye(4) - np.diag([0, 0.25, 0.5, 0.75])
    data["r"][5, 1, 1] = np.inf
    return data


FAILURES = ["NOT_FINITE", "NO_SOLUTION", "SINGULAR", "MARGINAL", "NOT_FINITE"]


def _random(rng, **extras):
    n = rng.integers(2, 9)
    return plain(rng, n, rng.integers(1, min(n, 3) + 1), **extras)


def _rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def _spread(rng, n, decades):
    return 10.0 ** rng.uniform(-decades, decades, n)


def sampled(data, kind, step):
    """The plant itself for "care", and held over `step` for "dare"."""
    if kind == "care":
        return data
    n, m = data["b"].shape
    held = expm(step * np.block([[data["a"], data["b"]], [np.zeros((m, n + m))]]))
    return {**data, "a": held[:n, :n], "b": held[:n, n:]}


def in_units(data, states, inputs, rows=None):
    rows = 1 / states if rows is None else rows
    sides = {"a": (rows, states), "e": (rows, states), "b": (rows, inputs)}
    sides |= {"q": (states, states), "r": (inputs, inputs), "s": (states, inputs)}
    return {name: np.outer(*sides[name]) * matrix for name, matrix in data.items()}


def mixed_units(rng, kind):
    data = _random(rng, s=True)
    n, m = data["b"].shape
    return in_units(data, _spread(rng, n, 6), _spread(rng, m, 5))


def extreme_weights(rng, kind):
    data = _random(rng)
    return {**data, "q": data["q"] * _spread(rng, 1, 10), "r": data["r"] * _spread(rng, 1, 6)}


def ill_conditioned_e(rng, kind, digits=(1, 6)):
    data = _random(rng)
    n = len(data["a"])
    e = _rotation(rng, n) * np.logspace(0, -rng.uniform(*digits), n) @ _rotation(rng, n)
    return {**data, "e": e, "a": e @ data["a"], "b": e @ data["b"]}


def fast_descriptor_modes(rng, kind):
    data = _random(rng)
    n = len(data["a"])
    levels = np.r_[np.ones(n - 1), 10 ** -rng.uniform(1, 5)]
    return {**data, "e": _rotation(rng, n) * levels @ _rotation(rng, n)}


def scaled_rows_of_e(rng, kind):
    data = _random(rng, e=True, s=True)
    n, m = data["b"].shape
    return in_units(data, _spread(rng, n, 4), _spread(rng, m, 3), _spread(rng, n, 8))


def undetectable(rng, kind):
    data = _random(rng)
    return {**data, "a": 1.6 * data["a"], "q": 0 * data["q"]}


def singular_r(rng, kind):
    data = _random(rng)
    levels = np.ones(len(data["r"]))
    levels[0] = 1e-10 if kind == "care" else 0
    return {**data, "r": np.diag(levels)}


def slow(rng, kind):
    data = _random(rng)
    if kind == "dare":
        return sampled(data, kind, 10 ** -rng.uniform(2, 7))
    rates = _spread(rng, len(data["a"]), 3)[:, None]
    return {**data, "a": rates * data["a"], "b": rates * data["b"]}


def indefinite_r(rng, kind):
    data = plain(rng, rng.integers(2, 7), 3)
    data["b"][:, 0] *= 0.02
    return {**data, "a": 0.7 * data["a"], "r": np.diag([-25.0, 1, 1])}


def nilpotent(rng, kind):
    data = _random(rng)
    return {**data, "a": np.triu(data["a"], 1)}


def complex_descriptor(rng, kind):
    return _random(rng, e=True, s=True, dtype=complex)


def integrator_chain(rng, kind):
    n = rng.integers(2, 15)
    q = np.diag(np.r_[1.0, np.zeros(n - 1)]) if rng.random() < 0.5 else np.eye(n)
    data = {"a": np.eye(n, k=1), "b": np.eye(n)[:, -1:], "q": q, "r": _spread(rng, 1, 6)[:, None]}
    return sampled(data, kind, 0.1)


def lightly_damped(rng, kind):
    modes = rng.integers(2, 7)
    pairs = zip(10 ** rng.uniform(0, 2.5, modes), 10 ** -rng.uniform(2, 8, modes), strict=True)
    a = block_diag(*([[0, 1], [-w * w, -2 * damping * w]] for w, damping in pairs))
    b = np.kron(rng.standard_normal((modes, 1)), [[0], [1]])
    c = np.kron(rng.standard_normal((1, modes)), [[1, 0]])
    return sampled({"a": a, "b": b, "q": c.T @ c, "r": _spread(rng, 1, 4)[:, None]}, kind, 0.005)


def _with_weak_mode(rng, kind, reach, rotate):
    data = _random(rng)
    data["a"][0], data["b"][0] = 0, reach * data["b"][0]
    data["a"][0, 0] = rng.uniform(0.1, 1) + (kind == "dare")
    t = _rotation(rng, len(data["a"])) if rotate else np.eye(len(data["a"]))
    return {**data, "a": t @ data["a"] @ t.T, "b": t @ data["b"]}


def weak_mode(rng, kind):
    return _with_weak_mode(rng, kind, 10 ** -rng.uniform(3, 11), rotate=False)


def hidden_weak_mode(rng, kind, digits=(2, 7)):
    return _with_weak_mode(rng, kind, 10 ** -rng.uniform(*digits), rotate=True)


def one_input(rng, kind):
    return plain(rng, rng.integers(10, 21), 1)


def cancelling_weights(rng, kind):
    """Q = C'C, S = C'D and R = D'D in integers, with stable zeros: X is exactly zero."""
    n = rng.integers(1, 6)
    c, b = rng.integers(-4, 5, (1, n)), rng.integers(1, 4, (n, 1))
    d = rng.choice([3.0, 5.0, 7.0])
    zeros = np.diag(rng.uniform(-0.8, -0.1, n))
    return {"a": zeros + b @ c / d, "b": 1.0 * b, "q": 1.0 * c.T @ c, "r": [[d * d]], "s": d * c.T}


SOLVABLE = [
    mixed_units,
    extreme_weights,
    ill_conditioned_e,
    fast_descriptor_modes,
    scaled_rows_of_e,
    undetectable,
    singular_r,
    slow,
    indefinite_r,
    nilpotent,
    complex_descriptor,
    integrator_chain,
    lightly_damped,
    weak_mode,
    hidden_weak_mode,
    one_input,
    cancelling_weights,
]


def unstabilizable(rng, kind):
    return _with_weak_mode(rng, kind, 0, rotate=rng.random() < 0.5)


def free_integrators(rng, kind, n=None, depth=None, mixed=False):
    """Chains of unweighted integrators behind a plant. Returns the data and the maximal X's core.

    With `mixed` the states are combined by an integer matrix, so that the data stay exact.
    """
    n, chains = n or rng.integers(2, 7), rng.integers(1, 4)
    core = {name: np.round(8 * m) / 8 for name, m in plain(rng, n, chains).items()}
    core["q"] += np.eye(n)
    depths = rng.integers(1, 4, chains) if depth is None else [depth] * chains
    chain = block_diag(*(np.eye(k, k=-1) + (kind == "dare") * np.eye(k) for k in depths))
    heads = block_diag(*(np.eye(k, 1) for k in depths))
    free = len(chain)
    drive = heads @ np.round(64 * rng.standard_normal((chains, n))) / 64
    a = np.block([[core["a"], np.zeros((n, free))], [drive, chain]])
    b, q = np.vstack([core["b"], heads]), block_diag(core["q"], np.zeros((free, free)))
    t = np.eye(n + free) + mixed * np.eye(n + free, k=-1)
    t = t[:, rng.permutation(n + free)]
    back = np.round(np.linalg.inv(t))
    return {"a": back @ a @ t, "b": back @ b, "q": t.T @ q @ t, "r": core["r"]}, core, t[:n]


def overlapping_inputs(rng, kind, dtype=float):
    """Cheap inputs, more of them than Q has weighted directions: R + B'XB is ill-conditioned."""
    n, m = rng.integers(1, 5), rng.integers(2, 5)
    data, c = plain(rng, n, m), rng.standard_normal((rng.integers(1, min(n, m - 1) + 1), n))
    q = c.T @ c + 10 ** -rng.uniform(8, 16) * np.eye(n)
    data |= {"q": q, "r": data["r"] * 10 ** -rng.uniform(6, 19)}
    return {name: ((m + m.T) / 2 if name in "qr" else m).astype(dtype) for name, m in data.items()}


def free_inputs(rng, kind):
    """R = 0, and small integers. The gain is unique only if Q sees enough of the inputs."""
    n, m = rng.integers(1, 4), rng.integers(1, 4)
    a, b, c = (
        rng.integers(-2, 3, shape) * 1.0 for shape in ((n, n), (n, m), (rng.integers(1, 4), n))
    )
    return {"a": a / 2, "b": b, "q": c.T @ c, "r": np.zeros((m, m))}


def clustered_poles(rng, kind, units=0):
    """Integrators with the weights of a repeated pole, behind E or in complex states."""
    n = rng.integers(2, 6)
    q = np.diag([float(math.comb(n, k)) for k in range(n)]) * (1 + 10 ** -rng.uniform(6, 17))
    data = sampled({"a": np.eye(n, k=1), "b": np.eye(n)[:, -1:], "q": q, "r": np.eye(1)}, kind, 0.3)
    if rng.random() < 0.3:
        data["r"] = data["r"] * 10 ** -rng.uniform(8, 16)
    t = np.eye(n) + plain(rng, n, 1, dtype=complex if rng.random() < 0.5 else float)["a"] / 2
    e = plain(rng, n, 1, e=True)["e"] @ t if rng.random() < 0.7 else None
    left = np.linalg.inv(t) if e is None else e @ np.linalg.inv(t)
    q = _t(t) @ data["q"] @ t
    data |= {"a": left @ data["a"] @ t, "b": left @ data["b"], "q": (q + _t(q)) / 2}
    data |= {} if e is None else {"e": e}
    return in_units(data, _spread(rng, n, units), _spread(rng, 1, units))


def descriptor_in_mixed_units(rng, kind):
    """The states have mixed units and E does not, or the other way round."""
    data = _random(rng, e=True, dtype=complex if rng.random() < 0.4 else float)
    (n, m), e = data["b"].shape, data.pop("e")
    data = in_units(data, _spread(rng, n, rng.uniform(1, 4)), _spread(rng, m, 3))
    side = rng.integers(3)
    if side == 0:
        return data | {"a": e @ data["a"], "b": e @ data["b"], "e": e}
    return data | {"a": data["a"] @ e if side == 1 else data["a"], "e": e}


def subnormal_weight():
    """A float32 `dare` whose Q and X are subnormal numbers, and its X in double precision.

    The gain is negligible, so X solves the Lyapunov equation X = A'XA + Q.
    """
    data = {"a": [[0.5, 0.1], [0, 0.4]], "b": [[0], [1]], "q": [[1e-39, 5e-40], [5e-40, 1e-39]]}
    data = {name: np.array(matrix, "float32") for name, matrix in data.items()}
    a, q = (data[name].astype(float) for name in "aq")
    return data, np.linalg.solve(np.eye(4) - np.kron(a.T, a.T), q.ravel()).reshape(2, 2)
