"""The Riccati recursions as users write them in JAX: a symmetrized scan that checks nothing."""

import jax
import jax.numpy as jnp


def small_solve(w, right):
    """W^-1 right and log det W, by an unrolled elimination. That beats LAPACK at these sizes."""
    rows, log_det = list(jnp.hstack([w, right])), 0
    for j in range(len(w)):
        log_det += jnp.log(rows[j][j])
        pivot_row = rows[j] / rows[j][j]
        rows = [pivot_row if i == j else row - row[j] * pivot_row for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, len(w) :], log_det


def gains(a, b, q, r):
    def step(x, data):
        a, b, q, r = data
        seen = b.T @ x
        target = seen @ a
        k = small_solve(r + seen @ b, target)[0]
        x = q + a.T @ x @ a - target.T @ k
        return (x + x.T) / 2, k

    return jax.lax.scan(step, jnp.zeros_like(q[0]), (a, b, q, r), reverse=True)[1]


def loglik(a, c, q, r, cov, y):
    def step(state, y):
        mean, cov = state
        seen, surprise = c @ cov, y - c @ mean
        # Two solves keep the covariance apart from y, so that under a vmap over y it is shared.
        weight = r + seen @ c.T
        gain, log_det = small_solve(weight, seen)
        solved, _ = small_solve(weight, surprise[:, None])
        mean, cov = mean + seen.T @ solved[:, -1], cov - seen.T @ gain
        cov = a @ cov @ a.T + q
        term = surprise @ solved[:, -1] + log_det + len(y) * jnp.log(2 * jnp.pi)
        return (a @ mean, (cov + cov.T) / 2), -term / 2

    return jax.lax.scan(step, (jnp.zeros(len(a)), cov), y)[1].sum()
