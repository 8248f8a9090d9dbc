"""Fit the noise levels of a Kalman filter to a simulated track that has gaps."""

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

rng = np.random.default_rng(0)
true_deviations = np.array([1.0, 2.0, 0.5, 1.5])
noise = true_deviations * rng.standard_normal((4000, 4))
track = np.zeros((len(noise), 4))
for k in range(1, len(noise)):
    track[k] = a @ track[k - 1] + g @ noise[k, :2]
measured = track @ c.T + noise[:, 2:]
# Each sensor misses a fifth of its readings, and both are out for a few seconds.
measured[rng.random(measured.shape) < 0.2] = np.nan
measured[70:90] = np.nan


def run_filter(log_deviations, history=False):
    process, sensor = map(jnp.diag, jnp.split(jnp.exp(2 * log_deviations), 2))
    # Nothing is known of the first state, so its variance is huge.
    return rx.kalman(a, c, g @ process @ g.T, sensor, measured, cov=1e8, history=history)


loss = jax.jit(jax.value_and_grad(lambda guess: -run_filter(guess).loglik / len(measured)))
fitted = minimize(loss, np.log([10, 10, 0.1, 0.1]), jac=True, method="L-BFGS-B").x
print("true deviations: ", true_deviations)
print("found deviations:", np.exp(fitted).round(2))

filtered, shown = run_filter(fitted, history=True), slice(20, 140)
times = step * np.arange(len(track))[shown]
band = 2 * np.sqrt(filtered.cov[shown, 1, 1])
figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
axes.fill_between(times, -band, band, color="0.85", label="two standard deviations")
axes.plot(times, (filtered.mean[:, 1] - track[:, 1])[shown], label="error")
axes.set(xlabel="time (s)", ylabel="error (m)", title="The estimated y position, through a gap")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("fit_kalman.png")
