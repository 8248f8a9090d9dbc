"""Seeded searches for a status that breaks its promise, on every route.

RICCATIX_TEST_DRAWS multiplies the number of equations, for a longer search.
"""

import os
import warnings

import cases
import numpy as np
import pytest
from cases import error_of
from exact import stability_margin
from families import plain
from promises import broken_promise, design_or_none, pole_error

import riccatix as rx

DRAWS = int(os.environ.get("RICCATIX_TEST_DRAWS", "1"))
ROUTES = (("1", "auto"), ("1", "doubling"), ("0", "auto"), ("0", "doubling"), ("1", "qz"))


def near_the_optimal_gamma(rng, kind):
    """The last steps of a bisection on gamma, for the point where X stops being semidefinite."""
    data = plain(rng, rng.integers(1, 5), 2)
    low, high, visited = 1e-2, 1e3, []
    for _ in range(56):
        gamma = (low * high) ** 0.5
        visited.append(data | {"r": np.diag([-(gamma**2), 1])})
        found = getattr(rx, kind)(**visited[-1], method="doubling", throw=False)
        feasible = found.status <= rx.Status.INACCURATE and np.linalg.eigvalsh(found.x)[0] > 0
        low, high = (low, gamma) if feasible else (gamma, high)
    return [visited[step] for step in (15, 25, 35, 45, 55)]


def unstable_with_one_input(rng, kind):
    data = plain(rng, n := rng.integers(3, 13), 1)
    speed = rng.uniform(1, 5)
    return [
        data | {"a": data["a"] * speed if kind == "dare" else data["a"] + speed / 2 * np.eye(n)}
    ]


def small_integers(rng, kind):
    """They make double roots, singular weights and exact cancellation common."""

    def draw(*shape):
        return rng.integers(-1, 3, shape) * (rng.random(shape) < 0.7) * 1.0

    def symmetric(order):
        root = draw(order, order)
        return root @ root.T if rng.random() < 0.5 else np.tril(root) + np.tril(root, -1).T

    found = []
    for _ in range(6):
        n, m = rng.integers(1, 4), rng.integers(1, 3)
        r = np.diag(rng.choice([1.0, 1, 2, -1], m))
        data = {"a": draw(n, n), "b": draw(n, m), "q": symmetric(n), "r": r}
        found.append(data | {"s": draw(n, m)} if rng.random() < 0.3 else data)
    return found


def near_overflow_and_underflow(rng, kind):
    data = plain(rng, rng.integers(1, 4), rng.integers(1, 3), e=rng.random() < 0.3)
    for name in rng.choice(list(data), rng.integers(1, 3), replace=False):
        factor = 10.0 ** (
            rng.choice([-1, 1]) * rng.choice([rng.uniform(140, 165), rng.uniform(290, 307)])
        )
        data[name][(0, 0) if rng.random() < 0.4 else ...] *= factor
    return [data]


SEARCHES = {
    near_the_optimal_gamma: 1,
    unstable_with_one_input: 4,
    small_integers: 4,
    near_overflow_and_underflow: 4,
}


@pytest.mark.timeout(240 * DRAWS)
@pytest.mark.parametrize("family", SEARCHES, ids=lambda family: family.__name__)
def test_no_status_breaks_its_promise(family, kind, solve, monkeypatch, rng):
    bits, broken = 9000 if family is near_overflow_and_underflow else 1200, []
    for data in (data for _ in range(DRAWS * SEARCHES[family]) for data in family(rng, kind)):
        exact = design_or_none(kind, data, bits)
        for kernel, method in ROUTES:
            monkeypatch.setenv("RICCATIX_KERNEL", kernel)
            try:
                with warnings.catch_warnings(action="ignore", category=rx.RiccatiWarning):
                    solution = solve(**data, method=method)
            except rx.RiccatiError as error:
                solution = error.solution
            if why := broken_promise(kind, data, solution, exact, family is small_integers, bits):
                broken.append(
                    f"{why}, by {method} with kernel {kernel}: "
                    f"{ {k: m.tolist() for k, m in data.items()} }"
                )
        monkeypatch.delenv("RICCATIX_KERNEL")
    assert not broken, "\n".join(broken)


def test_the_edge_of_double_precision(route):
    returned = []
    for case, record in zip(cases.load("edge"), cases.records("edge"), strict=True):
        solution = getattr(rx, case.kind)(**case.data, **route, throw=False)
        returned.append(solution.status <= rx.Status.INACCURATE)
        if not returned[-1]:
            assert solution.status == rx.Status.NOT_CONVERGED, case.name
            continue
        assert error_of(solution.x, case.x) <= 100 * max(solution.error, 2.3e-16), case.name
        if solution.ok and "poles" in record:
            poles = np.array(record["poles"]) + 1j * np.array(record["poles_imag"])
            assert pole_error(solution.poles, poles) <= 1e-6, case.name
            assert stability_margin(case.kind, case.data, solution.gain, 300) > 0, case.name
    assert np.mean(returned) >= 0.8


@pytest.mark.parametrize("kernel", "01")
def test_single_precision_stays_on_the_device(kernel, monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    for case in cases.load("float32"):
        data = {name: matrix.astype("float32") for name, matrix in case.data.items()}
        solution = getattr(rx, case.kind)(**data, method="doubling", throw=False)
        if kernel == "0" and case.name == "convection-0":
            # It takes more than double precision, which only the kernel has.
            assert solution.status == rx.Status.NOT_CONVERGED
            continue
        assert solution.ok, case.name
        assert error_of(solution.x, case.x) <= 1e-5, case.name


def test_an_x_near_infinity_is_not_taken_for_zero(route):
    data = {"a": [[-0.01, -1], [0, -1]], "b": np.eye(2), "q": [[4, -2], [-2, 1]]}
    data |= {"r": np.diag([-0.691090695213769, 0.25]), "s": [[2, 0], [-1, 0]]}
    solution = rx.care(**data, **route, throw=False)
    assert np.linalg.norm(solution.x) == pytest.approx(3.7e13, rel=0.02)
    assert broken_promise("care", data, solution, design_or_none("care", data)) is None


@pytest.mark.parametrize(("data", "x"), [((1, 1, -1, 1, None), 1), ((0, 1, 0, -1, 0.5), -0.5)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("refine", [True, False])
def test_a_double_root_is_marginal(data, x, dtype, refine, route):
    *matrices, s = (m if m is None else np.array(m, dtype) for m in data)
    with pytest.warns(rx.RiccatiWarning, match="MARGINAL"):
        solution = rx.care(*matrices, s=s, refine=refine, **route)
    assert solution.x.item() == pytest.approx(x, rel=4 * float(np.finfo(dtype).eps) ** 0.5)


def test_poles_where_the_closed_loop_cancels(route):
    data = {
        "a": np.diag([1, 2]),
        "b": [[-1, -1], [1, -1]],
        "q": np.eye(2),
        "r": np.diag([-49.5751705, 1]),
    }
    poles = rx.care(**data, **route).poles
    assert pole_error(poles, design_or_none("care", data)[2]) < 1e-10


def test_a_game_at_its_limit(route):
    x = rx.dare(1, [[1, 1]], 1, np.diag([1, -(1.0000000000001**2)]), **route).x
    assert x.item() == pytest.approx(2236962.63, rel=1e-8)


def test_an_x_that_is_too_large_is_no_evidence(route, rng):
    data = plain(rng, 40, 1)
    with pytest.raises(rx.RiccatiError, match="NOT_CONVERGED: X is too large for this precision"):
        rx.dare(4 * data["a"], data["b"], 1, 1, **route)


def test_an_overflow_inside_the_last_resorts_costs_only_its_member(route):
    a = [[[1e308, 0, 0], [1, 0, 0], [1, 1, 0]], np.eye(3) / 2]
    solution = rx.dare(a, [1, -1, 0], 1, -1, throw=False, **route)
    assert solution.status[0] > rx.Status.MARGINAL
    assert solution.status[1] == rx.dare(a[1], [1, -1, 0], 1, -1, throw=False).status
    assert "Index 0" in solution.explain()


def test_a_gain_that_rounding_spoils_is_inaccurate(route):
    def solve(gamma):
        data = {"a": np.diag([1.0, 2]), "b": np.array([[-1.0, -1], [1, -1]]), "q": np.eye(2)}
        data["r"] = np.diag([-(gamma**2), 1])
        return data, rx.care(**data, **route, throw=False)

    low, high, spoiled = 7.0, 7.1, []
    for _ in range(44):
        data, solution = solve(middle := (low + high) / 2)
        low, high = (low, middle) if solution.x.trace() > 0 else (middle, high)
        if (
            solution.status <= rx.Status.INACCURATE
            and stability_margin("care", data, solution.gain) <= 0
        ):
            spoiled.append(solution)
    assert spoiled
    for solution in spoiled:
        assert solution.status == rx.Status.INACCURATE
        assert "the gain, once rounded, could not be shown to stabilize" in solution.explain()
