"""Arguments of `tvlqr` and `kalman` for one member: easy ones, and ones that cancel heavily."""

import numpy as np
from scipy import linalg

import riccatix as rx
from riccatix._kernel import switched_on
from support.cases import records


def gram(rng, *shape):
    root = rng.standard_normal(shape)
    product = root @ root.mT / shape[-1]
    return (product + product.mT) / 2


def regulator(rng, n=3, m=2, steps=5, batch=()):
    """Every argument, and all of them change in time."""

    def draw(*shape):
        return rng.standard_normal((*batch, *shape))

    return {
        "a": draw(steps, n, n) / n**0.5,
        "b": draw(steps, n, m),
        "q": gram(rng, *batch, steps, n, n) + np.eye(n),
        "r": gram(rng, *batch, steps, m, m) + np.eye(m),
        "s": draw(steps, n, m) / (4 * (n + m)) ** 0.5,
        "final": gram(rng, *batch, n, n),
        "drift": draw(steps, n),
        "q_linear": draw(steps, n),
        "r_linear": draw(steps, m),
        "final_linear": draw(n),
        "start": draw(n),
        "steps": steps,
    }


def tracker(rng, n=3, m=2, steps=5, batch=()):
    """The same for the filter. A third of the measurements are missing."""
    dual = regulator(rng, n, m, steps, batch)
    y = np.where(rng.random(dual["r_linear"].shape) < 1 / 3, np.nan, dual["r_linear"])
    y[..., 0, 0] = 1
    data = {name: dual[name] for name in ("a", "q", "r", "drift")}
    return data | {"c": dual["b"].mT, "y": y, "cov": dual["final"], "mean": dual["start"]}


def with_unused_nans(data):
    """Puts NaN into every entry of a `tracker` that no measurement depends on."""
    missing, spoiled = np.isnan(data["y"]), {name: m.copy() for name, m in data.items()}
    spoiled["c"][missing] = spoiled["r"][missing] = spoiled["r"].mT[missing] = np.nan
    spoiled["a"][-1] = spoiled["q"][-1] = spoiled["drift"][-1] = np.nan
    return spoiled


def one_input(rng, dtype):
    a = rng.standard_normal((12, 12))
    a *= 2 / abs(np.linalg.eigvals(a)).max()
    b, q = rng.standard_normal((12, 1)), np.eye(12)
    return {
        "a": a,
        "b": b,
        "q": q,
        "r": np.eye(1),
        "final": q,
        "start": rng.standard_normal(12),
        "steps": 40,
    }


def cheap_inputs(rng, dtype):
    # With such entries, Q stays semidefinite in any precision.
    seen = rng.integers(-8, 9, (8, 2)) / 8
    a, b, q = rng.standard_normal((8, 8)) / 8**0.5, rng.standard_normal((8, 3)), seen @ seen.T
    return {"a": a, "b": b, "q": q, "r": 1e-8 * np.eye(3), "final": q, "steps": 30}


def barriers(rng, dtype):
    data, size = regulator(rng, 6, 2, 30), 1e6 if dtype == "float32" else 1e12
    normals = rng.integers(-4, 5, (30, 6, 1)) / 4 * (rng.random((30, 1, 1)) < 0.2)
    data["q"] = data["q"] + size * normals @ normals.mT
    data["r"][rng.random(30) < 0.1, 0, 0] += size
    return data


def seasons(rng, dtype):
    """A local linear trend with twelve seasons, from a vague prior."""
    a = linalg.block_diag([[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)]))
    q = np.diag(np.pad(10 ** rng.uniform(-6, -1, 3), (0, 10)))
    times = np.arange(60)
    y = 10 + 0.1 * times + np.sin(np.pi * times / 6) + 0.3 * rng.standard_normal(60)
    y[rng.random(60) < 0.15] = np.nan
    cov = (1e6 if dtype == "float32" else 1e12) * np.eye(13)
    return {
        "a": a,
        "c": np.eye(13)[[0]] + np.eye(13)[[2]],
        "q": q,
        "r": [[0.1]],
        "y": y[:, None],
        "cov": cov,
    }


HARD = [one_input, cheap_inputs, barriers, seasons]


def in_dtype(data, dtype):
    return {k: m if k == "steps" else np.asarray(m, dtype) for k, m in data.items()}


def reference_cases(most_array_steps):
    """Yields each record with its arguments. The array code is slow, and gets the shorter ones."""
    for case in records("recursions"):
        data = in_dtype(case["args"], case["dtype"])
        if switched_on() or (data.get("steps") or len(data["y"])) <= most_array_steps:
            yield case, data


def arrays_of(data):
    return {name: m for name, m in data.items() if name != "steps"}


def run(data, **options):
    """The filter returns its history."""
    return (
        rx.kalman(**data, **{"history": True} | options)
        if "y" in data
        else rx.tvlqr(**data, **options)
    )
