"""The same status and the same X in any units."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from support.cases import error_of, records
from support.exact import exact_lyapunov
from support.families import in_units, plain
from support.promises import broken_promise, design_or_none, pole_error

import riccatix as rx
from riccatix.compat.slicot import sg02ad


def companion(n, rate):
    """Successive derivatives, with an n-fold pole at -rate."""
    last = [-math.comb(n, k) * rate ** (n - k) for k in range(n)]
    return np.vstack([np.eye(n, k=1)[:-1], last])


def at_both_ends(a, r):
    """The input drives the last state, and only the first has a weight."""
    one = np.eye(len(a))
    return {"a": a, "b": one[:, -1:], "q": np.diag(one[0]), "r": np.array([[r]])}


def matern_filter(rng, discrete):
    n, rate = rng.integers(3, 7), 2.0 ** -rng.integers(8, 21)
    a, last = companion(n, rate), np.diag(np.eye(n)[-1]) * rate ** (2 * n - 1)
    if discrete:
        sampled = rx.discretize(a, dt=1, noise=last)
        a, last = sampled.a, sampled.noise
    return {"a": a.T, "b": np.eye(n)[:, :1], "q": last, "r": 10 ** rng.uniform(-2, 2, (1, 1))}


def repeated_slow_pole(rng, discrete):
    n, rate = rng.integers(3, 7), 2.0 ** -rng.integers(8, 21)
    a = companion(n, rate) if rng.random() < 0.5 else np.eye(n, k=1) - rate * np.eye(n)
    return at_both_ends(a + discrete * np.eye(n), rate ** (-2 * n))


def chain_of_oscillators(rng, discrete):
    n, rate, turn = rng.integers(2, 5), 2.0 ** -rng.integers(8, 15), np.array([[0, 1], [-1, 0]])
    block = (1 - rate) * expm(0.7 * turn) if discrete else turn - rate * np.eye(2)
    return at_both_ends(np.kron(np.eye(n), block) + np.eye(2 * n, k=2), rate ** (-2 * n))


def summers(rng, discrete):
    n = rng.integers(3, 9)
    return at_both_ends(np.eye(n, k=1) + discrete * np.eye(n), 10.0 ** (n * rng.uniform(4, 11)))


def unstable_behind_lags(rng, discrete):
    lags, rate = rng.integers(2, 6), 10 ** rng.uniform(2, 5)
    a = block_diag([[1]] if rng.random() < 0.5 else [[0, 0], [-1, 0.5]], -rate * np.eye(lags))
    data = at_both_ends(a + np.eye(len(a), k=1), 1.0) | {"q": np.eye(len(a))}
    held = rx.discretize(data["a"], data["b"], dt=1 / rate)
    return data | {"a": held.a, "b": held.b} if discrete else data


def with_everything(rng, discrete):
    return plain(rng, rng.integers(2, 7), 2, e=True, s=True)


STABLE = [matern_filter, repeated_slow_pole, chain_of_oscillators]
FAMILIES = [*STABLE, summers, unstable_behind_lags, with_everything]


def rescaled(rng, data, discrete, octaves):
    """In other units of the states, the inputs and time. Last come the units of the states."""
    states, inputs, (time,) = (
        2.0 ** rng.integers(-octaves, octaves + 1, size) for size in (*data["b"].shape, 1)
    )
    found = in_units(data, states, inputs)
    return {k: m if discrete or k == "e" else m * time for k, m in found.items()}, states


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("family", FAMILIES)
def test_powers_of_two_change_no_status(family, kind, solve, discrete, rng):
    for _ in range(3):
        data = family(rng, discrete)
        first = solve(**data)
        assert (
            broken_promise(kind, data, first, design_or_none(kind, data, 1500), bits=1500) is None
        )
        for octaves in (4, 15, 40):
            other, states = rescaled(rng, data, discrete, octaves)
            found = solve(**other)
            assert found.ok
            assert error_of(found.x / np.outer(states, states), first.x) < 1e-13


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("family", STABLE)
def test_nor_that_of_a_lyapunov_equation(family, lyap, discrete, rng):
    for _ in range(3):
        data = family(rng, discrete)
        wanted = exact_lyapunov(discrete, data["a"].T, data["q"])
        for octaves in (0, 4, 15, 40):
            other, states = rescaled(rng, data, discrete, octaves)
            found = lyap(other["a"].T, other["q"], method="doubling", stable=True)
            assert error_of(found.x / np.outer(states, states), wanted) < 1e-13


@pytest.mark.usefixtures("kernel_on_and_off")
def test_the_reference_cases():
    for case in records("units"):
        data = {name: np.array(case[name], case["dtype"]) for name in "abqr" if name in case}
        found = getattr(rx, case["kind"])(**data)
        assert error_of(found.x, np.array(case["x"])) < 4 * np.finfo(case["dtype"]).eps


def test_a_mode_behind_lags_is_never_called_out_of_reach(kind, solve, discrete, rng):
    for _ in range(6):
        found = solve(**unstable_behind_lags(rng, discrete), method="qz", throw=False)
        assert found.status != rx.Status.NO_SOLUTION
        assert "cannot be reached" not in found.explain()


@pytest.mark.parametrize("family", FAMILIES[:-1])
@pytest.mark.parametrize("scal", "NG")
def test_sg02ad_returns_the_verified_x(family, scal, solve, discrete, rng):
    for octaves in (0, 15, 40):
        data, _ = rescaled(rng, family(rng, discrete), discrete, octaves)
        (a, b, q, r), n = data.values(), len(data["a"])
        found = sg02ad("CD"[discrete], *"BNUZ", scal, *"SR", n, 1, 0, a, np.eye(n), b, q, r, None)
        assert error_of(found.X, solve(**data).x) < 1e-13


def test_sg02ad_gives_that_x_s_poles_and_takes_r_in_any_units(rng):
    data, n = at_both_ends(np.eye(6) + np.eye(6, k=1), 1e60), 6
    a, b, q, r = data.values()
    found = sg02ad(*"DBNUZNSR", n, 1, 0, a, np.eye(n), b, q, r, None)
    values = (found.alfar + 1j * found.alfai) / found.beta
    poles = design_or_none("dare", data, 1500)[2]
    assert max(pole_error(values[:n], poles), pole_error(1 / values[n:], poles)) < 1e-12
    a, b, q, r = in_units(plain(rng, n), np.ones(n), np.array([1e-12, 1])).values()
    found = sg02ad(*"CBNUZNSR", n, 2, 0, a, np.eye(n), b, q, r, None)
    assert error_of(found.X, rx.care(a, b, q, r).x) < 1e-13
