"""Equations whose slowest and fastest poles are ten decades apart, or more."""

import numpy as np
import pytest
from scipy import linalg
from support import cases
from support.cases import error_of
from support.exact import exact_solution

import riccatix as rx
from riccatix import Status
from riccatix._equation import Equation
from riccatix._kernel import switched_on
from riccatix._qz import evidence, last_resorts

EPS = np.finfo(float).eps
pytestmark = pytest.mark.filterwarnings("ignore::riccatix.RiccatiWarning")


def masses(count, mass=2.0):
    """A of a damped chain, and the forces on its masses."""
    one = np.eye(count)
    springs = 3 * (2 * one - np.eye(count, k=1) - np.eye(count, k=-1))
    return np.block([[0 * one, one / mass], [-springs, -one / 4]]), np.vstack([0 * one, one])


def positive_real(count, weight):
    a, forces = masses(count)
    b = forces[:, :2]
    return {"a": a, "b": b, "q": 0 * a, "r": -weight * np.eye(b.shape[1]), "s": -b / 2}


def cheap_game(count, weight):
    a, forces = masses(count)
    b = forces[:, [0, 1, -1]]
    return {"a": a, "b": b, "q": np.eye(2 * count), "r": np.diag([weight, weight, -1e4])}


@pytest.mark.parametrize("weight", [1e-12, 1e-16, 1e-24])
@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("family", [positive_real, cheap_game])
def test_a_stiff_equation_is_right_or_not_converged(family, count, weight, route):
    data = family(count, weight)
    found = rx.care(**data, throw=False, **route)
    assert found.status <= Status.MARGINAL or found.status == Status.NOT_CONVERGED
    if found.status <= Status.MARGINAL:
        assert error_of(found.x, exact_solution("care", **data)) <= 100 * max(found.error, EPS)


@pytest.mark.parametrize("weight", [1e-14, 1e-16, 1e-20])
def test_a_stiff_loop_is_not_called_marginal(weight, kernel_on_and_off):
    found = rx.care(**positive_real(1, weight), throw=False)
    assert found.status in (Status.OK, Status.INACCURATE, Status.NOT_CONVERGED)


@pytest.mark.parametrize("speed", [1e-4, 1.0])
def test_slow_eigenvalues_on_the_axis_are_confirmed_beside_a_fast_lag(speed):
    # The resonance has a gain above gamma, which is 3.
    a = linalg.block_diag(speed * np.array([[0, 1], [-1, -0.1]]), -1e6)
    data = a, np.array([[0], [speed], [1]]), np.diag([1.0, 0, 1]), -9 * np.eye(1)
    with np.errstate(all="ignore"):
        assert evidence.touches_boundary(Equation(False, *(m[None] for m in data)), EPS)


def test_extended_precision_takes_a_hundred_states():
    data = positive_real(50, 1e-12)
    found = rx.care(**data, method="doubling")
    # As R vanishes, X tends to the matrix of the chain's energy, in the momenta of the two inputs.
    assert error_of(found.x @ data["b"], -data["s"]) < 1e-4
    assert found.error <= 8 * EPS


def test_a_marginal_that_is_only_rough_goes_on_to_extended_precision():
    # Two oscillators that are barely stable and barely unstable, as in CTDSX 2.2.
    a = linalg.block_diag([[-1e-6, 1], [-1, -1e-6]], [[1e-6, 1], [-1, 1e-6]])
    data = {"a": a, "b": np.ones((4, 1)), "q": np.ones((4, 4))}
    weights = np.logspace(-3, -1.5, 12)[:, None, None]
    found = rx.care(**data, r=weights, method="doubling", throw=False)
    assert (found.error <= EPS**0.5).all()
    for x, r in zip(found.x, weights, strict=True):
        assert error_of(x, exact_solution("care", **data, r=r)) < 1e-14


@pytest.mark.parametrize("margin", [1e-2, 1e-5])
def test_a_free_state_beside_an_unseen_unstable_mode(margin, route):
    # A pendulum that Q does not see is pushed by the disturbance, and held through a lag.
    a = np.array([[0, 1, 0, 0], [16, 0, -16, 0], [0, 0, 0, 0.5], [0, 0, 0, -30]])
    a = np.block([[a, np.zeros((4, 1))], [np.eye(1, 5, 2)]])
    b, q = np.eye(5)[:, [1, 3]] * [1, 30], np.diag([0.0, 0, 0, 0, 1])

    def weight(gamma):
        return np.diag([-(gamma**2), 0.01])

    low, high = 1e-3, 1e3
    for _ in range(35):
        gamma = (low * high) ** 0.5
        x = rx.care(a, b, q, weight(gamma), throw=False).x
        is_feasible = np.isfinite(x).all() and np.linalg.eigvalsh(x)[0] > -1e-9 * abs(x).max()
        low, high = (low, gamma) if is_feasible else (gamma, high)
    r = weight(high * (1 + margin))
    padded = map(linalg.block_diag, (a, b, q, r), (0, 1, 0, 1))
    found = rx.care(*padded, **route)
    assert found.status == Status.MARGINAL
    assert error_of(found.x[:5, :5], exact_solution("care", a, b, q, r)) <= 100 * found.error
    if route["method"] == "auto" and switched_on():
        assert not found.used_qz


def test_a_barely_damped_mode_is_singular_only_within_rounding(kernel_on_and_off):
    # The companion form of (s + 1)(s² + 1), with the damping that two coefficients add.
    more = np.array([0, 80 * EPS])[:, None, None] * np.outer([1, 1, 0], [1, 0, 0])
    a = linalg.companion([1.0, 1, 1, 1]).T - more
    found = rx.lyap(a, np.diag([0, 0, 1]), throw=False)
    assert found.status.tolist() == [Status.SINGULAR, Status.OK]


def test_an_ok_from_the_kernel_stands():
    found = rx.care(**positive_real(5, 1e-20))
    assert found.ok
    assert found.error > 8 * EPS
    assert not found.used_qz


def test_a_large_ok_goes_without_its_last_three_digits(rng):
    a = rng.standard_normal((24, 80, 80)) / 9 - 0.2 * np.eye(80)
    found = rx.care(a, rng.standard_normal((80, 2)), 1)
    assert found.ok.all()
    assert 8 * EPS < np.sort(found.error)[-3] <= 1e-12


def test_the_fallback_proves_a_gain_that_the_kernel_could_not(monkeypatch, rng):
    """So it is above the largest order of extended precision, which takes too long for a test."""
    verify = last_resorts.verify_on_kernel

    def unproved(*given):
        found = verify(*given)
        return found._replace(status=np.full_like(found.status, Status.INACCURATE))

    monkeypatch.setattr(last_resorts, "verify_on_kernel", unproved)
    monkeypatch.setattr(last_resorts, "LAST_RESORTS", ())
    assert rx.care(rng.standard_normal((3, 3)), np.eye(3), 1, method="qz").ok


def test_one_input_is_not_said_to_overlap():
    found = rx.care([[0, 1], [0, 0]], [0, 1], 1)
    found.status[...] = Status.INACCURATE
    assert "the gain stabilizes" in found.explain()
    assert "overlap" not in found.explain()


def test_the_reference_cases(kernel_on_and_off):
    expected = {"solution": [Status.OK], "marginal": [Status.MARGINAL]}
    for case in cases.load("stiff"):
        found = getattr(rx, case.kind)(**case.data, throw=False)
        allowed = [Status.OK, Status.INACCURATE, Status.NOT_CONVERGED]
        if switched_on() or case.expect == "marginal":
            allowed = expected.get(case.expect, allowed)
        assert found.status in allowed, case.name
        assert not error_of(found.x, case.x) > 100 * max(found.error, EPS), case.name
