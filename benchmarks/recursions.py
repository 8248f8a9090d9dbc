"""`tvlqr` and `kalman` beside a hand-written scan and three libraries, on one core."""

import one_core  # noqa: F401  (it must come before JAX)

# isort: split
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scans
from diffilqrax.lqr import lqr_backward_pass
from diffilqrax.typs import LQR
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from jitted import compiled
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from tables import print_header, print_row, short
from workload import best_times, equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)

STEPS = 50
#: States, inputs or sensors, and the size of the batch.
SIZES = ((4, 1, 256), (12, 4, 1), (12, 4, 256), (32, 8, 32))
# The libraries add a little to each W, so they agree only this well.
AGREEMENT = 1e-4


def our_gains(*data):
    return rx.tvlqr(*data, steps=STEPS).gain


def our_loglik(*data):
    return rx.kalman(*data, cov=1.0).loglik


def scan_loglik(a, c, q, r, y):
    return scans.loglik(a, c, q, r, jnp.eye(len(a)), y)


def diffilqrax_gains(a, b, q, r):
    of_states, of_inputs = jnp.zeros_like(a[..., 0]), jnp.zeros_like(r[..., 0])
    problem = LQR(a, b, of_states, q, of_states, r, of_inputs, 0 * b, 0 * q[0], of_states[0])
    return -lqr_backward_pass(problem)[1].K


def dynamax_loglik(a, c, q, r, y):
    model = make_lgssm_params(jnp.zeros(len(a)), jnp.eye(len(a)), a, q, c, r)
    return lgssm_filter(model, y).marginal_loglik


def statsmodels_logliks(*data):
    """The models are built beforehand, and only their filters are timed."""
    models = []
    for a, c, q, r, y in zip(*map(np.array, data), strict=True):
        matrices = {"transition": a, "design": c, "state_cov": q, "obs_cov": r}
        models.append(model := KalmanFilter(len(c), len(a), selection=np.eye(len(a)), **matrices))
        model.bind(y)
        model.initialize_known(np.zeros(len(a)), np.eye(len(a)))
    return lambda: np.array([model.loglike() for model in models])


def workloads(n, m, batch):
    data = [
        jnp.asarray(x.reshape(batch, STEPS, *x.shape[1:])) for x in equations(n, m, batch * STEPS)
    ]
    a, b, q, r = (x[:, 0] for x in data)
    y = jnp.asarray(np.random.default_rng(1).standard_normal((batch, STEPS, m)))
    yield "tvlqr", data, (our_gains, scans.gains, diffilqrax_gains)
    yield "kalman", (a, b.mT, q, r, y), (our_loglik, scan_loglik, dynamax_loglik)


def gradient_of(function):
    return jax.grad(lambda *data: jnp.sum(function(*data) ** 2), (0, 1, 2, 3))


def agrees(found, wanted):
    found, wanted = (np.asarray(jax.tree.leaves(tree)[0]) for tree in (found, wanted))
    return np.linalg.norm(found - wanted) <= AGREEMENT * np.linalg.norm(wanted)


if __name__ == "__main__":
    print_header(
        "",
        "n, m, batch",
        "of",
        "ours, ns a step",
        "the scan",
        "diffilqrax or dynamax",
        "statsmodels",
        "compiling, s",
    )
    for size in SIZES:
        for name, data, functions in workloads(*size):
            for part, transform in (("value", partial), ("gradient", gradient_of)):
                calls, seconds = zip(
                    *(compiled(transform(jax.vmap(f)), data) for f in functions), strict=True
                )
                calls += (
                    (statsmodels_logliks(*data),) if (name, part) == ("kalman", "value") else ()
                )
                assert all(agrees(call(), calls[0]()) for call in calls)
                ours, *theirs = best_times(*calls, seconds=0.6, rounds=6)
                ratios = [*(short(other / ours) for other in theirs), ""][:3]
                compiling = f"{seconds[0]:.2f}, the scan {seconds[1]:.2f}"
                print_row(
                    name,
                    str(size)[1:-1],
                    part,
                    short(ours / size[2] / STEPS * 1e9),
                    *ratios,
                    compiling,
                )
