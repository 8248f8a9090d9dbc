"""The checks of `tvlqr` and `kalman`: no wrong result is `OK`, and no right one is flagged."""

import numpy as np
import pytest
from support import everyday_models
from support.exact_recursions import exact
from support.recursion_families import in_dtype, reference_cases, run, tracker
from support.recursion_promise import share_of_promise

import riccatix as rx
from riccatix._constants import SOME_EXTENDED
from riccatix._kernel import cpu

OK, INACCURATE, NOT_CONVERGED = rx.Status.OK, rx.Status.INACCURATE, rx.Status.NOT_CONVERGED
on_both_routes = pytest.mark.usefixtures("kernel_on_and_off")

# Two orthogonal directions whose entries are not round.
ALONG, ACROSS = np.array([[0.6], [0.8]]) / 1.1, np.array([[0.8], [-0.6]]) / 0.7
ONE, TWO = np.eye(1), np.eye(2)
PLANT = {"a": TWO, "b": ALONG, "q": TWO, "r": ONE, "final": TWO, "steps": 1}
SCALAR = {"a": ONE, "b": 0.7 * ONE, "q": ONE, "r": 0.3 * ONE, "final": ONE, "steps": 1}
LEVEL = {"a": ONE, "c": 0.7 * ONE, "q": 0.1 * ONE, "r": 0.3 * ONE, "cov": ONE}
SADDLE = 0.5 * ALONG @ ALONG.T * 1.21 + 2 * ACROSS @ ACROSS.T * 0.49
# In each of these, double precision spoils one result and leaves the others right.
SPOILED = {
    "x": SCALAR | {"final": 1.3e11 * ONE},
    "x_linear": SCALAR | {"r": 1.3e-12 * ONE, "final_linear": [1.7]},
    "gain": PLANT | {"final": TWO + 1e10 * ACROSS @ ACROSS.T},
    "offset": PLANT | {"final": 1.3e12 * TWO, "final_linear": 1.7e12 * ACROSS[:, 0]},
    "states": PLANT
    | {"a": SADDLE, "q": 0 * TWO, "final": 0 * TWO, "start": ALONG[:, 0], "steps": 40},
    "inputs": PLANT | {"a": np.hstack([ALONG, ACROSS]), "final": 1.3e6 * TWO, "start": [0, 1]},
    "loglik": LEVEL | {"y": 1e12 + np.cos(np.arange(9.0))[:, None], "mean": [1e12 / 0.7]},
    "cov": LEVEL | {"cov": 1.3e11 * ONE, "y": [[0]]},
    "mean": LEVEL
    | {"a": ALONG @ ALONG.T, "c": ALONG.T, "q": TWO, "cov": TWO}
    | {"y": [[np.nan]] * 2, "mean": 1e12 * ACROSS[:, 0]},
}


@on_both_routes
@pytest.mark.parametrize("result", SPOILED)
def test_each_result_has_its_own_check(result):
    data = in_dtype(SPOILED[result], "float64")
    assert share_of_promise(data, run(data), exact(data)) < 1


@on_both_routes
def test_the_reference_cases():
    for case, data in reference_cases(most_array_steps=50):
        found = run(data, throw=False)
        allowed = [OK] if case["expect"] == "OK" else [OK, INACCURATE, NOT_CONVERGED]
        assert found.status in allowed, case["id"]
        assert not found.ok or share_of_promise(data, found, exact(data)) < 1, case["id"]


@on_both_routes
@pytest.mark.parametrize("model", everyday_models.FILTERS + everyday_models.REGULATORS)
def test_everyday_models_are_ok_and_right(model, rng):
    for dtype in ("float64", "float32"):
        data = in_dtype(model(rng, steps=120), dtype)
        assert share_of_promise(data, run(data), exact(data)) < 1


@pytest.mark.parametrize("model", everyday_models.FILTERS + everyday_models.REGULATORS)
def test_no_parameters_of_an_everyday_model_are_flagged(model, rng):
    assert [run(model(rng), throw=False).status for _ in range(60)] == [OK] * 60


@pytest.mark.parametrize(
    "model",
    [everyday_models.sarimax_of_stata, everyday_models.set_point, everyday_models.factors],
)
def test_stationary_models_run_in_double_precision(model, rng, monkeypatch):
    summaries, launch = [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda *given: summaries.append(launch(*given)) or 0)
    for _ in range(10):
        run(model(rng))
    assert [summary & SOME_EXTENDED for summary in summaries] == [0] * 10


@on_both_routes
def test_a_covariance_that_is_lost_in_rounding_is_not_taken_for_zero():
    found = rx.kalman(1.1, 1, 1, 1, [1] * 5 + [np.nan] * 400 + [1], cov=1, throw=False)
    assert found.status == INACCURATE


@on_both_routes
def test_only_the_results_that_are_returned_are_checked():
    # The first covariance has few right digits, and then a large Q covers its error.
    data = in_dtype(LEVEL | {"cov": 1e26 * ONE, "q": 1e12 * ONE, "y": [[1], [2]]}, "float64")
    assert run(data, throw=False).status == INACCURATE
    assert share_of_promise(data, run(data, history=False), exact(data)) < 1


TREND = {"a": [[1, 1], [0, 1]], "c": [1, 0.3], "y": np.arange(6.0)}
TWINS = {"a": 1, "c": [[0.7], [0.7]], "q": 1, "y": np.ones((3, 2))}


@on_both_routes
@pytest.mark.parametrize(
    "data",
    [
        {"a": 1, "c": 0.7, "q": 0.1, "r": 0.3, "y": [1.0, 2, 3, 4, 5], "cov": 1e30},
        TWINS | {"r": 1e-40, "cov": 1},
        TWINS | {"r": [[1, 1], [1, 1 + 1e-15]], "cov": 1.3e15},
        TWINS | {"r": [[1, 1], [1, 1 + 1e-15]], "cov": 1.3e16},
        TREND | {"q": 1, "r": 0, "cov": 1.3e40},
        TREND | {"c": [0, 0.7], "q": np.diag([1, 1e-30]), "r": 0, "cov": 1.3e6},
        TREND | {"y": [1, 2], "q": 0, "r": 0, "cov": np.diag([1.3e40, 1])},
        {"a": 1, "b": 0.7, "q": 1, "final": 1.3e35, "steps": 3},
    ],
)
def test_lost_digits_are_not_blamed_on_the_model(data):
    found = run(data, throw=False)
    assert found.status == NOT_CONVERGED
    assert "no right digit left" in found.explain()


@on_both_routes
@pytest.mark.parametrize(
    ("data", "step"),
    [
        (TWINS | {"r": 0, "cov": 1e12}, 0),
        (TWINS | {"r": np.full((2, 2), 3.0), "cov": 1}, 0),
        (TWINS | {"c": [[3], [1]], "r": [[9, 3], [3, 1]], "cov": 1}, 0),
        (TREND | {"q": 0, "r": 0, "cov": 1e6}, 2),
        (TREND | {"q": 0, "r": 0, "cov": 0}, 0),
        (TREND | {"c": [1, 0], "q": 1, "r": 1, "cov": -1}, 0),
        (TREND | {"q": 1, "r": -1e6, "cov": 1e25}, 2),
    ],
)
def test_a_singular_or_indefinite_model_is_refused(data, step):
    found = run(data, throw=False)
    assert (found.status, found.failed_step) == (rx.Status.SINGULAR, step)


@on_both_routes
def test_an_input_without_effect_or_cost_has_no_unique_minimum():
    with pytest.raises(rx.RiccatiError, match="at step 2, so the cost has no unique minimum"):
        rx.tvlqr(1, 0, 1, 0, steps=3)


@on_both_routes
@pytest.mark.parametrize("name", ["a", "c", "q", "r", "drift"])
def test_a_nan_that_a_measurement_depends_on_is_a_failure(name, rng):
    data = tracker(rng, steps=4)
    data["y"][2] = 1
    data[name][2].flat[0] = np.nan
    found = run(data, history=False, throw=False)
    assert (found.status, found.failed_step) == (rx.Status.NOT_FINITE, 2)


def test_a_weight_that_cancels_is_noticed_at_whichever_step_it_stands():
    for step in range(60):
        q = np.ones((64, 1, 1))
        q[step + 1] = 1.3e11
        data = {"a": [[1]], "b": [[0.7]], "q": q, "r": [[0.3]], "q_linear": [0], "steps": 64}
        data = in_dtype(data, "float64")
        assert share_of_promise(data, run(data), exact(data)) < 1, step


@on_both_routes
def test_a_mean_that_overflows_names_its_step_without_history():
    found = rx.kalman(1e100, 1, 0, 1, [np.nan] * 9, cov=0, mean=1, throw=False)
    assert (found.status, found.failed_step) == (NOT_CONVERGED, 4)
