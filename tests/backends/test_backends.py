"""What must hold on every array library."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg
from support.backends import FIELDS
from support.cases import error_of
from support.exact import exact_solution
from support.families import FAILURES, member, plain, singular_r, with_failures, with_g

import riccatix as rx
from riccatix.compat import control, scipy, slicot


def full(rng, batch=(8,), **extras):
    return plain(rng, 4, 2, batch, e=True, s=True, **extras)


def gain_of(kind, x, a, b, q, r, e, s):
    if kind == "care":
        return np.linalg.solve(r, b.conj().mT @ x @ e + s.conj().mT)
    return np.linalg.solve(r + b.conj().mT @ x @ b, b.conj().mT @ x @ a + s.conj().mT)


@pytest.mark.parametrize("method", ["auto", "doubling", "qz"])
def test_every_field_of_a_solution(backend, kind, solve, method, rng):
    data = full(rng)
    solution = backend.call(solve, data, method=method)
    assert all(backend.owns(getattr(solution, name)) for name in FIELDS)
    x, gain, status, ok, residual, error, used_qz, poles = (
        backend.get(getattr(solution, name)) for name in FIELDS
    )
    assert (x == x.mT).all()
    assert (status == rx.Status.OK).all()
    assert ok.all()
    assert (used_qz == (method == "qz")).all()
    assert residual.max() < 1e-14
    assert 0 < error.min() <= error.max() < 1e-14
    np.testing.assert_allclose(gain, gain_of(kind, x, **data), atol=1e-11)
    for i in (0, 7):
        assert error_of(x[i], exact_solution(kind, **member(data, i))) < 3e-16
        wanted = linalg.eigvals(data["a"][i] - data["b"][i] @ gain[i], data["e"][i])
        assert abs(poles[i][:, None] - wanted).min(axis=0).max() < 1e-10


def test_the_example_of_the_sg02ad_specification(backend):
    data = {"a": [[0.0, 1], [0, 0]], "b": [[0.0], [1]], "q": np.eye(2), "r": [[1.0]]}
    x = backend.get(backend.call(rx.care, data).x)
    np.testing.assert_allclose(x, [[3**0.5, 1], [1, 3**0.5]], rtol=3e-16)


def test_single_precision(backend, kind, solve, rng):
    data = full(rng, dtype="float32")
    solution = backend.call(solve, data)
    x, gain, error = map(backend.get, (solution.x, solution.gain, solution.error))
    assert x.dtype == gain.dtype == error.dtype == "float32"
    assert backend.get(solution.poles).dtype == "complex64"
    assert error_of(x[0], exact_solution(kind, **member(data, 0))) < 2e-7


def test_complex_data(backend, rng):
    if backend.compile:
        pytest.skip("eager JAX compiles the same computation, which takes long")
    data = full(rng, dtype=complex)
    x = backend.get(backend.call(rx.dare, data).x)
    assert (x == x.conj().mT).all()
    assert error_of(x[0], exact_solution("dare", **member(data, 0))) < 3e-16


def test_the_anti_stabilizing_solution(backend, kind, solve, rng):
    data = full(rng)
    x = backend.get(backend.call(solve, data, stabilizing=False, method="qz").x)
    assert error_of(x[0], exact_solution(kind, **member(data, 0), stabilizing=False)) < 1e-15


def test_g_in_place_of_b_and_r(backend, solve, rng):
    data = plain(rng, 4, 2, (8,), e=True)
    solution, wanted = backend.call(solve, with_g(data)), solve(**data)
    assert solution.gain is None
    assert error_of(backend.get(solution.x), wanted.x) < 1e-11
    assert error_of(np.sort(abs(backend.get(solution.poles))), np.sort(abs(wanted.poles))) < 1e-9


@pytest.mark.parametrize("method", ["auto", "qz"])
def test_a_singular_r_in_discrete_time(backend, method, rng):
    data = singular_r(rng, "dare")
    x = backend.get(backend.call(rx.dare, data, method=method).x)
    assert error_of(x, exact_solution("dare", **data)) < 1e-15


def test_batch_axes_broadcast(backend, rng):
    data = plain(rng, 4, 2)
    a, r = plain(rng, 4, 2, (3, 1))["a"], np.array([0.1, 10])[:, None, None]
    x = backend.get(backend.call(rx.dare, {**data, "a": a, "r": r}).x)
    assert x.shape == (3, 2, 4, 4)
    for i, j in np.ndindex(3, 2):
        wanted = linalg.solve_discrete_are(a[i, 0], data["b"], data["q"], r[j] * np.eye(2))
        assert error_of(x[i, j], wanted) < 1e-11


def test_numpy_constants_beside_device_arrays(backend, rng):
    data = full(rng)
    solution = backend.call(partial(rx.care, **{k: data[k] for k in "bqres"}), {"a": data["a"]})
    assert backend.owns(solution.x)
    assert error_of(backend.get(solution.x), rx.care(**data).x) < 3e-16


def test_bad_members_cost_the_others_nothing(backend, kind, solve, rng):
    data = with_failures(rng, kind)
    solution = backend.call(solve, data, throw=False)
    x, status = backend.get(solution.x), backend.get(solution.status)
    assert [rx.Status(code).name for code in status] == ["OK", *FAILURES, "OK", "OK"]
    assert (np.isnan(x).all(axis=(1, 2)) == (status > rx.Status.MARGINAL)).all()
    assert (np.isnan(backend.get(solution.poles)).all(axis=1) == np.isnan(x[:, 0, 0])).all()
    assert backend.get(solution.used_qz)[[0, 1, 3, 6, 7]].tolist() == [False] * 5
    clean = backend.call(solve, member(data, [0, 0, 0, 0, 0, 0, 6, 7]))
    assert (x[[0, 6, 7]] == backend.get(clean.x)[[0, 6, 7]]).all()


def test_failures_raise_unless_the_arrays_are_traced(backend, rng):
    data = with_failures(rng, "care")
    if backend.compile:
        solution = backend.call(rx.care, data)
    else:
        with pytest.raises(rx.RiccatiError, match=r"(?s)4 of 8 .*unstable mode at 2 ") as caught:
            backend.call(rx.care, data)
        solution = caught.value.solution
    assert repr(solution).endswith("3 OK, 1 MARGINAL, 1 NO_SOLUTION, 1 SINGULAR, 2 NOT_FINITE)")


def test_without_refinement_the_result_is_still_checked(backend, kind, solve, rng):
    data = with_failures(rng, kind)
    solution = backend.call(solve, data, refine=False, scale=False, throw=False)
    status = backend.get(solution.status)
    assert [rx.Status(code).name for code in status] == ["OK", *FAILURES, "OK", "OK"]
    assert np.isnan(backend.get(solution.error)).all()
    assert error_of(backend.get(solution.x)[0], exact_solution(kind, **member(data, 0))) < 1e-10


@pytest.mark.parametrize(("batch", "n", "m"), [((0,), 3, 2), ((2,), 0, 2), ((2,), 3, 0)])
def test_empty_axes(backend, batch, n, m):
    data = {"a": np.zeros((*batch, n, n)) - np.eye(n), "b": np.ones((n, m)), "q": np.eye(n)}
    solution = backend.call(rx.care, data)
    assert backend.get(solution.gain).shape == (*batch, m, n)
    assert backend.get(solution.poles).shape == (*batch, n)
    assert backend.get(solution.ok).all()
    np.testing.assert_allclose(backend.get(solution.x), -data["a"] / 2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_residual(backend, kind, residual_of, dtype, rng):
    data, x = full(rng, dtype=dtype), full(rng, dtype=dtype)["q"]
    found = backend.call(residual_of, {"x": x, **data})
    a, b, q, _, e, s = data.values()
    k, right = gain_of(kind, x, **data), a if kind == "dare" else e
    first, quadratic = a.conj().mT @ x @ right, (right.conj().mT @ x @ b + s) @ k
    second = -e.conj().mT @ x @ e if kind == "dare" else first.conj().mT
    matrix = first + second - quadratic + q
    norms = np.linalg.norm([first, quadratic, second, q, matrix], axis=(-2, -1))
    assert backend.owns(found.matrix)
    np.testing.assert_allclose(backend.get(found.matrix), matrix, atol=1e-11)
    np.testing.assert_allclose(backend.get(found.closed_loop), a - b @ k, atol=1e-11)
    np.testing.assert_allclose(backend.get(found.relative), norms[4] / norms[:4].sum(axis=0))
    np.testing.assert_allclose(backend.get(found.norms), norms[: 2 + (kind == "dare")].T)


def test_the_drop_ins(backend, rng):
    data = full(rng)
    wanted = rx.dare(**data)

    def designs(a, b, q, r, e, s):
        _, _, gain = control.dare(a, b, q, r, s, e)
        by_schur = slicot.sg02ad(*"DBNUNGSR", 4, 2, 0, a, e, b, q, r, s).X
        x = scipy.solve_discrete_are(a, b, q, r, e, s)
        _, loop, _ = slicot.sg02cw(*"DAGMHUN", a=a, e=e, g=b, x=x, f=b, k=gain, q=q)
        return x, by_schur, gain, loop

    found = backend.call(designs, data)
    loop = data["a"] - data["b"] @ wanted.gain
    for mine, theirs in zip(found, (wanted.x, wanted.x, wanted.gain, loop), strict=True):
        assert backend.owns(mine)
        assert error_of(backend.get(mine), theirs) < 1e-14


def test_indexing_and_explaining(backend, rng):
    data = with_failures(rng, "care")
    data = {name: matrix.reshape(2, 4, *matrix.shape[1:]) for name, matrix in data.items()}
    data["r"] = np.eye(2)
    solution, wanted = backend.call(rx.care, data, throw=False), rx.care(**data, throw=False)
    mask, poles = solution.ok, np.sort(abs(wanted.poles))
    for index in (1, (1, 2), (..., slice(1, 4, 2)), (0, ...), mask):
        part = solution[index]
        index = backend.get(mask) if index is mask else index
        assert isinstance(part, rx.Solution)
        np.testing.assert_array_equal(backend.get(part.status), wanted.status[index])
        flat = np.arange(8).reshape(2, 4)[index]
        np.testing.assert_allclose(backend.get(part.gain), wanted.gain.reshape(8, 2, 4)[flat], 1e-9)
        np.testing.assert_allclose(
            np.sort(abs(backend.get(part.poles))), poles.reshape(8, 4)[flat], atol=1e-7
        )
    assert solution.explain() == wanted.explain()
    assert "NO_SOLUTION: the unstable mode at 2 " in solution[0, 2].explain()
    assert solution[0, 0].explain() == "The equation is OK."
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            solution[index]
