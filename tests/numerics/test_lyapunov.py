"""Lyapunov equations, against the Kronecker form in high precision."""

import numpy as np
import pytest
from scipy import linalg, signal
from support import cases
from support.cases import error_of
from support.exact import exact_lyapunov
from support.families import member, plain
from support.lyapunov_families import (
    FAMILIES,
    TURN,
    badly_scaled,
    descriptor,
    far_from_normal,
    nearly_on_the_boundary,
    stable,
)
from support.promises import pole_error

import riccatix as rx
from riccatix.compat import control, scipy

EPS = np.finfo(float).eps


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_the_last_digit(family, discrete, lyap, route, rng):
    for _ in range(3):
        data = family(rng, discrete)
        data["q"] = (data["q"] + data["q"].conj().T) / 2
        solution = lyap(**data, **route)
        error = error_of(solution.x, exact_lyapunov(discrete, **data))
        assert error <= min(1e-14, 100 * max(solution.error, EPS))


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_every_field_on_every_backend(backend, dtype, rng):
    if backend.compile and dtype != "float64":
        pytest.skip("eager JAX compiles the same computation")
    data = stable(rng, True, 4, (3,), e=True, dtype=dtype)
    data["a"][1] *= 9
    solution, eps = backend.call(rx.dlyap, data), np.finfo(dtype).eps
    x, poles = backend.get(solution.x), backend.get(solution.poles)
    assert solution.gain is None
    assert x.dtype == dtype
    assert (x == x.conj().mT).all()
    assert backend.get(solution.used_qz).tolist() == [False, True, False]
    for i in range(3):
        assert error_of(x[i], exact_lyapunov(True, **member(data, i))) <= 2 * eps
        assert pole_error(poles[i], linalg.eigvals(data["a"][i], data["e"][i])) < 100 * eps


@pytest.mark.parametrize("gap", [1e-9, 1e-11, 1e-13])
def test_a_slow_mode_beside_a_fast_one(gap, route):
    a = np.array([[-1, 1 - gap], [1 - gap, -1]])
    assert error_of(rx.lyap(a, 1, **route).x, exact_lyapunov(False, a, np.eye(2))) <= 4 * EPS


def test_the_reference_cases(route):
    for case in cases.load("lyapunov"):
        solution = getattr(rx, case.kind)(**case.data, **route)
        error = error_of(solution.x, case.x)
        assert error <= min(1e-14, 100 * max(solution.error, EPS)), case.name


@pytest.mark.parametrize("slow", [-1e-16, -1e-25, -1e-60, 1e-16])
def test_rates_that_are_decades_apart_are_not_singular(slow, route):
    solution = rx.lyap(np.diag([-1, slow]), 1, **route)
    np.testing.assert_allclose(solution.x, np.diag([0.5, -0.5 / slow]), rtol=4 * EPS)


def test_the_decay_chain_of_uranium_238(route):
    minute, day, year = 60, 86400, 3.15576e7
    half_lives = [4.468e9 * year, 24.1 * day, 1.16 * minute, 2.455e5 * year, 7.54e4 * year]
    half_lives += [1600 * year, 3.8235 * day, 3.098 * minute, 26.8 * minute, 19.9 * minute]
    half_lives += [164.3e-6, 22.2 * year, 5.012 * day, 138.376 * day]
    rates = np.log(2) / np.array(half_lives)
    a = np.diag(rates[:-1], -1) - np.diag(rates)
    for a_, q in ((a, np.diag(np.eye(14)[0])), (a, np.eye(14)), (a.T, np.eye(14))):
        solution = rx.lyap(a_, q, **route)
        assert error_of(solution.x, exact_lyapunov(False, a_, q)) <= 1e-14


@pytest.mark.parametrize("side", ["left", "right"])
def test_mixed_units_behind_a_mass_matrix(discrete, lyap, side, route, rng):
    for _ in range(4):
        data, e = badly_scaled(rng, discrete, 4.5), descriptor(rng, discrete)["e"]
        data = {"a": e @ data["a"] if side == "left" else data["a"] @ e, "q": np.eye(5), "e": e}
        solution = lyap(**data, **route)
        assert error_of(solution.x, exact_lyapunov(discrete, **data)) <= 1e-14


def test_a_singular_pair_is_found_beside_slower_modes(route):
    a = linalg.block_diag([[0, 0.3], [0.7, 0]], -1e-20, -3e-20)
    with pytest.raises(rx.RiccatiError, match=r"SINGULAR: .* -?0\.4583 are mirror images"):
        rx.lyap(a, 0, **route)


@pytest.mark.parametrize("method", ["auto", "qz"])
def test_a_laplacian_is_singular_however_it_was_rounded(method, rng):
    weights = rng.random((40, 5, 5))
    weights += weights.mT
    a = weights - weights.sum(axis=-1, keepdims=True) * np.eye(5)
    assert (rx.lyap(a, 1, method=method, throw=False).status == rx.Status.SINGULAR).all()


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_an_ill_conditioned_realization_is_named(route):
    a, b, *_ = signal.tf2ss(*signal.butter(10, 0.01))
    with pytest.raises(
        rx.RiccatiError, match=r"ill-conditioned\. Use a balanced or a modal"
    ) as caught:
        rx.dlyap(a, b @ b.T, **route)
    assert "lies on" not in str(caught.value)


def test_scalars_with_known_answers(route):
    assert rx.dlyap(2, 3, **route).x == -1
    assert rx.dlyap(0.5 + 1j, 1, **route).x == -4
    assert rx.lyap(2, 3, e=3, **route).x == -0.25
    assert rx.lyap(np.diag([-1, 2]), 0, **route).x.tolist() == [[0, 0], [0, 0]]


SINGULAR = [
    (False, [[0, 1], [0, -1]], "eigenvalue 0 lies on the imaginary axis"),
    (False, [[-1, 1, 0], [1, -2, 1], [0, 1, -1]], "eigenvalue 0 lies on the imaginary axis"),
    (False, [[0, 2], [-2, 0]], r"eigenvalue 0[+-]2j lies on"),
    (False, [[0, 1], [9, 0]], "eigenvalues -?3 and -?3 are mirror images"),
    (True, [[1]], "eigenvalue 1 lies on the unit circle"),
    (True, TURN, r"eigenvalue 0.9553[+-]0.2955j lies on the unit circle"),
    (True, [[2.5, -1], [1, 0]], r"eigenvalues (2|0\.5) and (2|0\.5) are mirror images"),
    (True, [[3, -3, 1], [1, 0, 0], [0, 1, 0]], "the unit circle"),
]


@pytest.mark.parametrize(("discrete", "a", "cause"), SINGULAR)
@pytest.mark.parametrize("q", [0, 1])
def test_a_solution_that_is_not_unique_is_singular(lyap, a, cause, q, route):
    with pytest.raises(rx.RiccatiError, match=f"SINGULAR: .*{cause}"):
        lyap(a, q, **route)


def test_bad_members_cost_the_others_nothing(discrete, lyap, route, rng):
    data = stable(rng, discrete, 3, (5,), e=True)
    wanted = lyap(**data, **route).x
    data["q"][1, 0, 0], data["e"][2], data["a"][3] = np.nan, 0, discrete * data["e"][3]
    found = lyap(**data, **route, throw=False)
    assert [rx.Status(code).name for code in found.status] == [
        "OK",
        "NOT_FINITE",
        *["SINGULAR"] * 2,
        "OK",
    ]
    np.testing.assert_array_equal(found.x[[0, 4]], wanted[[0, 4]])
    assert "E is singular" in found.explain()


@pytest.mark.parametrize("size", [0.2, 2], ids=["stable", "unstable"])
def test_bad_units_do_not_look_singular_without_scaling(discrete, lyap, size, route, rng):
    for _ in range(6):
        a, units = size * rng.standard_normal((4, 4)) - 0.5 * np.eye(4), 2.0 ** np.r_[-40:41:26]
        data = {"a": a * units[:, None] / units, "q": np.diag(units**2)}
        solution = lyap(**data, **route, scale=False)
        assert error_of(solution.x, exact_lyapunov(discrete, **data)) < 1e-14


def test_doubling_needs_a_stable_a(lyap):
    with pytest.raises(rx.RiccatiError, match="doubling needs a stable A, but 2 is an eigenvalue"):
        lyap(2, 1, method="doubling")


@pytest.mark.parametrize(
    "family", [far_from_normal, nearly_on_the_boundary], ids=lambda f: f.__name__
)
def test_a_stable_a_stays_on_the_kernel(family, discrete, lyap, rng):
    assert not lyap(**family(rng, discrete)).used_qz


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("q_dtype", [float, complex])
def test_scipy_s_drop_ins_take_any_q(discrete, dtype, q_dtype, rng):
    a, q = plain(rng, 4, 1, (2,), dtype=dtype)["a"], plain(rng, 4, 1, dtype=q_dtype)["a"]
    name = f"solve_{'discrete' if discrete else 'continuous'}_lyapunov"
    found, theirs = getattr(scipy, name)(a, q)[1], getattr(linalg, name)(a[1] + 0 * q, q)
    assert found.dtype == theirs.dtype
    assert error_of(found, theirs) < 1e-10
    assert error_of(found, exact_lyapunov(discrete, a[1], q if discrete else -q)) < 1e-15


def test_python_control_s_drop_ins(discrete, rng):
    theirs, name = pytest.importorskip("control"), "dlyap" if discrete else "lyap"
    a, q, e = descriptor(rng, discrete).values()
    assert error_of(getattr(control, name)(a, q, E=e), getattr(theirs, name)(a, q, E=e)) < 1e-12
    with pytest.raises(theirs.exception.ControlArgument, match=r"scipy\.linalg\.solve_sylvester"):
        getattr(control, name)(a, q, q)
    with pytest.raises(theirs.exception.ControlArgument, match="Q must be a symmetric matrix"):
        getattr(control, name)(a, a)
