"""Derivatives against high precision, on the kernel and in the array code."""

import itertools
from functools import partial

import numpy as np
import pytest
from support import families
from support.cases import error_of
from support.derivative_errors import (
    curvature_errors,
    derivative_errors,
    one_input_plants,
    trace_gradient,
)
from support.exact import exact_lyapunov, exact_trace_gradient
from support.families import member
from support.tasks import Derivatives

import riccatix as rx

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.jax


def eight_unstable_modes():
    return {"a": np.diag(np.arange(1.0, 9)), "b": np.ones((8, 1)), "q": np.eye(8), "r": np.eye(1)}


@pytest.mark.usefixtures("strict_jax")
@pytest.mark.parametrize("kernel", "10")
def test_a_loop_that_is_far_from_normal(kernel, monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    found, _ = trace_gradient(rx.care, eight_unstable_modes())
    assert found["r"].item() == pytest.approx(4.815e10, rel=1e-3)
    for name, wanted in exact_trace_gradient("care", eight_unstable_modes()).items():
        assert error_of(np.asarray(found[name]), wanted) < 1e-6


@pytest.mark.parametrize("n", [4, 8])
def test_random_plants_with_one_input_in_single_precision(n, rng):
    data = one_input_plants(rng, n, 300, "float32")
    found, ok = trace_gradient(rx.care, data)
    assert all(np.isfinite(gradient[ok]).all() for gradient in found.values())
    # The largest gradients belong to the hardest members.
    for i in np.argsort(-np.nan_to_num(abs(np.asarray(found["r"])).ravel()) * ok)[:10]:
        for name, wanted in exact_trace_gradient("care", member(data, i)).items():
            assert error_of(np.asarray(found[name][i]), wanted) < 1e-5


#: The part of a family in which every derivative can be had.
WITHIN_REACH = {
    families.hidden_weak_mode: partial(families.hidden_weak_mode, digits=(2, 4)),
    families.one_input: lambda rng, kind: families.plain(rng, 10, 1),
}


@pytest.mark.parametrize("family", families.SOLVABLE, ids=lambda family: family.__name__)
@pytest.mark.parametrize("kernel", "10")
def test_the_hard_families(family, kind, kernel, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    family = WITHIN_REACH.get(family, family)
    assert np.max([derivative_errors(family, kind, rng) for _ in range(2)]) <= 1e-5


@pytest.mark.parametrize("family", WITHIN_REACH, ids=lambda family: family.__name__)
@pytest.mark.parametrize("kernel", "10")
def test_the_hardest_families_are_right_or_nan(family, kind, kernel, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    errors = np.array([derivative_errors(family, kind, rng) for _ in range(6)])
    assert not (errors > 1e-5).any()
    assert np.isfinite(errors).all(axis=1).sum() >= 2


def test_a_cheap_input_costs_the_gain_s_derivative_no_digits(rng):
    """The gain magnifies whatever a series leaves out of the change of X, by 1 / sqrt(R)."""
    errors = [derivative_errors(families.singular_r, "care", rng) for _ in range(30)]
    assert np.max(errors) < 5e-9


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_derivative_that_no_precision_reaches_is_nan():
    family = partial(families.hidden_weak_mode, digits=(5, 8))
    errors = [derivative_errors(family, "care", np.random.default_rng(s)) for s in (1, 4, 9, 10)]
    assert not np.greater(errors, 1e-5).any()


@pytest.mark.usefixtures("strict_jax")
def test_a_derivative_that_cannot_be_had_is_nan(rng):
    data = families.plain(rng, 12, 1, (2,))
    data["a"][1] += 4 * np.eye(12)
    found = np.asarray(trace_gradient(rx.care, data)[0]["b"])
    assert error_of(found[0], exact_trace_gradient("care", member(data, 0))["b"]) < 1e-5
    # Its X is right, but twice the digits do not suffice for its closed loop.
    assert np.isfinite(rx.care(**member(data, 1), throw=False).x).all()
    assert np.isnan(found[1]).all()


@pytest.mark.usefixtures("strict_jax")
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("size", [0.1, 3], ids=["stable", "unstable"])
def test_the_gradient_of_a_lyapunov_equation(discrete, size, rng):
    a, _, q, _ = families.plain(rng, 4, 1).values()
    a, lyap = size * a - 0.5 * np.eye(4), rx.dlyap if discrete else rx.lyap
    in_a, in_q = jax.grad(lambda a, q: lyap(a, q).x.trace(), (0, 1))(a, q)
    x, y = exact_lyapunov(discrete, a, q), exact_lyapunov(discrete, a.T, np.eye(4))
    assert error_of(np.asarray(in_q), y) < 1e-12
    assert error_of(np.asarray(in_a), 2 * y @ (a if discrete else np.eye(4)) @ x) < 1e-12


def autoregressions(rng, count):
    """Companion matrices of order 2, with both roots near 1."""
    first, second = 1 - 10 ** rng.uniform(-5.5, -2, (2, count))
    second[::2] = first[::2]
    a = np.array([[first + second, np.ones(count)], [-first * second, np.zeros(count)]])
    return np.moveaxis(a, -1, 0)


@pytest.mark.parametrize("kernel", "10")
@pytest.mark.parametrize("sensor", [0, 1e-9], ids=["none", "noisy"])
def test_near_unit_roots(kernel, sensor, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    a, q = autoregressions(rng, 120).mT, np.diag([1.0, 0])
    data = {"a": a, "q": q} | ({"b": np.array([[sensor], [0]]), "r": np.eye(1)} if sensor else {})
    solution = rx.dare(**data, throw=False)
    derivatives, weights = Derivatives("dare", data, solution), sorted({"q", "r"} & set(data))
    # X is homogeneous in the weights, so along them its derivative is X itself.
    forward = derivatives.forward({name: data[name] for name in weights})[0][:, 0, 0]
    gradients = derivatives.reverse(q)
    reverse = sum((gradients[name] * data[name]).sum(axis=(1, 2)) for name in weights)
    for found in (forward, reverse):
        errors = abs(found / solution.x[:, 0, 0] - 1)[solution.ok]
        assert not (errors > 1e-6).any()
        assert np.isfinite(errors).sum() > 100


@pytest.mark.parametrize(("n", "dtype"), [(4, "float32"), (12, "float64")])
def test_second_order_of_random_plants_in_every_mode(n, dtype, rng):
    modes = itertools.product(*[(jax.jacfwd, jax.jacrev)] * 2)
    errors = curvature_errors(n, dtype, 100, 3, rng, modes)
    assert np.isnan(errors).sum() <= 2
    assert np.nanmax(errors) < 1e-5


@pytest.mark.parametrize("family", families.SOLVABLE, ids=lambda family: family.__name__)
def test_second_order_on_the_hard_families(family, kind, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", "1" if kind == "care" else "0")
    family = WITHIN_REACH.get(family, family)
    errors = np.array([derivative_errors(family, kind, rng, order=2) for _ in range(2)])
    assert not (errors > 1e-5).any()
    assert np.isfinite(errors).all(axis=1).any()


@pytest.mark.usefixtures("strict_jax")
def test_second_order_near_a_unit_root():
    r = 0.99995
    a, q = np.array([[2 * r, 1], [-r * r, 0]]), np.diag([1.0, 0])

    def variance(s):
        return rx.dlyap(a * (1 + 0 * s), s * s * q).x[0, 0]

    for outer in (jax.jacfwd, jax.jacrev):
        assert outer(jax.grad(variance))(1.0) == pytest.approx(2 * variance(1.0), rel=1e-7)
