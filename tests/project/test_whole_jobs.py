"""What users do with the recursions from start to end: fit a model, and train through a solver."""

import numpy as np
import pytest
from scipy import optimize
from support.everyday_models import statespace

import riccatix as rx

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = [pytest.mark.jax, pytest.mark.usefixtures("strict_jax")]


def arima_of_harvey(phi, theta, variance):
    """ARIMA(1, 1, 1), with the level as a state that has a vague prior."""
    a = jnp.array([[1, 1, 0], [0, phi, 1], [0, 0, 0]])
    shock = jnp.array([0, 1, theta])
    q = variance * jnp.outer(shock, shock)
    cov = jnp.diag(jnp.array([1e6, 0, 0])).at[1:, 1:].set(rx.dlyap(a[1:, 1:], q[1:, 1:]).x)
    return {"a": a, "c": [1, 1, 0], "q": q, "cov": cov}


def arma_of_stata(phi, theta, variance):
    a, q = jnp.array([[phi, 0], [1, 0]]), jnp.diag(jnp.array([variance, 0]))
    return {"a": a, "c": jnp.array([1, theta]), "q": q, "cov": rx.dlyap(a, q).x}


@pytest.mark.parametrize(("model", "differences"), [(arima_of_harvey, 1), (arma_of_stata, 0)])
def test_a_fit_reaches_the_optimum_of_statsmodels(model, differences, rng):
    def loss(free, y):
        given = model(jnp.tanh(free[0]), jnp.tanh(free[1]), jnp.exp(free[2]))
        return -rx.kalman(**given, r=0, y=y).loglik

    with_slope = jax.jit(jax.value_and_grad(loss))
    for _ in range(5):
        shocks, y = rng.standard_normal(301), np.zeros(301)
        phi, theta = rng.uniform(0.2, 0.8, 2)
        for t in range(1, 301):
            y[t] = phi * y[t - 1] + shocks[t] + theta * shocks[t - 1]
        y = np.cumsum(y) if differences else y
        peer = statespace("sarimax").SARIMAX(
            y, order=(1, differences, 1), hamilton_representation=not differences
        )
        # By default the peer leaves the first steps out of its likelihood.
        peer.loglikelihood_burn = 0
        wanted = peer.fit(disp=False)
        fit = optimize.minimize(with_slope, np.zeros(3), (y,), jac=True, method="L-BFGS-B")
        assert -fit.fun == pytest.approx(wanted.llf, abs=1e-4)
        np.testing.assert_allclose(
            [*np.tanh(fit.x[:2]), np.exp(fit.x[2])], wanted.params, atol=2e-3
        )


STEPS, DT = 25, 0.1


def pendulum(state, torque):
    speed = state[1] + DT * (torque[0] - jnp.sin(state[0]))
    return jnp.array([state[0] + DT * speed, speed])


def ilqr_step(weights, start, torques):
    """The change of the torques in one iteration, for a cost with these log-weights."""

    def advance(state, torque):
        return pendulum(state, torque), state

    last, states = jax.lax.scan(advance, start, torques)
    a, b = jax.vmap(jax.jacfwd(pendulum, (0, 1)))(states, torques)
    q = jnp.diag(jnp.exp(weights))
    return rx.tvlqr(
        a,
        b,
        q,
        steps=STEPS,
        final=q,
        q_linear=states @ q,
        r_linear=torques,
        final_linear=q @ last,
        start=jnp.zeros(2),
    ).inputs


def policy(weights, start):
    """Iterates to convergence, and is differentiated through one more iteration."""
    fixed = jax.lax.stop_gradient(weights)
    torques = jax.lax.fori_loop(
        0, 40, lambda _, old: old + ilqr_step(fixed, start, old), jnp.zeros((STEPS, 1))
    )
    return torques + ilqr_step(weights, start, torques)


def test_training_through_a_converged_ilqr_never_sees_a_nan(rng):
    expert, weights = np.log([3.0, 0.5]), np.zeros(2)
    policies = jax.vmap(policy, (None, 0))

    @jax.jit
    @jax.value_and_grad
    def loss(weights, starts):
        return jnp.mean((policies(weights, starts) - policies(expert, starts)) ** 2)

    for _ in range(150):
        value, slope = loss(weights, rng.uniform(-0.7, 0.7, (8, 2)))
        assert np.isfinite(slope).all()
        weights = weights - 100 * slope / (1 + 400 * np.linalg.norm(slope))
    assert value < 1e-6
    np.testing.assert_allclose(weights, expert, atol=0.05)
