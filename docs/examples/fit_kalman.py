"""Fit the noise covariances of a steady-state Kalman filter to a simulated track."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import riccatix as rx

jax.config.update("jax_enable_x64", True)

# A point in the plane, pushed by random accelerations. Only its position is measured.
step = 0.2
sampled = rx.discretize(np.eye(4, k=2), np.eye(4, 2, k=-2), dt=step)
a, g, c = sampled.a, sampled.b, np.eye(2, 4)

true_deviations = np.array([1.0, 2.0, 0.5, 1.5])
noise = true_deviations * np.random.default_rng(0).standard_normal((4000, 4))
track = np.zeros((len(noise), 4))
for k in range(1, len(noise)):
    track[k] = a @ track[k - 1] + g @ noise[k, :2]
measured = track @ c.T + noise[:, 2:]


def run_filter(log_deviations):
    """The negative log-likelihood per sample, and the predicted positions."""
    process, sensor = map(jnp.diag, jnp.split(jnp.exp(2 * log_deviations), 2))
    # The filter is the regulator of the transposed plant.
    dual = rx.dare(a.T, c.T, g @ process @ g.T, sensor)

    def predict(state, position):
        return a @ state + dual.gain.T @ (position - c @ state), c @ state

    _, predicted = jax.lax.scan(predict, jnp.zeros(4), measured)
    covariance = c @ dual.x @ c.T + sensor
    fit = jax.scipy.stats.multivariate_normal.logpdf(measured - predicted, jnp.zeros(2), covariance)
    return -fit.mean(), predicted


guess = np.log([10, 10, 0.1, 0.1])
loss = jax.jit(jax.value_and_grad(lambda log_deviations: run_filter(log_deviations)[0]))
fitted = minimize(loss, guess, jac=True, method="L-BFGS-B").x
deviations = np.exp(fitted)
print("true deviations: ", true_deviations)
print("found deviations:", deviations.round(2))

shown = slice(20, 140)
times = step * np.arange(len(track))[shown]
figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
for label, parameters, color in (("first guess", guess, "0.7"), ("fitted", fitted, "C0")):
    errors = run_filter(parameters)[1][:, 1] - track[:, 1]
    axes.plot(times, errors[shown], color, label=f"{label}, RMS {errors.std():.2f} m")
axes.set(xlabel="time (s)", ylabel="error (m)", title="Error of the predicted y position")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("fit_kalman.png")
