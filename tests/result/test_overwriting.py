"""What a solution still tells after the caller has written to its arrays, or to the equation's."""

import pickle

import numpy as np
import pytest
from support.families import SOLVABLE, plain, with_failures, with_g

import riccatix as rx
from riccatix._backends import backend_of
from riccatix._backends import numpy as numpy_backend
from riccatix._result import poles


@pytest.fixture
def nothing_is_copied(monkeypatch):
    monkeypatch.setattr(numpy_backend, "MAX_COPIED_BYTES", 0)
    monkeypatch.setattr(numpy_backend, "MAX_PLAINLY_COPIED_BYTES", 0)


@pytest.mark.parametrize("count", [1, 5, 1200])
def test_a_solution_keeps_its_own_copy_of_the_equation(count, route, rng):
    data = plain(rng, 3, 2, (count,), e=True, s=True)
    data["e"], data["r"] = data["e"].mT, data["r"][0]
    solution, wanted = rx.dare(**data, **route), rx.dare(**data, **route).poles
    for matrix in data.values():
        matrix[...] = np.nan
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).poles, wanted)
    np.testing.assert_array_equal(solution.poles, wanted)


def test_poles_after_the_gain_changed_its_sign(backend):
    if "jax" in type(backend.put(np.ones(1))).__module__:
        pytest.skip("JAX's arrays cannot be written to")
    solution = backend.call(rx.care, {"a": [[0.0, 1], [2, 0]], "b": [0.0, 1]}, q=1)
    with backend_of(solution.gain).computing():
        solution.gain[...] = -solution.gain
    np.testing.assert_allclose(np.sort(backend.get(solution.poles)), [-1.902113, -1.175571], 1e-6)


@pytest.mark.parametrize("written", [("x",), ("gain",), ("x", "gain")])
@pytest.mark.parametrize("factor", [0, 1.001, np.nan])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_poles_after_one_member_s_results_were_written(solve, written, factor, dtype, route, rng):
    data = plain(rng, 3, 2, (6,), e=True, dtype=dtype)
    data = with_g(data) if written == ("x",) else data
    solution = solve(**data, **route)
    for name in written:
        getattr(solution, name)[4] *= factor
    np.testing.assert_array_equal(solution.poles, solve(**data, **route).poles)


def test_poles_of_a_marginal_member_whose_gain_was_written(route):
    solution = rx.care(np.diag([0, 3]), np.eye(2), np.diag([0, 16]), throw=False, **route)
    solution.gain[1, 1] = 0
    np.testing.assert_allclose(np.sort(solution.poles), [-5, 0], atol=1e-7)


@pytest.mark.usefixtures("nothing_is_copied")
@pytest.mark.parametrize("name", "abqres")
def test_one_overwritten_entry_of_a_large_equation_is_noticed(solve, name, route, rng):
    data = plain(rng, 3, 2, (40,), e=True, s=True)
    solution, wanted = solve(**data, **route), solve(**data, **route).poles
    data[name][2, 0, 0] *= 1.0001
    for part in (
        solution,
        solution[:3],
        solution[solution.ok],
        pickle.loads(pickle.dumps(solution)),
    ):
        with pytest.raises(ValueError, match="overwritten after the solve"):
            _ = part.poles
    np.testing.assert_array_equal(solution[3:].poles, wanted[3:])


@pytest.mark.usefixtures("nothing_is_copied")
def test_poles_that_were_read_outlive_the_equation(rng):
    data = with_failures(rng, "care")
    solution = rx.care(**data, throw=False)
    wanted = solution.poles[solution.ok]
    assert "NaN or infinity in a" in solution.explain()
    for matrix in data.values():
        matrix[...] = np.eye(*matrix.shape[1:])
    np.testing.assert_array_equal(solution[solution.ok].poles, wanted)
    assert solution[solution.ok].explain() == "All 3 equations are OK."
    assert "Index 1, NOT_FINITE: its data were overwritten" in solution.explain()


@pytest.mark.usefixtures("nothing_is_copied")
def test_a_false_alarm_is_no_error(monkeypatch, rng):
    data = with_failures(rng, "dare")
    wanted = rx.dare(**data, refine=False, throw=False).poles
    monkeypatch.setattr(poles, "_still_solves", lambda *_: False)
    np.testing.assert_array_equal(rx.dare(**data, refine=False, throw=False).poles, wanted)


@pytest.mark.parametrize("kernel", "01")
def test_untouched_results_are_not_solved_again(kind, solve, kernel, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    monkeypatch.delattr(poles, "solve_again")
    for data in (*(family(rng, kind) for family in SOLVABLE), with_g(plain(rng, batch=(99,)))):
        assert np.isfinite(solve(**data).poles).all()
