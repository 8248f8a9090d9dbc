"""The smoother beside statsmodels', and the recursions' further derivatives. One core."""

from functools import partial

import one_core  # noqa: F401  (it must come before JAX)

# isort: split
import jax
import numpy as np
import state_space
from jitted import compiled
from statsmodels.tsa.statespace import kalman_smoother
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import best_times, equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)

# After a vague prior, statsmodels' smoothed means are only this good.
AGREEMENT = 1e-4
STEPS = 50
#: States, inputs or sensors, and the size of the batch.
SIZES = ((4, 1, 256), (12, 4, 1), (12, 4, 256), (32, 8, 32))


def statsmodels_smoothers(data):
    """They smooth only the states. With more sensors than states, the default is the slowest."""
    p, n = data["c"].shape
    matrices = {"transition": data["a"], "design": data["c"], "obs_cov": data["r"]}
    for method in ("univariate", "collapsed" if p > n else "conventional"):
        model = kalman_smoother.KalmanSmoother(
            p, n, selection=np.eye(n), state_cov=data["q"], **matrices
        )
        model.bind(np.ascontiguousarray(data["y"]))
        model.initialize_known(np.zeros(n), data["cov"])
        model.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        setattr(model, f"filter_{method}", True)
        yield model


def loops_alone(model):
    """Its compiled loops, without the copies that make a result of their arrays."""
    model._filter()
    model._smooth()


def smoothing(data):
    """How many times as long the peer's `smooth` takes, and its loops alone."""
    models, ours = [*statsmodels_smoothers(data)], partial(rx.kalman, **data, smooth=True)
    found = ours().smoothed_mean
    for model in models:
        difference = model.smooth().smoothed_state.T - found
        assert np.linalg.norm(difference) <= AGREEMENT * np.linalg.norm(found)
    calls = [model.smooth for model in models] + [partial(loops_alone, model) for model in models]
    own, *times = best_times(ours, *calls, seconds=1, rounds=3)
    return short(min(times[:2]) / own), short(min(times[2:]) / own)


def derivatives(loss, at, change):
    """Forward mode and a Hessian-vector product in gradients, and the seconds of compiling."""

    def along(function):
        return lambda at, change: jax.jvp(function, (at,), (change,))[1]

    functions = lambda at, _: jax.grad(loss)(at), along(loss), along(jax.grad(loss))
    calls, seconds = zip(*(compiled(function, (at, change)) for function in functions), strict=True)
    assert all(np.isfinite(m).all() for call in calls for m in jax.tree.leaves(call()))
    gradient, *others = best_times(*calls, seconds=0.6, rounds=5)
    compiling = max(first - later for first, later in zip(seconds[1:], others, strict=True))
    return *(short(time / gradient) for time in others), f"{compiling:.2f}"


def of_filter(data):
    """The change keeps the zeros and ones of A and C, as that of a model's parameter does."""
    at = {name: data[name] for name in "acqr"}
    change = {name: np.where(abs(at[name]) == 1, 0, 0.1 * at[name]) for name in "ac"}
    change |= {"q": 0.7 * data["q"], "r": -0.4 * data["r"]}
    return derivatives(lambda given: rx.kalman(**data | given).loglik.sum(), at, change)


def of_regulator(at):
    def loss(given):
        return (rx.tvlqr(*given, steps=STEPS).gain ** 2).sum()

    return derivatives(loss, at, [0.3 * m[:, ::-1] for m in at])


def main():
    rng = np.random.default_rng(0)
    print_header("model", "smooth()", "its loops", "forward mode", "product", "compiling, s")
    for name, data in state_space.single_series(rng):
        print_row(name, *smoothing(data), *of_filter(data))
    print_row("Matérn", "", "", *of_filter(state_space.matern(rng)[0]))
    for n, m, batch in SIZES:
        at = [x.reshape(batch, STEPS, *x.shape[1:]) for x in equations(n, m, batch * STEPS)]
        print_row(f"tvlqr {n}, {m}, {batch}", "", "", *of_regulator(at))
        a, b, q, r = (x[:, :1] for x in at)
        y = rng.standard_normal((batch, STEPS, m))
        data = {"a": a, "c": b.mT, "q": q, "r": r, "y": y, "cov": np.eye(n)}
        print_row(f"kalman {n}, {m}, {batch}", "", "", *of_filter(data))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
