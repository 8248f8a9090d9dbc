"""Arguments of `kalman` and `tvlqr` for ordinary models, as an optimizer might try them."""

import numpy as np
import pytest

from support.recursion_families import gram

# The orders (p, d, q) and (P, D, Q, period) of SARIMA models.
ORDERS = [
    ((1, 0, 1), (0, 0, 0, 0)),
    ((0, 0, 2), (0, 0, 0, 0)),
    ((3, 0, 0), (0, 0, 0, 0)),
    ((1, 1, 0), (0, 0, 0, 0)),
    ((2, 1, 1), (0, 0, 0, 0)),
    ((0, 2, 2), (0, 0, 0, 0)),
    ((0, 1, 1), (0, 1, 1, 4)),
    ((1, 0, 0), (1, 1, 0, 4)),
]
STRUCTURES = [
    {"level": "local level"},
    {"level": "random walk with drift"},
    {"level": "local linear trend", "seasonal": 4},
    {"level": "smooth trend", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
    {"level": "random trend", "autoregressive": 1},
    {"level": "local level", "freq_seasonal": [{"period": 12, "harmonics": 2}]},
]


def statespace(name):
    return pytest.importorskip(f"statsmodels.tsa.statespace.{name}")


def series(rng, steps):
    """A trend with a season and noise, in units from 0.01 to 100."""
    times = np.arange(steps)
    walk = np.cumsum(rng.standard_normal(steps))
    found = 20 + walk + 2 * np.sin(np.pi * times / 2) + rng.standard_normal(steps)
    return found * 10 ** rng.uniform(-2, 2)


def arguments_of(model, parameters):
    """The arguments of `kalman` for a model of statsmodels, with the model's own prior."""
    model.update(parameters)
    mean, _, cov = model.ssm.initialization(model=model.ssm)
    selection = model["selection"]
    q = selection @ model["state_cov"] @ selection.T
    found = {
        "a": model["transition"],
        "c": model["design"],
        "q": (q + q.T) / 2,
        "r": model["obs_cov"],
        "y": model.endog,
        "cov": (cov + cov.T) / 2,
        "mean": mean,
    }
    return {name: np.array(m, float) for name, m in found.items()}


def sarimax(rng, steps=100, hamilton=False):
    order, seasonal = ORDERS[rng.integers(len(ORDERS))]
    y = series(rng, steps)
    if rng.random() < 0.3:
        y[rng.random(steps) < 0.1] = np.nan
    model = statespace("sarimax").SARIMAX(
        y,
        order=order,
        seasonal_order=seasonal,
        hamilton_representation=hamilton,
        simple_differencing=hamilton,
    )
    free = rng.standard_normal(model.k_params)
    free[-1] = np.nanstd(np.diff(y)) * 10 ** rng.uniform(-1, 1)
    return arguments_of(model, model.transform_params(free))


def sarimax_of_stata(rng, steps=100):
    return sarimax(rng, steps, hamilton=True)


def structural(rng, steps=100):
    """Some of the variances are nearly zero, as they often are at the optimum."""
    y = series(rng, steps)
    structure = STRUCTURES[rng.integers(len(STRUCTURES))]
    model = statespace("structural").UnobservedComponents(y, **structure)
    free = rng.standard_normal(model.k_params)
    for i, name in enumerate(model.param_names):
        if name.startswith("sigma2"):
            free[i] = np.std(np.diff(y)) * 10 ** rng.uniform(-3, 1)
    return arguments_of(model, model.transform_params(free))


def set_point(rng, steps=1000):
    """Masses on springs, the first of which is pushed until it rests at a goal."""
    masses, dt = rng.integers(1, 4), 10 ** rng.uniform(-1.5, -0.5)
    stretch = np.diff(np.eye(masses), axis=0)
    springs = rng.uniform(0.5, 5) * stretch.T @ stretch
    identity = np.eye(masses)
    a = np.block([[identity - dt**2 * springs, dt * identity], [-dt * springs, identity]])
    b = np.concatenate([dt**2 * identity[:, :1], dt * identity[:, :1]])
    q = np.diag(10 ** rng.uniform(-1, 3, 2 * masses))
    goal = np.repeat([rng.uniform(-10, 10), 0], masses)
    r = np.array([[10 ** rng.uniform(-3, 1)]])
    start = rng.choice([0, 1]) * rng.standard_normal(2 * masses)
    return {"a": a, "b": b, "q": q, "r": r, "q_linear": -q @ goal, "start": start, "steps": steps}


def tracking(rng, steps=1000):
    """The same plant, with a goal that jumps, ramps, and ends at zero."""
    data = set_point(rng, steps)
    times = np.linspace(0, 1, steps)
    share = np.select([times < 0.2, times < 0.4, times < 0.6], [0, 1, 3 - 5 * times], 0)
    return data | {"q_linear": share[:, None] * data["q_linear"]}


def converged_step(rng, steps=40):
    """A step of iLQR from its optimum: the linear terms are large, and the step is zero."""
    n, m = rng.integers(2, 6), rng.integers(1, 3)
    a = np.eye(n) + 0.1 * rng.standard_normal((n, n)) + 0.02 * rng.standard_normal((steps, n, n))
    b, costates = 0.2 * rng.standard_normal((steps, n, m)), rng.standard_normal((steps + 1, n, 1))
    return {
        "a": a,
        "b": b,
        "q": gram(rng, n, n),
        "r": gram(rng, m, m) + 0.1 * np.eye(m),
        "final": 10 * gram(rng, n, n),
        "q_linear": (costates[:-1] - a.mT @ costates[1:])[..., 0],
        "r_linear": -(b.mT @ costates[1:])[..., 0],
        "final_linear": costates[-1, :, 0],
        "start": np.zeros(n),
        "steps": steps,
    }


def unequal_inputs(rng, steps=60):
    """Two axes that do not interact. One input is far stronger, and only one axis moves."""
    a = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
    b = np.kron(np.diag([10 ** rng.uniform(0, 8), 1]), [[0.005], [0.1]])
    q = np.diag(np.repeat([10 ** rng.uniform(0, 8), 1], 2))
    start = np.eye(4)[rng.integers(4)]
    return {"a": a, "b": b, "q": q, "r": np.eye(2), "start": start, "steps": steps}


def factors(rng, sensors=100, steps=60):
    """Five AR(1) factors, seen by many sensors."""
    poles, c = rng.uniform(0.3, 0.9, 5), rng.standard_normal((sensors, 5))
    noise = rng.uniform(0.5, 2, sensors)
    states = np.zeros((steps + 1, 5))
    for t in range(steps):
        states[t + 1] = poles * states[t] + rng.standard_normal(5)
    y = states[1:] @ c.T + noise**0.5 * rng.standard_normal((steps, sensors))
    cov = np.diag(1 / (1 - poles**2))
    return {"a": np.diag(poles), "c": c, "q": np.eye(5), "r": np.diag(noise), "y": y, "cov": cov}


def matern(rng, steps=40):
    """A Matérn-3/2 process at irregular times, of which a fifth are repeated."""
    gaps = (rng.exponential(0.5, steps) * (rng.random(steps) > 0.2))[:, None, None]
    rate, noise = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-2, 0)
    a = np.exp(-rate * gaps) * (np.eye(2) + gaps * [[rate, 1], [-(rate**2), -rate]])
    cov = np.diag([1, rate**2])
    q = cov - a @ cov @ a.mT
    y = np.sin(np.cumsum(gaps))[:, None] + noise * rng.standard_normal((steps, 1))
    return {"a": a, "c": np.eye(1, 2), "q": q, "r": noise**2 * np.eye(1), "y": y, "cov": cov}


FILTERS = [sarimax, sarimax_of_stata, structural]
REGULATORS = [set_point, tracking, converged_step, unequal_inputs]
