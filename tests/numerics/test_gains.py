"""The gain is right under OK, also where R + B'XB is ill-conditioned or singular."""

import numpy as np
import pytest
from support import cases, families
from support.cases import error_of
from support.promises import broken_promise, design_or_none

import riccatix as rx


def test_the_reference_cases(route):
    solved = []
    for case, record in zip(cases.load("gains"), cases.records("gains"), strict=True):
        data = {name: matrix.astype(record["dtype"]) for name, matrix in case.data.items()}
        solution, eps = rx.dare(**data, **route, throw=False), np.finfo(record["dtype"]).eps
        assert error_of(solution.x, case.x) <= 100 * max(solution.error, eps), case.name
        if solution.ok:
            assert error_of(solution.gain, np.array(record["gain"])) <= eps**0.5, case.name
            solved.append(case.name)
    assert len(solved) >= 12


@pytest.mark.parametrize(("dtype", "r"), [("float32", 1e-14), ("float64", 1e-18)])
def test_two_cheap_inputs_of_one_state(backend, dtype, r):
    data = {"a": np.array([[0.9]], dtype), "b": np.array([[1, 3]], dtype)}
    gain = backend.get(backend.call(rx.dare, data, q=1, r=r).gain)
    np.testing.assert_allclose(gain, [[0.09], [0.27]], rtol=np.finfo(dtype).eps ** 0.5)


def test_many_precise_sensors(route, rng):
    data = families.plain(rng, 2, 14)
    data["b"] = np.outer(data["b"][:, 0], rng.integers(1, 5, 14))
    data["r"] = 1e-13 * np.eye(14)
    solution = rx.dare(**data, **route)
    assert broken_promise("dare", data, solution, design_or_none("dare", data)) is None


def test_a_doubtful_gain_is_named(monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    with pytest.warns(rx.RiccatiWarning, match="the gain may have fewer than half its digits"):
        solution = rx.dare(0.9, [[1, 3]], 1, 1e-25, method="doubling")
    assert solution.status == rx.Status.INACCURATE
    assert solution.x == 1


@pytest.mark.parametrize("r", [1e-25, 1e-40, 1e-80])
def test_a_definite_r_is_never_singular(r, route):
    solution = rx.dare(0.9, [[1, 3]], 1, r, **route, throw=False)
    assert solution.status in (rx.Status.OK, rx.Status.INACCURATE, rx.Status.NOT_CONVERGED)
    assert not solution.ok or error_of(solution.gain, np.array([[0.09], [0.27]])) < 1e-8


def test_a_weight_that_cancels_to_zero_is_singular(route):
    solution = rx.dare([[0, 1], [1, 2]], [2, 2], [[0, -1], [-1, 0]], 0, **route, throw=False)
    assert solution.status == rx.Status.SINGULAR


@pytest.mark.parametrize("exactly", [True, False])
def test_two_free_inputs_and_one_weighted_output_are_singular(exactly, route, rng):
    data, c = families.plain(rng, 3, 2, (25,)), rng.standard_normal((25, 1, 3))
    c = np.round(4 * c) + 0.5 if exactly else c
    solution = rx.dare(data["a"], data["b"], c.mT @ c, 0, **route, throw=False)
    assert (solution.status == rx.Status.SINGULAR).all()


def test_a_gain_that_cancels_is_ok(solve, route):
    # The input drives a state that costs nothing, in a basis that hides this.
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    a, q = (turn @ np.diag(values) @ turn.T for values in ([-0.5, -0.25], [1, 0]))
    assert abs(solve(a, turn[:, 1], q, **route).gain).max() < 1e-15


def test_the_last_digit_near_the_optimal_gamma(route):
    (case,) = (case for case in cases.load("edge") if case.name == "gamma-last-digit")
    assert error_of(rx.care(**case.data, **route).x, case.x) <= 1e-14


@pytest.mark.parametrize("kind", ["care", "dare"])
def test_an_x_that_comes_out_as_exactly_zero_is_ok(kind, solve, route):
    rng = np.random.default_rng(5)
    for data in [families.cancelling_weights(rng, kind) for _ in range(60)][48:]:
        solution = solve(**data, **route)
        assert not solution.x.any()
        assert error_of(solution.gain, data["s"].T / data["r"]) < 1e-15
