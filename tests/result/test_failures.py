"""Statuses, and messages that give the cause."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal
from support.families import plain, with_failures

import riccatix as rx
from riccatix.compat import control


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


@pytest.mark.parametrize("inputs", [{}, {"b": np.zeros((2, 0))}, {"b": [0, 0]}, {"g": 0}], ids=str)
def test_a_failed_member_has_no_poles(solve, inputs, route):
    poles = solve([np.eye(2) * -0.5, np.eye(2) * 2], q=1, **inputs, **route, throw=False).poles
    np.testing.assert_array_equal(poles, [[-0.5, -0.5], [np.nan, np.nan]])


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


def test_the_kernel_refuses_plain_cases_without_qz(kind, solve, rng):
    solution = solve(**with_failures(rng, kind), method="doubling", throw=False)
    assert solution.status[2] == rx.Status.NO_SOLUTION
    assert not solution.used_qz.any()
    with pytest.raises(rx.RiccatiError, match="NO_SOLUTION: there is no stabilizing solution"):
        solve([[0, 1], [-1, 0]], [0, 1], -1, method="doubling")


def test_doubling_without_evidence_claims_nothing(kind, solve, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    solution = solve(**with_failures(rng, kind), method="doubling", throw=False)
    assert solution.status[2] == rx.Status.NOT_CONVERGED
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


def message_of(call, *arguments, **options):
    with pytest.raises(rx.RiccatiError) as caught:
        call(*arguments, **options)
    return str(caught.value)


def test_advice_names_only_what_is_wrong(solve, route):
    a, b = [[0, 1], [-1, 0]], np.eye(2)
    bounded = message_of(solve, a, b, 1, np.diag([-1, -2]), **route)
    assert "R is negative" in bounded
    assert "indefinite" not in bounded
    game = message_of(solve, a, b, 1, np.diag([-1, 100]), **route)
    assert "R is indefinite" in game
    assert "raise gamma" in game
    assert "Q" not in game.replace("QZ", "")
    assert "Q is not positive semidefinite" in message_of(solve, a, b, -0.5, **route)


def test_a_cross_term_that_outweighs_the_rest_is_named(route):
    assert "cross term S is too large" in message_of(rx.care, 0.5, 1, 0.1, 1, s=0.5, **route)


def test_advice_leaves_out_what_was_done_already():
    with pytest.warns(rx.RiccatiWarning) as caught:
        rx.care(-1e30, 1, 1e-300)
    assert "float64" not in str(caught[0].message)
    assert "refine" not in str(caught[0].message)


@pytest.mark.parametrize("design", [control.lqe, control.dlqe])
def test_an_estimator_speaks_of_sensors_and_noise(design):
    a, g = np.diag([-0.5, 2.0]), np.eye(2)
    unseen = message_of(design, a, g, [[1, 0]], g, 1)
    assert "unstable mode at 2 is not seen by the sensors in C" in unseen
    assert "input" not in unseen
    assert "NaN or infinity in C." in message_of(design, a, g, [[1, np.nan]], g, 1)
    assert "NaN or infinity in QN." in message_of(design, a, g, [[1, 1]], g * np.nan, 1)
    assert "sensor" in message_of(design, a, g, np.ones((2, 2)), g, 0 * g)
    system = SimpleNamespace(A=a, B=g * np.nan, C=[[1, 1]], dt=design is control.dlqe)
    assert "in G (the system's B)." in message_of(design, system, g, 1)
    with pytest.raises(ValueError, match=r"QN has shape .* as in G \(the system's B\)"):
        design(system, 1, 1)
    at_rest = np.diag([-0.5, design is control.dlqe])
    with pytest.warns(rx.RiccatiWarning, match="no process noise drives the mode"):
        design(at_rest, g, g, np.diag([1, 0]), g)


def test_the_other_drop_ins_use_their_callers_names():
    assert "in N." in message_of(control.lqr, 1, 1, 1, 1, np.nan)
    assert "in A and S." in message_of(control.care, np.nan, 1, 1, 1, np.inf)


@pytest.mark.parametrize("step", [None, 0.01])
def test_integral_action_is_blamed_where_it_is_the_cause(step):
    theirs = pytest.importorskip("control")
    plant = theirs.ss(np.diag([-1, -2]), [[1], [1]], np.eye(2), 0)
    plant = plant.sample(step) if step else plant
    too_many = message_of(control.lqr, plant, np.eye(4), 1, integral_action=np.eye(2))
    assert "adds 2 integrators, but there is only 1 input" in too_many
    assert "state" not in too_many
    # This output is zero in every steady state.
    blind = message_of(control.lqr, plant, np.eye(3), 1, integral_action=np.array([[1, -2]]))
    assert "the plant has a zero at" in blind
    for bad in ("both", True, np.ones((1, 3))):
        with pytest.raises(theirs.exception.ControlArgument, match="integral_action"):
            control.lqr(plant, np.eye(3), 1, integral_action=bad)


def test_a_continuous_system_of_scipy_s_is_not_taken_for_a_discrete_one():
    system = signal.StateSpace(-2.0, 1.0, 1.0, 0.0)
    for design in (control.dlqr, control.dlqe):
        with pytest.raises(TypeError, match="must be in discrete time"):
            design(system, 1, 1)
    assert control.lqr(system, 5, 1)[0] == pytest.approx(1)
    assert control.dlqr(system.to_discrete(0.1), 1, 1)[0] > 0


def test_a_gain_of_zero_over_zero_is_singular(route):
    assert rx.dare(0, 1, 1, -1, throw=False, **route).status == rx.Status.SINGULAR
