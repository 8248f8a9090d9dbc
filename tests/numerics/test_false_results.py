"""Equations on which a check that is a little weaker hands back something false."""

import warnings

import numpy as np
import pytest
from support import families
from support.backends import IN_OWN_ARITHMETIC, as_jax
from support.cases import error_of, records
from support.exact import exact_design
from support.promises import pole_error

import riccatix as rx
from riccatix.compat import scipy

Status = rx.Status


def test_a_stiff_game_without_a_solution(route):
    data = np.diag([-1, -1e4]), np.ones((2, 1)), np.ones((2, 2)), [[-0.81]]
    assert rx.care(*data, throw=False, **route).status == Status.NO_SOLUTION
    with pytest.raises(np.linalg.LinAlgError):
        scipy.solve_continuous_are(*data)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_x_comes_with_a_large_residual(dtype, route, rng):
    """Below the least gamma, which for this plant is the sum of 1 / rate."""
    rates = np.stack([np.ones(30), 10 ** rng.uniform(1, 6, 30)], axis=-1)[..., None]
    gamma = rng.uniform(0.3, 0.99, (30, 1, 1))
    data = -rates * np.eye(2), np.ones((2, 1)), np.ones((2, 2)), -(gamma**2)
    found = rx.care(*(m.astype(dtype) for m in data), throw=False, **route)
    assert (found.status > Status.MARGINAL).all()


def test_a_marginal_x_with_few_digits_says_so():
    found = rx.care(0, 1, 0, throw=False)
    assert "digit" not in found.explain()
    vars(found)["error"] = np.array(3e-4)
    assert found.explain().endswith("x is right to only about 3 digits.")


def has_negative_spectrum(a, b, q, r):
    """Then the Hamiltonian has eigenvalues on the axis. The data are single, and this is double."""
    frequencies = 1j * np.logspace(-1, 3, 60)[:, None, None, None]
    response = np.linalg.solve(frequencies * np.eye(a.shape[-1]) - a, b)
    return (np.linalg.eigvalsh(r + response.conj().mT @ q @ response) < 0).any(axis=(0, -1))


@pytest.mark.usefixtures("kernel_on_and_off")
def test_cheap_inputs_and_a_q_that_rounding_made_indefinite(rng):
    a, b, c = (rng.standard_normal((1500, *shape)) for shape in ((4, 4), (4, 2), (1, 4)))
    r = 10 ** -rng.uniform(8, 13, (1500, 1, 1)) * np.eye(2)
    data = [m.astype("float32") for m in (a, b, c.mT * c, r)]
    unsolvable = has_negative_spectrum(*data)
    found = rx.care(*data, method="doubling", throw=False)
    assert unsolvable.sum() > 700
    assert not (found.status[unsolvable] <= Status.INACCURATE).any()


def test_the_reference_cases_without_a_solution_point_at_q(route):
    for case in records("unsolvable"):
        data = {name: np.array(case[name], case["dtype"]) for name in "abqr"}
        with pytest.raises(rx.RiccatiError, match=r"NO_SOLUTION.*Q is not positive semidefinite"):
            rx.care(**data, **route)
        with pytest.raises(rx.RiccatiError, match="Q is not positive semidefinite"):
            rx.care(**data, method="doubling")


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_nilpotent_a_is_stable():
    found = rx.dlyap(np.eye(3, k=1), 1, stable=True, method="qz")
    np.testing.assert_allclose(found.x, np.diag([3, 2, 1]), atol=1e-15)


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("n", [20, 70, 100])
def test_the_poles_of_convection_and_diffusion_are_right_or_warn(n, lyap, discrete):
    warned = 0
    for below in (0.5, 0.4, 0.3, 0.2, 0.1):
        shift = 0 if discrete else 1
        a = below * np.eye(n, k=-1) + (1 - below) * np.eye(n, k=1) - shift * np.eye(n)
        exact = 2 * (below - below**2) ** 0.5 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
        with warnings.catch_warnings(record=True, action="always") as caught:
            poles = lyap(a, 1).poles
        assert caught or pole_error(poles, exact - shift) < 1e-6
        assert all(str(w.message).startswith("the poles may be off by about") for w in caught)
        warned += len(caught)
    assert warned <= 3 * (n > 64)


@pytest.mark.jax
def test_stiff_plants_in_single_precision_without_the_kernel(monkeypatch, rng):
    pytest.importorskip("jax")
    data, count = families.plain(rng, 3, 2, (300,)), 300
    rates = 10 ** (rng.uniform(0, 1, (count, 3, 1)) * rng.uniform(2, 9, (count, 1, 1)))
    units = 10 ** rng.uniform(-3, 3, (count, 3, 1))
    data["a"], data["b"] = data["a"] * rates * units / units.mT, data["b"] * rates * units
    data = {k: m.astype("float32") for k, m in (data | {"q": data["q"] / units / units.mT}).items()}
    wanted = rx.care(**{k: m.astype(float) for k, m in data.items()}).poles
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    found = rx.care(**as_jax(data))
    assert found.ok.all()
    assert max(map(pole_error, np.asarray(found.poles), wanted)) < 1e-6


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_residual_that_rounds_to_zero_proves_nothing():
    """Newton's steps cannot show the effect of the residual's own rounding errors."""
    for seed in (2, 3, 54, 94, 116, 150, 182, 187, 233, 532, 676):
        data = families.fast_descriptor_modes(np.random.default_rng(seed), "dare")
        found = rx.dare(**data, refine=False, method="doubling", throw=False)
        assert not found.ok or error_of(found.x, exact_design("dare", data)[0]) < 1.5e-8


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("backend", IN_OWN_ARITHMETIC, indirect=True)
def test_a_gain_that_has_stopped_moving_need_not_be_right(dtype, backend, monkeypatch, rng):
    """Two inputs act alike and cost almost nothing, so W^-1 has no digit and no step mends K."""
    if backend.compile:
        monkeypatch.setenv("RICCATIX_KERNEL", "0")
    a, b, r = (rng.uniform(0.5, 2, (200, 1, size)).astype(dtype) for size in (1, 2, 2))
    r = r * np.logspace(-1, -30, 200, dtype=dtype)[:, None, None]
    data = {"a": a, "b": b, "q": a**0, "r": r * np.eye(2, dtype=dtype)}
    found = backend.call(rx.dare, data, method="doubling", throw=False)
    ok, shares = backend.get(found.ok), b.astype(float) / r
    g = shares @ b.mT
    half = (g + a.astype(float) ** 2 - 1) / 2
    gx = half + np.sqrt(half**2 + g)
    exact = a * shares / g * gx / (1 + gx)
    assert ok[:10].all()
    np.testing.assert_allclose(
        backend.get(found.gain).mT[ok], exact[ok], np.finfo(dtype).eps ** 0.4
    )
