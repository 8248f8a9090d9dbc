"""Derivatives of the poles: right against high precision, or NaN."""

import itertools

import numpy as np
import pytest
from support import cases, families
from support.derivative_errors import (
    abscissa_errors,
    derivative_errors,
    random_change,
)
from support.exact import exact_change
from support.families import plain, with_g
from support.tasks import Derivatives

import riccatix as rx

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.jax

MODES = jax.jacfwd, jax.jacrev
LIMITS = {"float32": 1e-2, "float64": 1e-5}


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("n", [4, 12])
def test_random_plants_with_one_input(n, dtype, rng):
    errors = abscissa_errors(n, dtype, 300, 6, rng)
    assert np.isnan(errors).sum() <= 3
    assert np.nanmax(errors) < LIMITS[dtype] / 100


def test_reference_derivatives():
    for record in cases.records("derivatives"):
        dtype = record["dtype"]
        a, b, q, r, da = (np.array(record[key], dtype) for key in (*"abqr", "da"))

        def both(t, a=a, b=b, q=q, r=r, da=da):
            solution = rx.care(a + t * da, b, q, r)
            return jnp.stack([solution.poles.real.max(), solution.x.trace()])

        with jax.enable_x64(dtype == "float64"):
            first = jax.grad(lambda t, both=both: both(t)[0])(0.0)
            second = jax.grad(jax.grad(lambda t, both=both: both(t)[1]))(0.0)
        assert float(first) == pytest.approx(record["abscissa_first"], rel=1e-5)
        assert float(second) == pytest.approx(record["trace_second"], rel=1e-5)


@pytest.mark.parametrize("family", families.SOLVABLE, ids=lambda family: family.__name__)
def test_the_hard_families(family, kind, rng):
    assert np.max(derivative_errors(family, kind, rng, of_poles=True)) <= 1e-5


@pytest.mark.parametrize("family", [families.complex_descriptor, families.singular_r])
def test_second_order(family, kind, rng):
    assert np.max(derivative_errors(family, kind, rng, order=2, of_poles=True)) <= 1e-8


@pytest.mark.parametrize("form", ["g", "anti-stabilizing", "stable", "unstable"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_other_forms_against_differences(form, dtype, kind, rng):
    data, solve, options = plain(rng, 3, 2, e=True, dtype=dtype), getattr(rx, kind), {}
    if form == "g":
        data = with_g(data)
    elif form == "anti-stabilizing":
        options = {"stabilizing": False}
    else:
        a = (0.1 if form == "stable" else 3) * data["a"] - 0.5 * data["e"]
        data, solve = (
            {"a": a, "q": data["q"], "e": data["e"]},
            {"care": rx.lyap, "dare": rx.dlyap}[kind],
        )
    change = random_change(data, rng)

    def moment(t):
        poles = solve(**{k: m + t * change[k] for k, m in data.items()}, **options).poles
        return (poles**3 * (1 + 2j)).real.sum()

    behind, here, ahead = map(moment, (-1e-4, 0, 1e-4))
    with jax.enable_x64():
        first, second = jax.jit(jax.value_and_grad(jax.grad(moment)))(0.0)
    assert float(first) == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)
    assert float(second) == pytest.approx((ahead - 2 * here + behind) / 1e-8, rel=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_fast_poles_of_a_companion_matrix_in_single_precision(mode):
    def slowest(w):
        return rx.lyap([[0, 1, 0], [0, 0, 1], [-6 * w**3, -11 * w**2, -6 * w]], 1).poles.real.max()

    assert mode(slowest)(1e4) == pytest.approx(-1, rel=1e-4)


@pytest.mark.parametrize("mode", MODES)
def test_near_poles_are_not_averaged(mode):
    def radius(q):
        identity = jnp.eye(2)
        return abs(rx.dare(identity, 1e-4 * identity, jnp.diag(jnp.array([q, 1.1]))).poles).max()

    assert mode(radius)(1.0) == pytest.approx(-5e-5, rel=1e-3)
    # Now they are copies, and their mean moves half as fast.
    assert mode(radius)(1.1) == pytest.approx(-2.5e-5 / 1.1**0.5, rel=1e-3)


def test_poles_that_lie_twelve_decades_apart(rng):
    data = {
        "a": np.diag([-1e-6, -3e-6, -1, -1e6]) + np.eye(4, k=1) * 1e-7,
        "b": np.full((4, 1), 1e-6),
    }
    data |= {"q": np.eye(4), "r": np.eye(1)}
    solution, change = rx.care(**data), {"a": data["a"] * rng.standard_normal((4, 4))}
    (found,) = Derivatives("care", data, solution, of_poles=True).forward(change)
    (exact,) = exact_change("care", data, change, poles=solution.poles)
    np.testing.assert_allclose(found, exact[0], rtol=1e-7)


@pytest.mark.usefixtures("strict_jax")
def test_a_simple_pole_beside_a_defective_one():
    identity, a = np.eye(5), np.eye(5, k=1)
    a[0, 0] = 1.1

    def radius(w):
        return abs(rx.dare(a, identity[4], w * np.diag(identity[0]), 1.0).poles).max()

    def without_delay(w):
        return 1.1 / (1 + rx.dare(1.1, 1.0, w, 1.0).x[0, 0])

    wanted = jax.value_and_grad(jax.grad(without_delay))(1.0)
    assert wanted[0] == pytest.approx(-0.170, abs=1e-3)
    assert jax.grad(radius)(1.0) == pytest.approx(float(wanted[0]), rel=1e-8)
    for outer in MODES:
        assert outer(jax.grad(radius))(1.0) == pytest.approx(float(wanted[1]), rel=1e-8)


def test_known_higher_derivatives_in_every_mode():
    def pole(q):
        return rx.care(3.0, 1.0, q).poles.real[0]  # -sqrt(9 + q)

    for outer, inner in itertools.product(MODES, MODES):
        assert outer(inner(pole))(7.0) == pytest.approx(1 / 256, rel=1e-6)
    assert jax.jacfwd(jax.jacrev(jax.jacrev(pole)))(7.0) == pytest.approx(-3 / 8192, rel=1e-6)


def test_without_the_kernel_and_exported(monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    gradient = jax.jit(jax.grad(lambda q: rx.care(3.0, 1.0, q, method="doubling").poles.real[0]))
    assert jax.export.export(gradient)(7.0).call(7.0) == pytest.approx(-1 / 8, rel=1e-6)
