"""Derivatives in JAX, against finite differences."""

from functools import partial

import numpy as np
import pytest
from support.backends import as_jax
from support.cases import error_of
from support.families import free_integrators, plain, with_g

import riccatix as rx

jax = pytest.importorskip("jax")
jnp = jax.numpy

pytestmark = [pytest.mark.jax, pytest.mark.usefixtures("strict_jax")]


def hermitian(data):
    """Finite differences move single entries, which would draw the warning about symmetry."""
    return {k: (m + m.conj().mT) / 2 if k in "qrg" else m for k, m in data.items()}


# These tests spend their time compiling, and none of them is about the last digit.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def check(function, data, order):
    """Forward mode against central differences, and reverse mode against forward mode."""
    rng, step = np.random.default_rng(0), 1e-5

    def like(tree):
        def draw(array):
            real, imaginary = rng.standard_normal((2, *array.shape))
            return real + 1j * imaginary if array.dtype.kind == "c" else real

        return jax.tree.map(draw, tree)

    def inner(left, right):
        pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
        return sum(np.sum(np.multiply(*pair).real) for pair in pairs)

    def value(data):
        return function(hermitian(data))

    direction, weights = like(data), like(jax.eval_shape(value, data))

    def with_gradient(data):
        found, pull_back = jax.vjp(value, data)
        return found, pull_back(weights)

    differentiated = value if order == 1 else with_gradient

    @jit
    def evaluate(data):
        gradient = with_gradient(data)[1][0]
        return *jax.jvp(differentiated, (data,), (direction,)), gradient

    _, change, gradient = evaluate(data)
    ahead, behind = (
        evaluate({name: data[name] + sign * step * direction[name] for name in data})[0]
        for sign in (1, -1)
    )
    for found, *ends in zip(*map(jax.tree.leaves, (change, ahead, behind)), strict=True):
        assert error_of(np.asarray(found), np.subtract(*ends) / (2 * step)) < 1e-5
    first = change if order == 1 else change[0]
    assert inner(gradient, direction) == pytest.approx(inner(weights, first), rel=1e-9)


def x_and_gain(solve, **options):
    def function(data):
        solution = solve(**data, **options)
        return solution.x, solution.gain

    return function


def test_second_order_in_all_matrices(solve, rng):
    check(x_and_gain(solve), plain(rng, 3, 2, (2,), e=True, s=True), order=2)


def test_second_order_in_g(solve, rng):
    check(lambda data: solve(**data).x, with_g(plain(rng, 3, 2, e=True)), order=2)


def test_complex_data(solve, rng):
    check(x_and_gain(solve, method="qz"), plain(rng, 2, 2, e=True, s=True, dtype=complex), order=2)


def test_anti_stabilizing_solution(solve, rng):
    function = x_and_gain(solve, stabilizing=False, method="qz")
    check(function, plain(rng, 2, 2, e=True, s=True), order=1)


@pytest.mark.parametrize("method", ["doubling", "qz"])
def test_every_method(method, rng):
    check(x_and_gain(rx.dare, method=method), plain(rng, 3, 1), order=1)


def test_without_the_kernel(monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    check(x_and_gain(rx.care), plain(rng, 3, 1, (2,), e=True), order=1)


def test_scalar_weights_and_lyapunov_equations(solve, rng):
    data = plain(rng, 3, 2)
    check(x_and_gain(solve), {**data, "q": np.full((1, 1), 2.0), "r": np.ones((3, 1, 1))}, order=1)
    stable = 0.1 * data["a"] - 0.5 * np.eye(3)
    check(lambda data: solve(**data).x, {"a": stable, "q": data["q"]}, order=1)


def test_poles(solve, rng):
    def moments(data):
        poles = solve(**data).poles
        return jnp.sum(jnp.abs(poles)), jnp.max(poles.real)

    check(moments, plain(rng, 3, 1, e=True), order=1)


def test_residuals(residual_of, rng):
    data = {**plain(rng, 2, 1, e=True, s=True), "x": plain(rng, 2, 1)["q"]}
    check(lambda data: jax.tree.leaves(residual_of(**data)), data, order=2)


def test_scalar_equation_has_its_known_derivatives():
    # x = a + sqrt(a^2 + q)
    def x(a):
        return rx.care(a, 1.0, 16.0).x[0, 0]

    assert jax.grad(x)(3.0) == pytest.approx(1 + 3 / 5, rel=1e-14)
    assert jax.hessian(x)(3.0) == pytest.approx(16 / 125, rel=1e-13)
    assert jax.grad(jax.hessian(x))(3.0) == pytest.approx(-144 / 3125, rel=1e-13)


def test_jacobians_and_hessians_agree_in_every_mode(rng):
    data = as_jax(plain(rng, 3, 2, e=True))

    def cost(b):
        return jnp.sum(rx.dare(**{**data, "b": b}).gain ** 2)

    modes = jax.jacfwd, jax.jacrev
    first, *others = (jit(outer(inner(cost)))(data["b"]) for outer in modes for inner in modes)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-9)


@pytest.mark.parametrize("vmapped", [False, True])
def test_failed_members_do_not_poison_a_shared_gradient(solve, vmapped, rng):
    data = plain(rng, 3, 1, (5,))
    data["a"][1] = np.nan
    data["a"][2], data["b"][2] = 2 * np.eye(3), 0
    data["a"][3], data["q"][3] = np.eye(3) * (solve is rx.dare) - np.diag([0, 0.5, 0.7]), 0

    def loss(weight, data):
        def batch(data):
            return solve(data["a"] + 0 * weight, data["b"], weight * data["q"], data["r"])

        solution = jax.vmap(batch)(data) if vmapped else batch(data)
        poles = jnp.sum(jnp.abs(solution.poles) ** 2, axis=-1)
        costs = jnp.sum(solution.x**2, (-2, -1)) + jnp.sum(solution.gain**2, (-2, -1)) + poles
        return jnp.sum(jnp.where(solution.ok, costs, 0.0)), solution.status

    gradient = jit(jax.grad(loss, has_aux=True))
    found, status = gradient(1.5, as_jax(data))
    assert status.tolist() == [
        0,
        rx.Status.NOT_FINITE,
        rx.Status.NO_SOLUTION,
        rx.Status.MARGINAL,
        0,
    ]
    good = {name: matrix[[0, 4]] for name, matrix in data.items()}
    assert found == pytest.approx(float(gradient(1.5, as_jax(good))[0]), rel=1e-12)


def test_a_boundary_solution_never_has_a_plausible_gradient(rng):
    data = as_jax(free_integrators(rng, "care", n=2, depth=1)[0])
    gradient = jax.grad(lambda q: jnp.trace(rx.care(**{**data, "q": q}, throw=False).x))
    assert not jnp.abs(jax.jit(gradient)(data["q"])).max() < 1e6


def test_no_matrix_of_order_n_squared_is_formed(rng):
    data = as_jax(plain(rng, 40, 4))
    gradient = jax.jit(jax.grad(lambda data: jnp.trace(rx.dare(**data).x)))
    memory = gradient.lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50 * data["a"].nbytes


@pytest.mark.timeout(120, method="thread")
def test_a_large_jitted_gradient_does_not_hang(rng):
    data = as_jax(plain(rng, 16, 16, (200,)))

    def loss(a):
        # Two independent solves in one computation are what deadlocks batched LAPACK calls.
        both = rx.dare(**{**data, "a": a}), rx.care(**{**data, "a": a.mT})
        return sum(jnp.sum(solution.gain**2) for solution in both)

    gradient = jax.jit(jax.grad(loss))
    first = gradient(data["a"])
    assert jnp.isfinite(first).all()
    for _ in range(200):
        assert (gradient(data["a"]) == first).all()


@pytest.mark.parametrize("field", ["x", "gain", "poles"])
def test_an_unmasked_failure_has_no_gradient(field):
    def loss(q):
        return getattr(rx.care(3.0, 0.0, q), field).real.sum()

    assert jnp.isnan(jax.jit(jax.grad(loss))(16.0))
    assert jnp.isnan(jax.jit(jax.jacfwd(loss))(16.0))


def test_a_masked_failure_leaves_second_derivatives_finite():
    def loss(q):
        solution = rx.care(3.0, jnp.array([1.0, 0.0])[:, None, None], q)
        return (jnp.where(solution.ok[:, None, None], solution.x, 0.0) ** 2).sum()

    # x = 3 + sqrt(9 + q)
    for outer in (jax.jacfwd, jax.jacrev):
        assert jax.jit(outer(jax.grad(loss)))(16.0) == pytest.approx(-1.5 / 125, rel=1e-12)


def test_second_order_in_the_poles(rng):
    check(lambda data: jnp.sum(abs(rx.dare(**data).poles)), plain(rng, 3, 1), order=2)


@pytest.mark.parametrize(("name", "size"), [("lyap", 0.1), ("dlyap", 0.1), ("dlyap", 3.0)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_second_order_of_lyapunov_equations(name, size, dtype, rng):
    data = plain(rng, 3, 1, (2,), e=True, dtype=dtype)
    data = {"a": size * data["a"] - 0.5 * data["e"], "q": data["q"], "e": data["e"]}
    check(lambda data: getattr(rx, name)(**data).x, data, order=2)


def test_a_direction_that_leaves_the_gain_as_it_is(solve, rng):
    a, b, q, r = plain(rng, 3, 2).values()
    change = jax.jacfwd(lambda factor: solve(a, b, factor * q, factor * r).gain)(1.0)
    assert abs(change).max() < 1e-14
