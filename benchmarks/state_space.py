"""The state-space models that `specialists.py` times, as arguments of `kalman`."""

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

LONG = 100_000


def simulated(model, steps, rng, batch=()):
    """The model with measurements that are drawn from it, starting from a state of zero."""

    def noise(cov):
        values, vectors = np.linalg.eigh(cov)
        return rng.standard_normal((*batch, steps, len(cov))) @ (vectors * abs(values) ** 0.5).T

    states = noise(model["q"])
    for t in range(1, steps):
        states[..., t, :] += states[..., t - 1, :] @ model["a"].T
    return model | {"y": states @ model["c"].T + noise(model["r"])}


def with_gaps(data, share, rng):
    return data | {"y": np.where(rng.random(data["y"].shape) < share, np.nan, data["y"])}


def matrices_of(model, parameters):
    """A model of statsmodels, with its own prior."""
    model.update(np.array(parameters))
    _, _, cov = model.ssm.initialization(model=model.ssm)
    q = model["selection"] @ model["state_cov"] @ model["selection"].T
    found = {"a": model["transition"], "c": model["design"], "q": q, "r": model["obs_cov"]}
    return {name: np.array(m, float) for name, m in (found | {"cov": (cov + cov.T) / 2}).items()}


def sarima(differenced, period=12):
    orders = {"order": (1, 1, 1), "seasonal_order": (1, 1, 1, period)}
    model = SARIMAX(np.zeros(4 * period), **orders, simple_differencing=differenced)
    return matrices_of(model, [0.5, -0.4, 0.3, -0.6, 1])


def structural(period):
    """A local linear trend with a season."""
    model = UnobservedComponents(np.zeros(4 * period), "local linear trend", seasonal=period)
    return matrices_of(model, [0.1, 1e-2, 1e-4, 1e-3])


def level():
    one = np.eye(1)
    return {"a": one, "c": one, "q": 0.1 * one, "r": one, "cov": 1e6 * one}


def tracker(dt=0.1):
    two = np.eye(2)
    a, q = [[1, dt], [0, 1]], [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
    c = np.kron(two, [1.0, 0])
    return {"a": np.kron(two, a), "c": c, "q": np.kron(two, q), "r": two, "cov": 10 * np.eye(4)}


def factors(sensors, rng):
    poles, r = rng.uniform(0.3, 0.9, 5), np.diag(rng.uniform(0.5, 2, sensors))
    c, cov = rng.standard_normal((sensors, 5)), np.diag(1 / (1 - poles**2))
    return {"a": np.diag(poles), "c": c, "q": np.eye(5), "r": r, "cov": cov}


def matern(rng, deviation=1.0, length=5.0, noise=0.3):
    """A Matérn-3/2 process at irregular times. Also returns those times."""
    times, rate = np.cumsum(rng.exponential(1, LONG)), 3**0.5 / length
    gaps = np.diff(times, append=times[-1] + 1)[:, None, None]
    a = np.exp(-rate * gaps) * (np.eye(2) + gaps * [[rate, 1], [-(rate**2), -rate]])
    cov = deviation**2 * linalg.block_diag(1, rate**2)
    q = cov - a @ cov @ a.mT
    y = np.sin(times / length) + noise * rng.standard_normal(LONG)
    model = {"a": a, "c": np.eye(1, 2), "q": (q + q.mT) / 2, "r": noise**2 * np.eye(1), "cov": cov}
    return model | {"y": y[:, None]}, times


def single_series(rng):
    """The workloads whose peer is statsmodels, by name."""
    yield "SARIMA, 14 states", simulated(sarima(True), 500, rng)
    yield "SARIMA, 27 states", simulated(sarima(False), 500, rng)
    yield "level", simulated(level(), LONG, rng)
    yield "tracker", simulated(tracker(), LONG, rng)
    many = simulated(factors(100, rng), 500, rng)
    yield "factors", many
    yield "factors with gaps", with_gaps(many, 0.05, rng)
    yield "200 sensors", simulated(factors(200, rng), 500, rng)
    yield "weekly SARIMA, 54 states", simulated(sarima(True, 52), 500, rng)
    yield "weekly season, 53 states", simulated(structural(52), 500, rng)
    yield "monthly season with gaps", with_gaps(simulated(structural(12), 500, rng), 0.1, rng)


def panels(rng):
    yield "panel, 4 states", simulated(tracker(), 200, rng, (1000,))
    yield "panel, 14 states", simulated(sarima(True) | {"r": 0.01 * np.eye(1)}, 200, rng, (1000,))
