"""Each copy of a repeated pole gets the derivative of the copies' mean, or NaN if defective."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from support.cases import error_of
from support.derivative_errors import random_change
from support.exact import exact_change
from support.families import in_units, plain, with_g
from support.tasks import Derivatives

import riccatix as rx
from riccatix._routes import array_code

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.jax

MODES = jax.jacfwd, jax.jacrev


def twin_axes(rng, copies=2, dtype=float, rotated=True):
    """Identical subsystems and one other, in states that mix them all."""
    same, other = (plain(rng, 2, 1, e=True, s=True, dtype=dtype) for _ in range(2))
    data = {name: block_diag(*[same[name]] * copies, other[name]) for name in same}
    t = np.linalg.qr(rng.standard_normal(data["a"].shape))[0] if rotated else np.eye(2 * copies + 2)
    data |= {name: t.T @ data[name] @ t for name in "aeq"}
    data |= {name: t.T @ data[name] for name in "bs"}
    return data | {"q": (data["q"] + data["q"].conj().T) / 2}


def mean_changes(kind, data, change, poles):
    """By differences of the mean of the poles that lie near each one."""

    def means(step):
        moved = getattr(rx, kind)(**{k: m + step * change[k] for k, m in data.items()}).poles
        is_near = abs(poles[:, None] - moved) < 1e-3 * abs(poles[:, None])
        return (is_near * moved).sum(axis=1) / is_near.sum(axis=1)

    return (means(1e-6) - means(-1e-6)) / 2e-6


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("form", ["plain", "rotated", "triple", "units", "complex", "g", "single"])
def test_each_copy_gets_the_mean_in_both_modes(form, kind, rng):
    data = twin_axes(
        rng, 2 + (form == "triple"), complex if form == "complex" else float, form != "plain"
    )
    if form == "units":
        data = in_units(data, 10 ** rng.uniform(-5, 5, 6), 10 ** rng.uniform(-3, 3, 3))
    if form == "g":
        data = with_g(twin_axes(rng))
    change, dtype = random_change(data, rng), "float32" if form == "single" else data["a"].dtype
    given = {name: matrix.astype(dtype) for name, matrix in data.items()}
    solution = getattr(rx, kind)(**given)
    derivatives, poles = Derivatives(kind, given, solution, of_poles=True), solution.poles
    wanted = mean_changes(kind, data, change, poles)
    # A smooth loss that treats all poles alike: the real part of the sum of their squares.
    gradients = derivatives.reverse(2 * poles.conj())
    slope = sum(np.vdot(gradients[name], change[name]).real for name in data)
    assert slope == pytest.approx(
        (2 * poles * wanted).sum().real, rel=1e-4 if form == "single" else 1e-6
    )
    if form != "single":
        assert error_of(derivatives.forward(change)[0], wanted) < 1e-6
        # A gradient in one copy is shared among all.
        gradients = derivatives.reverse(np.eye(len(poles))[0])
        slope = sum(np.vdot(gradients[name], change[name]).real for name in data)
        assert slope == pytest.approx(wanted[0].real, rel=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_the_smallest_case_in_default_precision(mode):
    def total(r):
        return rx.care(np.zeros((2, 2)), np.eye(2), 1.0, r).poles.real.sum()  # -2 / sqrt(r)

    assert mode(total)(1.0) == pytest.approx(1, rel=1e-6)


@pytest.mark.torch
def test_the_smallest_case_in_pytorch():
    torch = pytest.importorskip("torch")

    def total(r):
        return rx.care(torch.zeros(2, 2), torch.eye(2), 1.0, r).poles.real.sum()

    for mode in (torch.func.jacfwd, torch.func.jacrev):
        assert mode(total)(torch.tensor(1.0)).item() == pytest.approx(1, rel=1e-6)
    assert torch.func.hessian(total)(torch.tensor(1.0)).item() == pytest.approx(-1.5, rel=1e-6)


def axes(q, damping_weight=1.0):
    """Two identical double integrators, and a third with a stronger input."""
    a, b = np.kron(np.eye(3), [[0, 1], [0, 0]]), np.kron(np.diag([1, 1, 9]), [[0], [1]])
    return rx.care(a, b, jnp.kron(jnp.diag(q), jnp.diag(jnp.array([1, damping_weight])))).poles


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("in_double", [False, True])
def test_a_symmetric_vehicle_needs_no_host(mode, in_double, monkeypatch):
    monkeypatch.delattr(array_code, "rescue")
    with jax.enable_x64(in_double):
        # The product of an axis's poles is its input's strength times sqrt(q).
        found = mode(lambda q: jnp.log(abs(axes(q))).sum())(jnp.ones(3))
    np.testing.assert_allclose(found, [0.5] * 3, rtol=1e-5)


@pytest.mark.usefixtures("strict_jax")
@pytest.mark.parametrize("mode", MODES)
def test_a_maximum_over_tied_poles_moves_with_their_mean(mode):
    def slowest(q):
        return axes(q).real.max()  # -sqrt(q + 2 sqrt(q)) / 2 for either of the first two axes

    found = mode(slowest)(jnp.ones(3))
    np.testing.assert_allclose(found, [-0.25 / 3**0.5] * 2 + [0], atol=1e-12)


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("twins", [1, 2])
def test_a_defective_pole_is_nan_and_spoils_no_other(twins, rotated, rng):
    # Critically damped axes with a double pole at -1, beside a simple pole at -5.
    a, b = block_diag(*[np.eye(2, k=1)] * twins, 3), block_diag(*[[[0], [1]]] * twins, 1)
    q = np.diag([1.0, 2] * twins + [16])
    t = np.linalg.qr(rng.standard_normal(a.shape))[0] if rotated else np.eye(len(a))
    data = {"a": t.T @ a @ t, "b": t.T @ b, "q": t.T @ q @ t, "r": np.eye(twins + 1)}
    solution, change = rx.care(**data), random_change(data, rng)
    is_simple = abs(solution.poles + 5) < 1e-9
    derivatives = Derivatives("care", data, solution, of_poles=True)
    (found,) = derivatives.forward(change)
    (exact,) = exact_change("care", data, change, poles=solution.poles[is_simple])
    assert (np.isfinite(found) == is_simple).all()
    np.testing.assert_allclose(found[is_simple], exact[0], rtol=1e-9)
    assert np.isnan(derivatives.reverse(solution.poles)["q"]).all()
    gradients = derivatives.reverse(1.0 * is_simple)
    slope = sum(np.vdot(gradients[name], change[name]) for name in data)
    assert slope == pytest.approx(exact.real.item(), rel=1e-9)


def test_second_derivatives_are_right_unless_the_change_splits_the_copies():
    def squares(q):
        return (axes(q, 0.5) ** 4).real.sum()

    def by_differences(direction, step=1e-4):
        behind, here, ahead = (squares(1 + t * direction) for t in (-step, 0, step))
        return float(ahead - 2 * here + behind) / step**2

    with jax.enable_x64():
        alike, apart = jnp.array([1.0, 1, 0]), jnp.array([1.0, 0, 0])
        for outer, inner in itertools.product(MODES, MODES):
            curvature = outer(inner(lambda t, direction: squares(1 + t * direction)))
            assert curvature(0.0, alike) == pytest.approx(by_differences(alike), rel=1e-4)
            assert jnp.isnan(curvature(0.0, apart))
