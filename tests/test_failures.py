"""Statuses, and messages that give the cause."""

import numpy as np
import pytest
from families import plain, with_failures

import riccatix as rx


def test_an_unreachable_mode_is_named_with_its_states(solve, route):
    basis = np.eye(6)
    basis[np.ix_([2, 5], [2, 5])] = [[0.6, 0.8], [-0.8, 0.6]]
    a, b = np.diag([-0.1, -0.2, 1.3, -0.4, -0.5, -0.6]), np.array([1, 1, 0, 1, 1, 1])
    cause = r"unstable mode at 1\.3 cannot be reached by the inputs, .* mostly in states 2 and 5"
    with pytest.raises(rx.RiccatiError, match=cause):
        solve(basis @ a @ basis.T, basis @ b, 1, **route)


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"e": [[1, 2], [2, 4]]}, "SINGULAR", "E is singular"),
        ({"e": [[0.1, 0.3], [0.7, 2.1]]}, "SINGULAR", "E is singular"),
        ({"q": np.nan}, "NOT_FINITE", "NaN or infinity in q"),
        ({"b": [np.inf, 1]}, "NOT_FINITE", "NaN or infinity in b"),
        ({"q": -1, "a": [[0, 1], [-1, 0]]}, "NO_SOLUTION", "no stabilizing solution"),
        ({"b": [[0, 0], [1, 0]], "r": np.diag([1, 0])}, "SINGULAR", "is singular"),
    ],
)
def test_each_cause(solve, route, change, status, cause):
    data = {"a": [[0, 1], [0.5, 0]], "b": [0, 1], "q": 1, **change}
    with pytest.raises(np.linalg.LinAlgError, match=f"{status}: .*{cause}") as caught:
        solve(**data, **route)
    assert caught.value.solution.status == rx.Status[status]
    assert np.isnan(caught.value.solution.x).all()


def test_the_error_of_a_batch_counts_and_locates_its_failures(route, rng):
    data = plain(rng, 3, 1, (4, 5))
    data["a"][1:, 2:, 0, 0] = np.nan
    with pytest.raises(rx.RiccatiError) as caught:
        rx.dare(**data, **route)
    assert str(caught.value).startswith(
        "9 of 20 equations failed (9 NOT_FINITE), "
        "at indices (1, 2), (1, 3), (1, 4), (2, 2), (2, 3), ..."
    )
    assert caught.value.solution.ok.sum() == 11


def test_only_qz_declares_that_there_is_no_solution(kind, solve, rng):
    solution = solve(**with_failures(rng, kind), method="doubling", throw=False)
    assert solution.status[2] == rx.Status.NOT_CONVERGED
    assert not solution.used_qz.any()
    with pytest.raises(rx.RiccatiError, match="Try method='auto'"):
        solve([[0, 1], [-1, 0]], [0, 1], -1, method="doubling")


@pytest.mark.parametrize("name", "abqre")
def test_overflow_in_one_member_stays_there(solve, route, name, rng):
    data = plain(rng, 3, 2, (6,), e=True)
    wanted = solve(**data, **route).x
    data[name][1] *= 1e300
    data[name][2] *= 1e-300
    found = solve(**data, **route, throw=False)
    np.testing.assert_array_equal(found.x[[0, 3, 4, 5]], wanted[[0, 3, 4, 5]])
    assert np.isfinite(found.x[found.ok]).all()
    assert (found.residual[found.ok] < 1e-8).all()


def test_a_solution_out_of_range_is_not_ok(route):
    tiny = rx.care(-1e30, 1, 1e-300, throw=False, **route)
    huge = rx.care(1e200, 1e-100, 1, throw=False, **route)
    assert not tiny.ok
    assert not huge.ok


def test_an_inaccurate_result_warns(route):
    with pytest.warns(rx.RiccatiWarning, match="INACCURATE: the relative error of x is"):
        solution = rx.care(-1e30, 1, 1e-300, **route)
    assert solution.error > 1e-8
