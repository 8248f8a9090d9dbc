"""Rate an LQG controller on ten thousand plants, and tune a simpler one by the H-infinity norm."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import riccatix as rx

jax.config.update("jax_enable_x64", True)


def plants(load, stiffness):
    """A motor drives a load through a spring. The states are the two positions and speeds."""
    a = np.tile(np.eye(4, k=2) - np.diag([0, 0, 0.1, 0.1]), (len(load), 1, 1))
    a[:, 2, :2] = np.outer(stiffness, [-1, 1])
    a[:, 3, :2] = np.outer(stiffness / load, [1, -1])
    return a


# The force acts on the motor, whose position is measured. A disturbance acts on the load.
b, c, disturbance = np.eye(4)[:, [2]], np.eye(4)[[0]], np.eye(4)[:, [3]]
load, stiffness = np.random.default_rng(0).uniform(0.5, 2, (2, 10_000))
perturbed, (nominal,) = plants(load, stiffness), plants(np.ones(1), np.ones(1))


def closed_loop(a, f, g, h):
    """With the controller dz/dt = Fz + Gy and u = -Hz.

    The inputs are the disturbance and an extra force. The outputs are the load's position and u.
    """
    states = len(f)
    coupling = jnp.block([[jnp.zeros((4, 4)), -b @ h], [g @ c, f]])
    loop = jnp.pad(a, [(0, 0), (0, states), (0, states)]) + coupling
    inputs = np.pad(np.hstack([disturbance, b]), [(0, states), (0, 0)])
    return loop, inputs, jax.scipy.linalg.block_diag(np.eye(4)[[1]], -h)


def rate(name, controller):
    """Each plant's H2 norm, H-infinity norm and disk margin."""
    loop, inputs, outputs = map(np.asarray, closed_loop(perturbed, *controller))
    gain = rx.hinf_norm(loop, inputs, outputs, throw=False)
    print(f"{name}: {gain}")
    covariance = rx.lyap(loop, inputs @ inputs.T, stable=True, throw=False).x
    # The disk margin is the inverse of the norm of S - 1/2, for the sensitivity S at the force.
    disk = rx.hinf_norm(loop, inputs[:, 1], outputs[1], d=0.5, throw=False)
    return np.linalg.trace(outputs @ covariance @ outputs.T) ** 0.5, gain.norm, 1 / disk.norm


k = rx.care(nominal, b, q=np.diag([0, 1.0, 0, 0]), r=0.1).gain
filter_gain = rx.care(nominal.T, c.T, q=disturbance @ disturbance.T, r=0.01).gain.T
lqg = nominal - b @ k - filter_gain @ c, filter_gain, k


def lead(logs):
    """A lead with a roll-off: gain (s + zero) / ((s + pole)(s / 20 + 1))."""
    gain, zero, pole = jnp.exp(logs)
    f = jnp.array([[-pole, 0], [20 * gain * (zero - pole), -20]])
    return f, jnp.array([[1], [20 * gain]]), np.eye(2)[[1]]


@jax.jit
@jax.value_and_grad
def worst_norm(logs):
    """Over the four corners of the plants' range."""
    corners = plants(np.array([0.5, 0.5, 2, 2]), np.array([0.5, 2, 0.5, 2]))
    return rx.hinf_norm(*closed_loop(corners, *lead(logs))).norm.max()


first = np.log([5, 2, 4])
tuned = minimize(worst_norm, first, jac=True, method="SLSQP", bounds=[(None, np.log(20))] * 3)
print("gain, zero and pole:", np.exp(tuned.x).round(2))
print(f"worst norm: from {worst_norm(first)[0]:.2f} to {tuned.fun:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained", sharey=True)
titles = "H2 norm", "H∞ norm", "disk margin"
for name, controller in (("LQG", lqg), ("tuned", lead(tuned.x))):
    for axis, title, values in zip(axes, titles, rate(name, controller), strict=True):
        axis.semilogx(np.sort(values), np.linspace(0, 1, len(values)), label=name)
        axis.set(xlabel=title)
axes[0].set(xlim=(1, 20), ylabel="share of plants below")
axes[1].set(xlim=(2, 100))
axes[2].set(xlim=(0.01, 2))
axes[0].legend()
figure.savefig("robustness.png")
