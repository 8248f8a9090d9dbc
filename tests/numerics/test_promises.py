"""Seeded searches for a status that breaks its promise, on every route.

RICCATIX_TEST_DRAWS multiplies the number of equations, for a longer search.
"""

import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import cases, families
from support.cases import error_of
from support.exact import stability_margin
from support.families import plain
from support.promises import broken_promise, design_or_none, pole_error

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


def overlapping_inputs(rng, kind):
    return [families.overlapping_inputs(rng, kind, dtype) for dtype in ("float64", "float32")]


def clustered_poles(rng, kind):
    return [families.clustered_poles(rng, kind, units) for units in (0, 4)]


def descriptor_in_mixed_units(rng, kind):
    return [families.descriptor_in_mixed_units(rng, kind)]


SEARCHES = {
    overlapping_inputs: 4,
    clustered_poles: 4,
    descriptor_in_mixed_units: 4,
    near_the_optimal_gamma: 1,
    unstable_with_one_input: 4,
    small_integers: 4,
    near_overflow_and_underflow: 4,
}


@pytest.mark.timeout(240 * DRAWS)
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        (f, kind)
        for f in SEARCHES
        for kind in ("care", "dare")
        if (f, kind) != (overlapping_inputs, "care")
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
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
            why = broken_promise(kind, data, solution, exact, family is small_integers, bits)
            must_solve = (
                exact and method != "doubling" and family is not near_overflow_and_underflow
            )
            if must_solve and solution.status == rx.Status.NOT_CONVERGED:
                why = "NOT_CONVERGED, but the solution is within reach"
            if why:
                broken.append(
                    f"{why}, by {method} with kernel {kernel}: "
                    f"{ {k: m.tolist() for k, m in data.items()} }"
                )
        monkeypatch.delenv("RICCATIX_KERNEL")
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("status", "x", "why"),
    [
        ("NO_SOLUTION", np.nan, "there is a stabilizing solution"),
        ("SINGULAR", np.nan, "there is a stabilizing solution"),
        ("MARGINAL", 8, "there is a stabilizing solution"),
        ("OK", 8.001, "with an error of"),
    ],
)
def test_the_judge_finds_a_wrong_verdict(status, x, why):
    data = {"a": [[3]], "b": [[1]], "q": [[16]], "r": [[1]]}
    forged = replace(rx.care(**data), status=rx.Status[status], x=np.full((1, 1), float(x)))
    assert why in broken_promise("care", data, forged, design_or_none("care", data))


def test_the_judge_does_not_take_any_zero_for_marginal():
    data = {"a": [[1]], "b": [[1]], "q": [[-1]], "r": [[1]]}
    solution = rx.care(**data, throw=False)
    assert broken_promise("care", data, solution, None) is None
    assert broken_promise("care", data, replace(solution, x=0 * solution.x), None)


@pytest.mark.parametrize(
    ("kind", "data"), [("dare", (0.02, 4e291, 2, 1)), ("care", (0.5, 1e-304, 1e-150, 1))]
)
def test_overflow_and_underflow_are_no_evidence(solve, data, route):
    assert solve(*data, **route, throw=False).status == rx.Status.NOT_CONVERGED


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


@pytest.mark.parametrize("weight", [-200.97298814956733, -200.97294848627266])
def test_poles_of_a_loop_that_is_huge_beside_them(weight, route):
    data = {
        "a": [
            [0.012868765300335165, -0.13540826518628374],
            [-0.12782188795181787, 0.6255786367947401],
        ],
        "b": [[-0.6467031968112554, -1.0663275099603948], [-2.275374428675438, 0.5180605933766473]],
        "q": [[1.9045470693493873, -1.1242000688882694], [-1.1242000688882694, 0.8017620107696066]],
        "r": np.diag([weight, 1]),
    }
    solution = rx.care(**data, **route, throw=False)
    assert broken_promise("care", data, solution, design_or_none("care", data)) is None


def test_a_subspace_that_is_no_graph_gives_no_x(route):
    data = {"a": [[0, 2], [-1, 0]], "b": [[-1, 1], [0, 0]], "q": 0, "r": np.diag([1, -1])}
    assert rx.dare(**data, **route, throw=False).status > rx.Status.MARGINAL


def test_two_close_eigenvalues_on_the_axis_are_not_taken_for_stable_ones(route):
    a = [
        [0.13820303274709625, -0.47417318982940504, -0.07968817435530931],
        [0.9293833611423868, -0.22318309015997895, -0.3378805043916158],
        [0.13770052980194544, -0.46686943437500367, -0.3428650335024464],
    ]
    b = [
        [0.021670881969205393, 0.031114925412681488],
        [-1.5847788803977843, -0.10005911984016011],
        [0.17045909000357165, 0.32311731596367066],
    ]
    q = [
        [0.5146286981330092, 0.16779926238153317, -0.17085634751401987],
        [0.16779926238153317, 0.8729362281819832, 0.4165037312794424],
        [-0.17085634751401987, 0.4165037312794424, 0.9680977541645279],
    ]
    data = {"a": a, "b": b, "q": q, "r": np.diag([-90.189553502223, 1])}
    assert design_or_none("care", data) is None
    assert rx.care(**data, **route, throw=False).status >= rx.Status.MARGINAL


def test_bad_units_do_not_look_marginal_without_scaling(route, rng):
    for _ in range(12):
        data = families.mixed_units(rng, "care")
        solution = rx.care(**data, **route, scale=False)
        assert broken_promise("care", data, solution, design_or_none("care", data)) is None


def test_a_slow_pole_in_single_precision_is_not_marginal(route):
    # The pole is at -1e-9, and the stored data put it there to all their digits.
    a, q = np.diag([-1, 0]).astype("float32"), np.diag([1, 1e-18]).astype("float32")
    solution = rx.care(a, np.eye(2, dtype="float32"), q, **route)
    assert solution.x[1, 1] == pytest.approx(1e-9, rel=1e-5)


def test_a_cheap_input_in_single_precision_is_not_marginal(route):
    # The poles are at -437 and -7e8.
    data = {"a": [[0.44527948, -1.5021656], [-0.8443682, -0.15039663]]}
    data["b"] = [[-2.7284236, 1.080712], [-0.64185667, 0.16184002]]
    data["q"] = [[1.2693048, -0.06625662], [-0.06625662, 0.003458539]]
    data["r"] = [[2.2879414e-17, -3.172702e-18], [-3.172702e-18, 1.07216165e-17]]
    data = {name: np.float32(matrix) for name, matrix in data.items()}
    assert error_of(rx.care(**data, **route).x, design_or_none("care", data)[0]) < 2e-7


def test_a_huge_gain_on_one_state_costs_no_digits(route, kind, solve, rng):
    for _ in range(6):
        data = plain(rng, 4, 2)
        data["a"][0], data["b"][0] = [0.5 + (kind == "dare"), 0, 0, 0], 2e-11 * data["b"][0]
        solution = solve(**data, **route)
        assert error_of(solution.x, design_or_none(kind, data)[0]) < 1e-14
