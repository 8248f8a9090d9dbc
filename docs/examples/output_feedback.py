"""Tune a static output feedback by the gradient of its H2 cost, over many uncertain plants."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import riccatix as rx

jax.config.update("jax_enable_x64", True)

# A motor drives a load of uncertain mass through a spring of uncertain stiffness.
# The states are the two positions and the two speeds, and only the motor's are measured.
load, stiffness = np.random.default_rng(0).uniform(0.5, 2, (2, 200))
a = np.tile(np.eye(4, k=2), (len(load), 1, 1))
a[:, 2, :2] = np.outer(stiffness, [-1, 1])
a[:, 3, :2] = np.outer(stiffness / load, [1, -1])
motor, disturbance, sensors = np.eye(4)[:, [2]], np.eye(4)[:, [3]], np.eye(4)[[0, 2]]


def h2_costs(gains):
    """The mean square of the load's position and the force, for each plant."""
    feedback = gains[None] @ sensors
    loop, noise = a - motor @ feedback, disturbance @ disturbance.T
    covariance = rx.lyap(loop, noise, stable=True, throw=False)
    costs = covariance.x[:, 1, 1] + (feedback @ covariance.x @ feedback.T)[:, 0, 0]
    return jnp.where(covariance.ok, costs, jnp.inf)


# Logarithms keep both gains positive.
mean_cost = jax.jit(jax.value_and_grad(lambda logs: jnp.log(h2_costs(jnp.exp(logs)).mean())))
first = logs = jnp.log(jnp.array([5.0, 0.3]))
history = []
for _ in range(40):
    value, gradient = mean_cost(logs)
    history.append(np.exp(value))
    logs -= 0.5 * gradient
print("gains:", np.exp(logs).round(3))
print(f"mean cost: from {history[0]:.2f} to {history[-1]:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3.2), layout="constrained")
left.semilogy(history)
left.set(xlabel="gradient step", ylabel="mean H2 cost")
for name, tried in (("first gains", first), ("tuned gains", logs)):
    right.semilogy(load / stiffness, h2_costs(jnp.exp(tried)), ".", label=name)
right.set(xlabel="load over stiffness", ylabel="H2 cost of each plant")
right.legend()
figure.savefig("output_feedback.png")
