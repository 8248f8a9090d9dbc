"""A seeded search for an equation on which the kernel, the array code and QZ contradict each other.

It needs no high precision, so it draws many more equations than test_promises.py.
RICCATIX_TEST_DRAWS multiplies their number, for a longer search.
"""

import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
from support import families
from support.cases import error_of
from support.families import plain

import riccatix as rx

DRAWS = int(os.environ.get("RICCATIX_TEST_DRAWS", "1"))
ROUTES = {"kernel": ("1", "auto"), "arrays": ("0", "auto"), "qz": ("1", "qz")}


def any_shape(rng, kind):
    """More inputs than states in a third of the draws."""
    dtype = rng.choice(["float64", "float32", "complex128"])
    n, m = rng.integers(1, 7), rng.integers(1, 6)
    return plain(rng, n, m, e=rng.random() < 0.4, s=rng.random() < 0.4, dtype=dtype)


def free_inputs_in_single_precision(rng, kind):
    return {name: m.astype("float32") for name, m in families.free_inputs(rng, kind).items()}


def overlapping_inputs(rng, kind):
    return families.overlapping_inputs(rng, kind, rng.choice(["float64", "float32"]))


def lyapunov(rng, kind):
    """Stable or not, in mixed units."""
    dtype = rng.choice(["float64", "float32", "complex128"])
    data = plain(rng, n := rng.integers(1, 7), 1, e=rng.random() < 0.4, dtype=dtype)
    units = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 2, 5]))
    data["a"] = data["a"] - (kind == "lyap") * rng.uniform(0, 2) * np.eye(n)
    scaled = families.in_units(data, units, np.ones(1))
    scaled["q"] = data["q"] / np.outer(units, units)
    return {name: scaled[name].astype(dtype) for name in "aqe" if name in data}


def lyapunov_in_integers(rng, kind):
    """Many are singular."""
    a, c = rng.integers(-2, 3, (2, n := rng.integers(1, 4), n))
    return {"a": a / 2, "q": 1.0 * c @ c.T}


SEARCHES = [
    *itertools.product([any_shape, overlapping_inputs], ["care", "dare"]),
    (families.free_inputs, "dare"),
    (free_inputs_in_single_precision, "dare"),
    *itertools.product([lyapunov, lyapunov_in_integers], ["lyap", "dlyap"]),
]


def contradiction(first, second):
    """None if both could be keeping their promises."""
    first, second = sorted((first, second), key=lambda solution: int(solution.status))
    eps = np.finfo(first.x.dtype).eps
    if second.status == rx.Status.NOT_CONVERGED or first.status > rx.Status.INACCURATE:
        return None
    if second.status > rx.Status.INACCURATE:
        return f"OK and {rx.Status(second.status).name}" if first.ok else None
    if not (gap := error_of(first.x, second.x)) <= 100 * (first.error + second.error + eps):
        return f"X differs by {gap:.0e}"
    has_gains = second.ok and first.gain is not None
    if has_gains and not (gap := error_of(first.gain, second.gain)) <= 2 * eps**0.5:
        return f"the gain differs by {gap:.0e}"
    return None


@pytest.mark.timeout(120 * DRAWS)
@pytest.mark.parametrize(
    ("family", "kind"), SEARCHES, ids=lambda value: getattr(value, "__name__", value)
)
def test_the_routes_agree(family, kind, monkeypatch, rng):
    contradictions, solved = [], 0
    for _ in range(30 * DRAWS):
        data, found = family(rng, kind), {}
        for name, (kernel, method) in ROUTES.items():
            monkeypatch.setenv("RICCATIX_KERNEL", kernel)
            found[name] = getattr(rx, kind)(**data, method=method, throw=False)
        solved += all(solution.ok for solution in found.values())
        for one, other in itertools.combinations(found, 2):
            if why := contradiction(found[one], found[other]):
                shown = {name: matrix.tolist() for name, matrix in data.items()}
                contradictions.append(f"{one} and {other}: {why}, {data['a'].dtype}: {shown}")
    assert not contradictions, "\n".join(contradictions)
    assert solved > 3 * DRAWS


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"status": rx.Status.SINGULAR}, "OK and SINGULAR"),
        ({"x": np.array([[8.000001]])}, "X differs"),
        ({"gain": np.array([[8.000001]])}, "the gain differs"),
    ],
)
def test_a_contradiction_is_noticed(change, why):
    solution = rx.care(3, 1, 16, 1)
    assert why in contradiction(solution, replace(solution, **change))
