"""The last digit, on the reference cases and on hard families of our own, by every route."""

import numpy as np
import pytest
from support import cases, families
from support.cases import error_of
from support.exact import exact_solution
from support.families import member, plain

import riccatix as rx

EPS = np.finfo(float).eps


def assert_honest(solution, error, eps=EPS):
    assert error <= 100 * max(solution.error, eps)


@pytest.mark.parametrize("collection", ["benchmarks", "stress", "reports"])
def test_reference_cases(collection, route):
    for case in cases.load(collection):
        solution = getattr(rx, case.kind)(**case.data, **route, throw=False)
        status = rx.Status(solution.status).name
        if case.expect == "no-solution":
            assert status in ("NO_SOLUTION", "SINGULAR"), case.name
            continue
        wanted, bound = ("OK", 1e-14) if case.expect == "solution" else ("MARGINAL", 1e-6)
        assert status == wanted, case.name
        error = error_of(solution.x, case.x)
        assert error <= bound, case.name
        assert_honest(solution, error)


@pytest.mark.parametrize("family", families.SOLVABLE, ids=lambda family: family.__name__)
def test_hard_families(family, kind, solve, monkeypatch, rng):
    for _ in range(3):
        data = family(rng, kind)
        exact = exact_solution(kind, **data)
        for kernel, method in (("1", "auto"), ("0", "auto"), ("1", "qz")):
            monkeypatch.setenv("RICCATIX_KERNEL", kernel)
            solution = solve(**data, method=method)
            error = error_of(solution.x, exact)
            assert error <= 1e-14
            assert_honest(solution, error)


@pytest.mark.parametrize("family", families.SOLVABLE, ids=lambda family: family.__name__)
@pytest.mark.parametrize("kernel", "01")
def test_single_precision_is_never_wrong_in_silence(family, kind, solve, kernel, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    data = {name: np.asarray(m) for name, m in family(rng, kind).items()}
    data = {name: m.astype("F" if m.dtype == complex else "f") for name, m in data.items()}
    solution = solve(**data, throw=False)
    if solution.ok:
        error = error_of(solution.x, exact_solution(kind, **data))
        assert error <= 1e-5
        assert_honest(solution, error, np.finfo("f").eps)
    else:
        assert family.__name__ in ("ill_conditioned_e", "slow", "hidden_weak_mode", "singular_r")


def test_an_e_that_blurs_the_correction(kind, solve, route, rng):
    draws = (families.ill_conditioned_e(rng, kind, digits=(6, 7.5)) for _ in range(200))
    for data in (draw for draw in draws if len(draw["a"]) <= 3):
        solution = solve(**data, **route)
        error = error_of(solution.x, exact_solution(kind, **data))
        assert error <= min(1e-14, 10 * max(solution.error, EPS))


@pytest.mark.parametrize("kernel", "01")
def test_a_step_that_is_small_by_chance_ends_nothing(kind, solve, kernel, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    # Odd multiples of the weights give multiples of X, each with rounding errors of its own.
    factors, understated = np.arange(1.0, 200, 2)[:, None, None], []
    for _ in range(20):
        a, b, q, r = families.hidden_weak_mode(rng, kind, digits=(3.5, 4.5)).values()
        q, r = q.astype("f"), r.astype("f")
        found = solve(a, b, factors * q, factors * r, method="doubling", throw=False)
        exact = exact_solution(kind, a, b, q, r)
        errors = np.array([error_of(x, exact) for x in found.x / factors])
        understated.append(errors > 20 * np.maximum(found.error, EPS))
    assert np.mean(understated) < 0.003


@pytest.mark.parametrize("e", [False, True])
def test_a_large_loop_that_is_far_from_normal(e, rng):
    data = plain(rng, 24, 3, (2,), e=e, s=e)
    solution = rx.care(**data, method="doubling")
    for i in range(2):
        assert error_of(solution.x[i], exact_solution("care", **member(data, i))) <= 2 * EPS
    assert (solution.poles.real < 0).all()


def test_unstabilizable_plants_are_refused(kind, solve, route, rng):
    for _ in range(10):
        solution = solve(**families.unstabilizable(rng, kind), **route, throw=False)
        assert solution.status == rx.Status.NO_SOLUTION


@pytest.mark.parametrize(("n", "mixed"), [(None, False), (None, True), (24, False)])
def test_unweighted_integrators_are_marginal(kind, solve, route, n, mixed, rng):
    for _ in range(2):
        data, core, seen = families.free_integrators(rng, kind, n, mixed=mixed)
        with pytest.warns(rx.RiccatiWarning, match="Q does not see the mode at [01] "):
            solution = solve(**data, **route)
        assert solution.status == rx.Status.MARGINAL
        error = error_of(solution.x, seen.T @ solve(**core).x @ seen)
        assert error <= 1e-6
        assert_honest(solution, error)


def test_a_marginal_x_that_only_extended_precision_reaches():
    data = families.free_integrators(np.random.default_rng(11), "care", 24)[0]
    solution = rx.care(**data, method="doubling", throw=False)
    assert (solution.status, solution.error < 1e-12) == (rx.Status.MARGINAL, True)


@pytest.mark.parametrize("method", ["auto", "qz"])
def test_the_anti_stabilizing_solution(kind, solve, method, rng):
    for family in (families.mixed_units, families.complex_descriptor, families.scaled_rows_of_e):
        data = family(rng, kind)
        solution = solve(**data, stabilizing=False, method=method)
        assert error_of(solution.x, exact_solution(kind, **data, stabilizing=False)) <= 1e-14
        assert (solution.poles.real > 0 if kind == "care" else abs(solution.poles) > 1).all()


def test_an_anti_stabilizing_solution_that_does_not_exist_is_refused(solve, route):
    a, b = np.diag([-0.5, 2.0]), [0, 1]
    assert solve(a, b, 1, **route).ok
    with pytest.raises(rx.RiccatiError, match=r"the stable mode at -0\.5 cannot be reached"):
        solve(a, b, 1, stabilizing=False, **route)


def test_the_reference_case_without_an_anti_stabilizing_solution(route):
    (case,) = (case for case in cases.load("reports") if case.name == "slicot-44-anti-stabilizing")
    solution = getattr(rx, case.kind)(**case.data, **route, stabilizing=False, throw=False)
    assert solution.status == rx.Status.NO_SOLUTION


def test_lyapunov_and_stein_equations(kind, solve, route, rng):
    data = plain(rng, 5, 1, e=True)
    data["a"] = data["e"] @ (0.2 * data["a"] - 0.5 * np.eye(5))
    solution = solve(data["a"], q=data["q"], e=data["e"], **route)
    assert error_of(solution.x, exact_solution(kind, **{**data, "b": 0 * data["b"]})) < 3e-16
    assert solution.gain is None
    assert solve(2 * np.eye(2), q=1, throw=False, **route).status == rx.Status.NO_SOLUTION


def test_units_of_states_and_weights_do_not_matter(solve, route, rng):
    data = plain(rng, 5, 2, (20,), e=True, s=True)
    states, inputs = 2.0 ** rng.integers(-40, 40, 5), 2.0 ** rng.integers(-30, 30, 2)
    rows, factor = 2.0 ** rng.integers(-40, 40, 5), 2.0**-101
    moved = families.in_units(data, states, inputs, rows)
    moved = {name: m * (factor if name in "qrs" else 1) for name, m in moved.items()}
    found, wanted = solve(**moved, **route), solve(**data)
    assert error_of(found.x * np.outer(rows, rows) / factor, wanted.x) < 1e-14
    assert error_of(found.gain * np.outer(inputs, 1 / states), wanted.gain) < 1e-14


@pytest.mark.parametrize("n", [3, 4, 12, 25])
def test_a_batch_equals_its_members_solved_alone(solve, route, n, rng):
    data = plain(rng, n, 2 + n // 5, (19,), e=True)
    data["q"][5, 0], data["q"][5, :, 0] = 0, 0
    together = solve(**data, **route)
    for i in (0, 5, 10):
        alone = solve(**member(data, i), **route)
        np.testing.assert_array_equal(together.x[i], alone.x)
        np.testing.assert_array_equal(together.gain[i], alone.gain)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_kernel_agrees_with_the_array_code(solve, dtype, monkeypatch, rng):
    for n in (*range(1, 14), 16, 19, 21, 32, 33, 50, 97):
        m = rng.integers(1 + n // 3, n + 3)
        data = plain(rng, n, m, (9 if n < 40 else 1,), e=n % 2, s=n % 3 == 0, dtype=dtype)
        data = families.with_g(data) if n % 5 == 0 else data
        monkeypatch.setenv("RICCATIX_KERNEL", "1")
        mine = solve(**data, method="doubling")
        monkeypatch.setenv("RICCATIX_KERNEL", "0")
        theirs, eps = solve(**data, method="doubling"), np.finfo(dtype).eps
        assert error_of(mine.x, theirs.x) <= 2 * eps, n
        assert mine.gain is None or error_of(mine.gain, theirs.gain) <= 100 * eps, n
        assert mine.residual.max() <= 10 * theirs.residual.max() + 10 * eps, n
