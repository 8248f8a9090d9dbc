"""Recover the weights of an LQR design from the gains that it gave at several loads."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import riccatix as rx

jax.config.update("jax_enable_x64", True)

# A crane: the trolley's position and speed, and the load's angle and rate.
loads = np.linspace(0.2, 2.0, 8)
a = np.zeros((len(loads), 4, 4))
a[:, 0, 1] = a[:, 2, 3] = 1
a[:, 1, 2], a[:, 3, 2] = 9.81 * loads, -9.81 * (1 + loads)
b = np.array([0.0, 1, 0, -1])

true_weights = np.array([4.0, 0.5, 30.0, 2.0])
exact = rx.care(a, b, np.diag(true_weights)).gain
observed = exact * (1 + 0.002 * np.random.default_rng(0).standard_normal(exact.shape))


@jax.jit
@jax.value_and_grad
def mismatch(log_weights):
    # R stays 1, because a common factor on Q and R does not change the gain.
    gains = rx.care(a, b, jnp.diag(jnp.exp(log_weights))).gain
    return jnp.mean((gains / observed - 1) ** 2)


path = [np.zeros(4)]
minimize(mismatch, path[0], jac=True, callback=path.append, options={"gtol": 1e-8})
weights = np.exp(path[-1])
print("true weights: ", true_weights)
print("found weights:", weights.round(2))

figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
lines = axes.semilogy(np.exp(path), label=["position", "speed", "angle", "rate"])
for line, weight in zip(lines, true_weights, strict=True):
    axes.axhline(weight, color=line.get_color(), linestyle=":")
axes.set(xlabel="BFGS step", ylabel="weight in Q", title="Fitted weights, and the true ones dotted")
figure.legend(loc="outside right center")
figure.savefig("recover_weights.png")
