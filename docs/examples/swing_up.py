"""Swing up a batch of cart-poles of different lengths, by iterative LQR."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import riccatix as rx

jax.config.update("jax_enable_x64", True)

steps, dt = 100, 0.03
lengths = np.linspace(0.3, 0.8, 16)
# The state is the cart's position, the pole's angle from upright, and their rates.
hanging = jnp.array([0, np.pi, 0, 0])
q, r, final = 0.01 * np.eye(4), 0.01, 1000 * np.eye(4)
step_sizes = 0.5 ** np.arange(8)


def move(state, force, length):
    """A cart of 1 kg, and a mass of 0.2 kg at the end of the pole."""
    sine, cosine, spin = jnp.sin(state[1]), jnp.cos(state[1]), state[3]
    cart = (force[0] + 0.2 * sine * (length * spin**2 - 9.81 * cosine)) / (1 + 0.2 * sine**2)
    rates = state[2:] + dt * jnp.array([cart, (9.81 * sine - cart * cosine) / length])
    return jnp.concatenate([state[:2] + dt * rates, rates])


def simulate(length, states, forces, gains):
    """Follows a plan with feedback. Returns the states, the forces and their cost."""

    def advance(state, planned):
        force = planned[1] - planned[2] @ (state - planned[0])
        return move(state, force, length), (state, force)

    last, (states, forces) = jax.lax.scan(advance, hanging, (states[:-1], forces, gains))
    cost = jnp.sum(states @ q * states) + r * jnp.sum(forces**2) + last @ final @ last
    return jnp.vstack([states, last]), forces, cost / 2


@jax.jit
@jax.vmap
def improve(length, states, forces, cost, damping):
    """One iteration for one cart-pole. `vmap` turns all of them into one call of `tvlqr`."""
    a, b = jax.vmap(jax.jacfwd(move, (0, 1)), (0, 0, None))(states[:-1], forces, length)
    slopes = {"q_linear": states[:-1] @ q, "r_linear": r * forces}
    ends = {"final": final, "final_linear": final @ states[-1]}
    plan = rx.tvlqr(a, b, q, r + damping, steps=steps, **slopes, **ends)

    def try_step(size):
        return simulate(length, states, forces - size * plan.offset, plan.gain)

    trials = jax.vmap(try_step)(step_sizes)
    best = jax.tree.map(lambda trial: trial[jnp.nanargmin(trials[2])], trials)
    # A plan that failed is NaN, and so is no better. Then the damping goes up.
    is_better = best[2] < cost
    kept = jax.tree.map(lambda *both: jnp.where(is_better, *both), best, (states, forces, cost))
    return *kept, damping * jnp.where(is_better, 0.5, 4)


nudge = jnp.zeros((steps + 1, 4)), jnp.full((steps, 1), 0.1), jnp.zeros((steps, 1, 4))
found = *jax.vmap(lambda length: simulate(length, *nudge))(lengths), jnp.ones_like(lengths)
for _ in range(150):
    found = improve(lengths, *found)
angles = np.degrees(found[0][..., 1])
print(f"{(abs(angles[:, -1]) < 1).sum()} of {len(lengths)} poles end within a degree of upright")

figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
colors = plt.cm.ScalarMappable(plt.Normalize(lengths[0], lengths[-1]))
for length, angle in zip(lengths, angles, strict=True):
    axes.plot(dt * np.arange(steps + 1), angle, color=colors.to_rgba(length))
axes.set(xlabel="time (s)", ylabel="angle from upright (degrees)", title="Sixteen swing-ups")
figure.colorbar(colors, ax=axes, label="length of the pole (m)")
figure.savefig("swing_up.png")
