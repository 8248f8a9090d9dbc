"""`kalman` and `tvlqr` on real models, beside the tool that each model's users have. One core."""

import argparse
from functools import partial

import one_core  # noqa: F401  (it must come before JAX)

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
import scans
import state_space
from jitted import compiled
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from tables import print_header, print_row, short
from threadpoolctl import threadpool_limits
from workload import best_times, equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)

# statsmodels' switch to the steady state and celerite2's approximate kernel agree only this well.
AGREEMENT = 1e-5
STARTS, HORIZON = 1000, 50


def statsmodels_filters(data):
    """Its default, univariate and collapsed filters. Only their likelihoods are timed."""
    p, n = data["c"].shape
    matrices = {"transition": data["a"], "design": data["c"], "obs_cov": data["r"]}
    for method in ("conventional", "univariate", "collapsed")[: 3 if p > n else 2]:
        model = KalmanFilter(p, n, selection=np.eye(n), state_cov=data["q"], **matrices)
        model.bind(np.ascontiguousarray(data["y"]))
        model.initialize_known(np.zeros(n), data["cov"])
        setattr(model, f"filter_{method}", True)
        yield model.loglike


def statsforecast_filter(data):
    """Its ARIMA likelihood for the 27-state model, which it computes but for a scale."""
    from statsforecast.arima import arima_like, make_arima

    ar, ma = np.convolve([1, -0.5], np.r_[1, [0] * 11, -0.3]), np.r_[1, [0] * 11, -0.6]
    differences = np.convolve([1, -1], np.r_[1, [0] * 11, -1])
    model = make_arima(-ar[1:], np.convolve([1, -0.4], ma)[1:], -differences[1:])
    y, fixed = data["y"][:, 0].copy(), [model[name] for name in ("phi", "theta", "delta")]
    return lambda: arima_like(y, *fixed, *(model[k].copy() for k in ("a", "P", "Pn")), 0, False)


def celerite2_filter(data, times):
    import celerite2

    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1, rho=5, eps=1e-5))
    y, variance = data["y"][:, 0].copy(), data["r"].item()

    def loglik():
        process.compute(times, diag=variance, check_sorted=False)
        return process.log_likelihood(y)

    return loglik


def dynamax_filter(data):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    def loglik(a, c, q, r, cov, y):
        return lgssm_filter(make_lgssm_params(0 * a[0], cov, a, q, c, r), y).marginal_loglik

    return over_series(loglik, data)


def over_series(loglik, data):
    arguments = [data[name] for name in ("a", "c", "q", "r", "cov", "y")]
    return compiled(jax.vmap(loglik, (None,) * 5 + (0,)), arguments)[0]


def if_installed(make, *arguments):
    try:
        return make(*arguments)
    except ImportError:
        return None


def our_loglik(a, c, q, r, cov, y):
    return rx.kalman(a, c, q, r, y, cov=cov).loglik


def report(name, ours, peer, peers, steps, gradient=None, beside=None):
    """`peers` are the settings of one `peer`. `beside` is another's name and its call."""
    for call in peers:
        assert np.linalg.norm(call() - ours()) <= AGREEMENT * np.linalg.norm(ours()), name
    others = [call for call in (gradient, beside and beside[1]) if call]
    own, *times = best_times(ours, *peers, *others, seconds=0.5, rounds=5)
    best, rest = min(times[: len(peers)]), iter(times[len(peers) :])
    of_gradient = short(next(rest) / own) if gradient else ""
    of_other = f"{beside[0]} {short(next(rest) / own)}" if beside and beside[1] else ""
    print_row(name, short(own / steps * 1e9), peer, short(best / own), of_gradient, of_other)


def report_filter(name, data, peer, peers, beside=None):
    arguments = [data[name] for name in ("a", "c", "q", "r", "cov", "y")]
    gradient, _ = compiled(jax.grad(lambda *m: our_loglik(*m).sum(), (0, 1, 2, 3)), arguments)
    assert all(np.isfinite(m).all() for m in gradient()), name
    steps = data["y"][..., 0].size
    report(name, partial(our_loglik, *arguments), peer, peers, steps, gradient, beside)


def report_starts(n, m, rng):
    data = [*(x[0] for x in equations(n, m, 1)), rng.standard_normal((STARTS, n))]

    def our_inputs(a, b, q, r, start):
        return rx.tvlqr(a, b, q, r, steps=HORIZON, start=start).inputs

    def scanned_inputs(a, b, q, r, start):
        gains = scans.gains(*(jnp.broadcast_to(x, (HORIZON, *x.shape)) for x in (a, b, q, r)))
        return jax.lax.scan(lambda z, k: (a @ z - b @ (k @ z), -k @ z), start, gains)[1]

    over_starts = partial(jax.vmap, in_axes=(None,) * 4 + (0,))
    scan = compiled(over_starts(scanned_inputs), data)[0]
    for form, ours in (("a batch", our_inputs), ("vmap", over_starts(our_inputs))):
        name = f"starts as {form}, {n} states"
        report(name, compiled(ours, data)[0], "a shared scan", [scan], STARTS * HORIZON)


def main(only):
    rng = np.random.default_rng(0)
    print_header("model", "ours, ns a step", "peer", "ratio", "gradient / value", "another peer")
    for name, data in state_space.single_series(rng):
        if only in name:
            other = if_installed(statsforecast_filter, data) if "27" in name else None
            peers = [*statsmodels_filters(data)]
            report_filter(name, data, "statsmodels", peers, ("statsforecast", other))
    data, times = state_space.matern(rng)
    if only in "Matérn" and (peer := if_installed(celerite2_filter, data, times)):
        report_filter("Matérn", data, "celerite2", [peer])
    for name, data in state_space.panels(rng):
        if only in name:
            beside = "dynamax", if_installed(dynamax_filter, data)
            scan, steps = [over_series(scans.loglik, data)], data["y"][..., 0].size
            report_filter(name, data, "a shared scan", scan, beside)
            report(f"{name}, by vmap", over_series(our_loglik, data), "a shared scan", scan, steps)
    for n, m in ((4, 1), (12, 4)) if only in "starts" else ():
        report_starts(n, m, rng)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of a model's name")
    with threadpool_limits(1):
        main(parser.parse_args().only)
