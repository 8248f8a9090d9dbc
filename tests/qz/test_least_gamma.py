"""H-infinity equations on both sides of their least gamma, on stiff plants."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from support.cases import error_of
from support.exact import exact_solution

import riccatix as rx
from riccatix._qz import last_resorts

EPS = np.finfo(float).eps
REFUSED, OK = rx.Status.NO_SOLUTION, rx.Status.OK


def stiff_resonance(copies):
    """A slow resonance beside a fast lag that it does not touch, and its peak gain."""
    speed, damping = 0.01, 0.02
    a = block_diag([[0, 1], [-(speed**2), -2 * damping * speed]], -1e4)
    b, c = np.array([[0, 0], [speed**2, 0], [0, 1]]), np.array([[1.0, 0, 0], [0, 0, 1]])
    plant = (np.kron(np.eye(copies), matrix) for matrix in (a, b, c))
    return *plant, 1 / (2 * damping * np.sqrt(1 - damping**2))


def bounded_real(kind, copies, shares):
    """The equations that have a solution exactly if gamma is above the plant's peak gain."""
    a, b, c, peak = stiff_resonance(copies)
    one, d = np.eye(len(a)), np.zeros((len(c), b.shape[1]))
    if kind == "dare":
        # The bilinear transform keeps the peak gain.
        resolvent = np.linalg.inv(one - a)
        a, d = (one + a) @ resolvent, c @ resolvent @ b
        b, c = 2**0.5 * resolvent @ b, 2**0.5 * c @ resolvent
    r = d.T @ d - (peak * np.array(shares)[:, None, None]) ** 2 * np.eye(b.shape[1])
    return {"a": a, "b": b, "q": c.T @ c, "r": r, "s": c.T @ d}


@pytest.mark.parametrize("copies", [1, 2], ids=["simple crossings", "double crossings"])
@pytest.mark.parametrize("form", ["plain", "descriptor", "complex"])
def test_the_kernel_finds_the_peak_gain_of_a_stiff_plant(kind, solve, copies, form):
    data = bounded_real(kind, copies, [0.1, 0.9, 1 - 1e-6, 1 + 1e-6, 2])
    one = np.eye(len(data["a"]))
    e = {"descriptor": 2 * one + np.outer(one[0], one[1]), "complex": 1j * one}.get(form)
    if e is not None:
        data |= {"a": e @ data["a"], "b": e @ data["b"], "e": e}
    found = solve(**data, method="doubling", throw=False)
    assert found.status.tolist() == [REFUSED] * 3 + [OK] * 2


@pytest.mark.parametrize("copies", [1, 2], ids=["simple crossings", "double crossings"])
def test_the_host_refuses_before_it_repairs(kind, solve, copies, monkeypatch):
    def fail(*_, **__):
        raise AssertionError("a last resort ran")

    monkeypatch.setattr(last_resorts, "LAST_RESORTS", [(lambda *_: True, fail)])
    found = solve(**bounded_real(kind, copies, [0.1, 0.9, 1 - 1e-6]), method="qz", throw=False)
    assert found.status.tolist() == [REFUSED] * 3


def near_the_pole_of_x(rng, kind, steps):
    """Equations on the way to the gamma at which X becomes infinite."""
    a, b = rng.standard_normal((4, 4)) + np.eye(4), rng.standard_normal((4, 2))
    low, high, visited = 1e-3, 1e3, []
    for _ in range(steps):
        gamma = (low * high) ** 0.5
        visited.append({"a": a, "b": b, "q": np.eye(4), "r": np.diag([-(gamma**2), 1])})
        x = getattr(rx, kind)(**visited[-1], throw=False).x
        is_feasible = np.isfinite(x).all() and np.linalg.eigvalsh(x)[0] > 0
        low, high = (low, gamma) if is_feasible else (gamma, high)
    return visited[-4:]


@pytest.mark.filterwarnings("ignore::riccatix.RiccatiWarning")
def test_a_huge_x_gets_its_last_digits_on_the_kernel(kind, solve, rng):
    sizes = []
    for data in (data for _ in range(4) for data in near_the_pole_of_x(rng, kind, 27)):
        found = solve(**data, throw=False)
        if found.status != REFUSED:
            assert not found.used_qz
            assert error_of(found.x, exact_solution(kind, **data)) <= 4 * EPS
            sizes.append(np.linalg.norm(found.x))
    assert max(sizes) > 1e7


@pytest.mark.filterwarnings("ignore::riccatix.RiccatiWarning")
def test_a_free_state_does_not_change_the_least_gamma(route, rng):
    for data in near_the_pole_of_x(rng, "care", 15):
        a = block_diag(data["a"], 0)
        a[4, 0] = 1
        b, q = np.vstack([data["b"], [0, 0]]), block_diag(data["q"], 0)
        found = rx.care(a, b, q, data["r"], throw=False, **route)
        assert found.status == rx.Status.MARGINAL
        assert error_of(found.x[:4, :4], exact_solution("care", **data)) <= 100 * found.error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_x_that_is_exactly_infinite_is_not_returned(dtype):
    # The control and the disturbance cancel, so nothing moves the unstable mode.
    data = [[1]], [[2, 2]], [[4]], [[1, 0], [0, -1]]
    found = rx.care(*(np.array(m, dtype) for m in data), s=np.array([[0, 1]], dtype), throw=False)
    assert found.status >= REFUSED
