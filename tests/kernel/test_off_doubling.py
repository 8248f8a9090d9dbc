"""What doubling does not settle: on a CPU the kernel does it, without the host's array code."""

import numpy as np
import pytest
from scipy import linalg
from support.cases import error_of
from support.exact import exact_lyapunov, exact_solution
from support.families import member, plain
from support.tasks import Derivatives

import riccatix as rx
from riccatix._qz import last_resorts
from riccatix._routes import array_code
from riccatix.compat import scipy

EPS = np.finfo(float).eps


@pytest.fixture
def no_host(monkeypatch):
    monkeypatch.delattr(array_code, "fill")
    monkeypatch.delattr(array_code, "rescue")


def laplacians(rng, batch, n):
    weights = rng.random((*batch, n, n))
    weights += weights.mT
    return weights.sum(axis=-1, keepdims=True) * np.eye(n) - weights


@pytest.mark.usefixtures("no_host")
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("method", ["auto", "qz"])
@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_unstable_batches(lyap, discrete, n, method, dtype, rng):
    data = plain(rng, n, 1, (40,), e=n > 2, dtype=dtype)
    data = {name: m for name, m in data.items() if name in "qe"} | {"a": 3 * data["a"]}
    solution = lyap(**data, method=method)
    assert solution.used_qz.sum() >= (40 if method == "qz" else 10)
    for i in range(0, 40, 5):
        exact = exact_lyapunov(discrete, **member(data, i))
        assert error_of(solution.x[i], exact) <= 2 * np.finfo(dtype).eps
        np.testing.assert_array_equal(lyap(**member(data, i), method=method).x, solution.x[i])


@pytest.mark.usefixtures("no_host")
@pytest.mark.parametrize("n", [23, 70])
def test_a_large_unstable_equation_with_a_known_solution(lyap, discrete, n, rng):
    a, x = rng.integers(-8, 9, (2, n, n)) / 16
    x += x.T
    q = x - a @ x @ a.T if discrete else -a @ x - x @ a.T
    assert error_of(lyap(a, q).x, x) <= EPS


@pytest.mark.usefixtures("no_host")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_derivatives_of_unstable_equations(kind, discrete, lyap, dtype, rng):
    a, _, q, _ = plain(rng, 4, 1, (50,), dtype=dtype).values()
    data, one = {"a": 3 * a.mT, "q": q}, np.eye(4, dtype=dtype)
    solution = lyap(3 * a, q)
    derivatives = Derivatives(kind, data, solution)
    in_q, (along_q,) = derivatives.reverse(one)["q"], derivatives.forward({"q": q})
    for i in range(0, 50, 10):
        assert error_of(in_q[i], exact_lyapunov(discrete, data["a"][i], one)) < 1e-6
        assert error_of(along_q[i], solution.x[i]) < 1e-6


@pytest.mark.usefixtures("no_host")
@pytest.mark.parametrize("case", ["triangular", "laplacian", "rotation", "mirrored"])
def test_singular_equations_are_decided_from_the_factors(lyap, discrete, case, rng):
    turn = [[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]
    blocks = {
        "triangular": np.diag([discrete, -0.5]),
        "rotation": turn if discrete else [[0, 2], [-2, 0]],
        "mirrored": np.diag([2, 0.5 if discrete else -2]),
    }
    if case == "laplacian":
        a = discrete * np.eye(30) - laplacians(rng, (20,), 30) / 64
    else:
        a = linalg.block_diag(blocks[case], -0.2, -0.1) + np.triu(plain(rng, batch=(20,))["a"], 2)
    assert (lyap(a, 1, throw=False).status == rx.Status.SINGULAR).all()


def test_the_real_form_of_a_complex_equation_is_no_evidence():
    a = np.diag([1 + 1j, -1 - 1j])
    np.testing.assert_allclose(rx.lyap(a, np.ones((2, 2))).x, [[-0.5, 0.5j], [-0.5j, 0.5]])


@pytest.mark.usefixtures("no_host")
@pytest.mark.parametrize("size", [0.2, 3], ids=["stable", "unstable"])
@pytest.mark.parametrize("form", ["any", "skew", "complex"])
def test_an_asymmetric_q_is_one_equation(discrete, size, form, rng):
    a = size * plain(rng, 5, 1)["a"] - 0.5 * np.eye(5)
    q = plain(rng, 5, 1, dtype=complex if form == "complex" else float)["a"]
    q = q - q.T if form == "skew" else q
    solve = scipy.solve_discrete_lyapunov if discrete else scipy.solve_continuous_lyapunov
    assert error_of(solve(a, q), exact_lyapunov(discrete, a, q if discrete else -q)) <= EPS


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_qz_hands_its_x_to_the_kernel(kind, solve, dtype, monkeypatch, rng):
    monkeypatch.delattr(last_resorts, "verify_basis")
    data = plain(rng, 4, 2, e=True, s=True, dtype=dtype)
    solution = solve(**data, method="qz")
    assert solution.used_qz
    assert error_of(solution.x, exact_solution(kind, **data)) <= np.finfo(dtype).eps


@pytest.mark.usefixtures("no_host")
@pytest.mark.parametrize("coupling", [0, 1])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_consensus_has_a_free_mode_along_no_axis(solve, discrete, coupling, dtype, rng):
    graphs = laplacians(rng, (30,), 8) / 16
    a = discrete * np.eye(8) - coupling * graphs
    found = solve(*(m.astype(dtype) for m in (a, np.eye(8), graphs)), throw=False)
    # In single precision, rounding can give the mode a weight that counts.
    is_free = found.status == rx.Status.MARGINAL
    assert (is_free | (found.ok & (dtype == "float32"))).all()
    for i in np.flatnonzero(is_free):
        levels, vectors = np.linalg.eigh(graphs[i])
        scalars = (discrete - coupling * levels[1:, None, None], 1, levels[1:, None, None])
        wanted = vectors[:, 1:] * solve(*scalars).x.ravel() @ vectors[:, 1:].T
        assert error_of(found.x[i], wanted) < 100 * np.finfo(dtype).eps


def test_a_free_mode_that_is_unstable_is_moved(rng):
    basis = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    a, q = (basis * levels @ basis.T for levels in ([0, 2, -1], [0, 0, 3]))
    found = rx.care(a, np.eye(3), (q + q.T) / 2, throw=False)
    assert error_of(found.x, basis * [0, 4, 1] @ basis.T) < 1e-6
