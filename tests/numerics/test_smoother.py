"""The filter's forecasts, its next state and its smoother."""

import numpy as np
import pytest
from support import everyday_models
from support.cases import error_of
from support.exact_recursions import exact, worst_error
from support.recursion_families import arrays_of, in_dtype, run, seasons, tracker, with_unused_nans
from support.recursion_promise import share_of_promise

import riccatix as rx

on_both_routes = pytest.mark.usefixtures("kernel_on_and_off")
WITH_HISTORY = {"step_loglik", "forecast", "forecast_var"}
SMOOTHED = {"smoothed_mean", "smoothed_cov"}


def share_when_smoothed(data):
    return share_of_promise(data, run(data, smooth=True), exact(data, smooth=True))


def test_a_field_that_was_not_asked_for_is_none(rng):
    def absent(**options):
        found = rx.kalman(**tracker(rng), **options)
        return {name for name, field in vars(found).items() if field is None}

    assert absent() == WITH_HISTORY | SMOOTHED
    assert absent(history=True) == SMOOTHED
    assert absent(smooth=True) == set()
    with pytest.raises(TypeError, match="smooth must be True or False"):
        absent(smooth="yes")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_backend_has_the_digits(dtype, backend, rng):
    data = in_dtype(tracker(rng, batch=(2,)), dtype)
    data["cov"][1] *= 1e4
    found = backend.call(lambda **given: run(given, smooth=True), data)
    assert all(map(backend.owns, vars(found).values()))
    on_host = rx.Filtered(*map(backend.get, vars(found).values()))
    wanted = exact({name: m[1] for name, m in data.items()}, smooth=True)
    assert worst_error(on_host[1], wanted) < max(1e-10, np.finfo(dtype).eps)


@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 7), (4, 2), (9, 9), (13, 3), (45, 2)])
def test_other_sizes_alone_and_in_a_batch(n, p, rng):
    data = tracker(rng, n, p, 1 + 60 // n, (27,))
    data["cov"][::2] *= 1e3
    data["y"][::3] += 1e5
    together = run(data, smooth=True, workers=1)
    for index in (24, 25, 26):
        member = {name: m[index] for name, m in data.items()}
        alone = run(member, smooth=True)
        for name, field in vars(alone).items():
            np.testing.assert_array_equal(field, getattr(together, name)[index], name)
    assert share_of_promise(member, alone, exact(member, smooth=True)) < 1
    np.testing.assert_array_equal(together.smoothed_cov, together.smoothed_cov.mT)


def test_members_that_share_a_model_get_their_own_results(rng):
    data = in_dtype(seasons(rng, "float64"), "float64")
    ys = data["y"] + rng.standard_normal((40, 60, 1))
    together, alone = (run(data | {"y": y}, smooth=True, workers=1) for y in (ys, ys[-1]))
    for name, field in vars(alone).items():
        np.testing.assert_array_equal(field, getattr(together, name)[-1], name)


@on_both_routes
def test_all_fields_agree_with_statsmodels(rng):
    module = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    data = tracker(rng, 4, 3, 30)
    data["y"][7] = np.nan
    peer = module.KalmanSmoother(3, 4, selection=np.eye(4))
    peer.bind(data["y"])
    names = {"transition": "a", "design": "c", "state_cov": "q", "obs_cov": "r"}
    for theirs, ours in (names | {"state_intercept": "drift"}).items():
        peer[theirs] = np.moveaxis(data[ours], 0, -1)
    peer.initialize_known(data["mean"], data["cov"])
    theirs, found = peer.smooth(), run(data, smooth=True)
    wanted = {
        "next_mean": theirs.predicted_state[:, -1],
        "next_cov": theirs.predicted_state_cov[..., -1],
        "step_loglik": theirs.llf_obs,
        "forecast": theirs.forecasts.T,
        "forecast_var": np.diagonal(theirs.forecasts_error_cov),
        "smoothed_mean": theirs.smoothed_state.T,
        "smoothed_cov": theirs.smoothed_state_cov.T,
    }
    for name, right in wanted.items():
        assert error_of(getattr(found, name), right) < 1e-12, name
    assert found.step_loglik[7] == 0


@on_both_routes
def test_the_next_state_continues_the_filter(rng):
    data = tracker(rng, steps=9)

    def part(steps, **prior):
        return run({k: m if k in ("cov", "mean") else m[steps] for k, m in data.items()} | prior)

    whole, first = run(data), part(slice(4))
    second = part(slice(4, None), mean=first.next_mean, cov=first.next_cov)
    assert first.loglik + second.loglik == pytest.approx(whole.loglik, rel=1e-13)
    assert error_of(second.mean, whole.mean[4:]) < 1e-13
    assert error_of(run(data, history=False).next_cov, second.next_cov) < 1e-13


def test_the_diffuse_likelihood_is_that_of_statsmodels(rng):
    y = everyday_models.series(rng, 80)
    y = y / np.std(np.diff(y))
    y[[1, 4, 5, 30]] = np.nan
    structure = {"level": "local linear trend", "seasonal": 4, "autoregressive": 1}
    build = everyday_models.statespace("structural").UnobservedComponents
    parameters, diffuse = np.array([0.3, 0.2, 0.01, 0.05, 0.4, 0.6]), np.arange(5)
    data = everyday_models.arguments_of(build(y, **structure), parameters)
    data["cov"][diffuse, diffuse] = 1e12
    wanted = build(y, **structure, use_exact_diffuse=True).loglike(parameters)
    assert run(data).loglik + len(diffuse) / 2 * np.log(1e12) == pytest.approx(wanted, rel=1e-10)


def seasons_with_gaps(rng):
    return seasons(rng, "float64")


def too_short_to_know_the_seasons(rng):
    data = seasons_with_gaps(rng)
    return data | {"y": data["y"][:9]}


def arima(rng):
    return everyday_models.sarimax(rng, steps=40)


def factors(rng):
    return everyday_models.factors(rng, sensors=12, steps=20)


VAGUE = [seasons_with_gaps, too_short_to_know_the_seasons, arima, everyday_models.matern, factors]


@on_both_routes
@pytest.mark.parametrize("model", VAGUE)
@pytest.mark.parametrize("prior", [1, 1e4, 1e8, 1e12])
def test_any_prior_is_ok_and_right(model, prior, rng):
    data = model(rng)
    assert share_when_smoothed(data | {"cov": prior * np.eye(len(data["cov"]))}) < 1


@pytest.mark.parametrize("model", [*everyday_models.FILTERS, *VAGUE])
def test_no_parameters_of_an_everyday_model_are_flagged(model, rng):
    assert all(run(model(rng), smooth=True, throw=False).ok for _ in range(40))


@on_both_routes
@pytest.mark.parametrize("rank", [1, 3])
def test_a_vague_prior_that_is_not_diagonal(rank, rng):
    directions = rng.integers(1, 9, (3, rank)) + np.eye(3, rank) * 9
    assert share_when_smoothed(tracker(rng, steps=8) | {"cov": 1e9 * directions @ directions.T}) < 1


@on_both_routes
def test_what_only_the_smoother_loses_is_flagged():
    # A break in the trend is a huge Q at one step. It is no prior, so it is not split off.
    statuses, y = set(), np.array([[1.0], [2], [3], [7], [8], [10]])
    for digits in range(2, 18, 3):
        q = np.array([1, 1.3 * 10.0**digits, 1, 1, 1, 1])[:, None, None] * np.eye(2)
        data = {"a": [[1, 1], [0, 1]], "c": [[0.7, 0]], "q": q, "r": [[0.3]], "cov": np.eye(2)}
        data = in_dtype(data | {"y": y}, "float64")
        found = run(data, smooth=True, throw=False)
        assert run(data).ok
        assert not found.ok or share_of_promise(data, found, exact(data, smooth=True)) < 1
        statuses.add(int(found.status))
    assert statuses == {rx.Status.OK, rx.Status.INACCURATE}


@on_both_routes
def test_a_nan_that_no_measurement_depends_on_reaches_only_what_depends_on_it(rng):
    data = {name: m.copy() for name, m in tracker(rng, steps=8).items()}
    clean, found = (run(m, smooth=True) for m in (data, with_unused_nans(data)))
    unknown = {"forecast": np.isnan(data["y"]), "next_mean": True, "next_cov": True}
    unknown["forecast_var"] = unknown["forecast"]
    for name, field in vars(clean).items():
        wanted = np.where(unknown.get(name, False), np.nan, field)
        np.testing.assert_array_equal(getattr(found, name), wanted, name)


@on_both_routes
@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("name", ["a", "q", "drift"])
def test_a_nan_in_the_last_prediction_reaches_only_its_entries(name, steps, rng):
    data = tracker(rng, steps=steps)
    last = run(data, history=False)
    data[name][-1].flat[1] = np.nan
    found, a, q = run(data, history=False), data["a"][-1], data["q"][-1]
    np.testing.assert_allclose(found.next_mean, a @ last.mean + data["drift"][-1])
    np.testing.assert_allclose(found.next_cov, a @ last.cov @ a.T + (q + q.T) / 2)


@on_both_routes
def test_a_failed_member_is_nan_in_every_field(rng):
    data = tracker(rng, batch=(3,))
    data["y"][1, 3, 0] = np.inf
    found = run(data, smooth=True, throw=False)
    for name in vars(found).keys() - {"status", "failed_step"}:
        assert np.isnan(getattr(found, name)[1]).all()
        assert np.isfinite(getattr(found, name)[::2]).all()


@on_both_routes
def test_a_next_state_that_overflows_is_a_failure():
    found = rx.kalman(1e200, 1, 0, 1, [1.0], cov=1, throw=False)
    assert (found.status, found.failed_step) == (rx.Status.NOT_CONVERGED, 0)


@pytest.mark.jax
@pytest.mark.usefixtures("strict_jax")
@pytest.mark.parametrize("name", ["next_cov", "step_loglik", "forecast_var", "smoothed_mean"])
def test_each_field_can_be_read_alone_under_jit_and_vmap(name, rng):
    jax, data = pytest.importorskip("jax"), tracker(rng, batch=(3,))
    read = jax.jit(jax.vmap(lambda given: getattr(run(given, smooth=True), name)))
    np.testing.assert_array_equal(read(arrays_of(data)), getattr(run(data, smooth=True), name))


@pytest.mark.jax
def test_an_exported_smoother_runs_on_a_batch(rng):
    """An exported program is array code, which XLA must be able to compile."""
    jax, data = pytest.importorskip("jax"), in_dtype(tracker(rng, batch=(2,)), "float32")
    program = jax.export.export(jax.jit(lambda q: run(data | {"q": q}, smooth=True)))(data["q"])
    found = jax.export.deserialize(program.serialize()).call(data["q"])
    assert error_of(np.asarray(found.smoothed_cov), run(data, smooth=True).smoothed_cov) < 1e-6
