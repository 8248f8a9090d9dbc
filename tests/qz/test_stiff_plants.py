"""Plants that are stiff, modal or banded, and have few inputs and outputs."""

import numpy as np
import pytest
from scipy import linalg
from support.cases import error_of
from support.exact import exact_solution
from support.families import plain

import riccatix as rx
from riccatix._qz import bartels_stewart

EPS = np.finfo(float).eps


def tridiagonal(n, below, on, above):
    return below * np.eye(n, k=-1) + on * np.eye(n) + above * np.eye(n, k=1)


def beam(n, damping):
    """A and B, with the frequencies 1, 4, 9 and so on."""
    speeds = np.arange(1, n // 2 + 1) ** 2.0
    a = linalg.block_diag(*([[0, 1], [-w * w, -2 * damping * w]] for w in speeds))
    return a, np.kron(np.sin(np.sqrt(speeds)), [0, 1])[:, None]


@pytest.mark.parametrize("n", [30, 45, 210])
@pytest.mark.parametrize("weight", ["one output", "all states", "indefinite"])
def test_a_heat_rod_agrees_with_the_array_code(n, weight, monkeypatch):
    one = np.eye(n)
    a, b = (n + 1) ** 2 * tridiagonal(n, 1, -2, 1), (n + 1) * one[:, [0, -1]]
    q = {
        "one output": np.diag(one[n // 2]),
        "all states": one,
        "indefinite": np.diag(one[3] - one[7]),
    }
    found = rx.care(a, b, q[weight], method="doubling")
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    assert error_of(found.x, rx.care(a, b, q[weight]).x) <= 4 * EPS


@pytest.mark.parametrize("n", [20, 44, 160])
def test_a_beam_that_needs_thirty_doublings(n):
    # With this Q, X is the matrix of the beam's energy. The powers of two round nothing.
    a, b = beam(n, 2.0**-24)
    b, energy = (
        np.round(16 * b) / 16,
        np.diag(np.where(np.arange(n) % 2, 1, -a.diagonal(-1)[::2].repeat(2))),
    )
    found = rx.care(a, b, b @ b.T - 2 * np.diag(a.diagonal()), method="doubling")
    assert error_of(found.x, energy) <= 4 * EPS


def test_a_large_equation_with_a_hidden_free_mode_is_marginal(rng):
    weights = rng.random((48, 48))
    laplacian = np.diag((weights + weights.T).sum(axis=0)) - weights - weights.T
    found = rx.care(-laplacian, np.eye(48), laplacian, throw=False)
    levels, vectors = np.linalg.eigh(laplacian)
    assert found.status == rx.Status.MARGINAL
    wanted = vectors * (np.sqrt(levels**2 + abs(levels)) - levels) @ vectors.T
    assert error_of(found.x, wanted) < 1e-7


@pytest.mark.parametrize("n", [8, 20, 60])
@pytest.mark.parametrize("stable", [False, True])
def test_the_gramian_of_a_beam_has_its_closed_form(n, stable):
    a, _ = beam(n, 1e-7)
    found = rx.lyap(a, np.diag(np.arange(n) % 2), stable=stable)
    stiffness, friction = -a.diagonal(-1)[::2], -a.diagonal()[1::2]
    wanted = np.stack([1 / (2 * friction * stiffness), 1 / (2 * friction)], axis=1).ravel()
    assert not found.used_qz
    assert error_of(found.x, np.diag(wanted)) <= 4 * EPS


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("damping", [-1e-7, 0])
def test_the_schur_method_does_not_pass_an_unstable_beam(damping, mixed, rng):
    a, _ = beam(20, 1e-3)
    a[5, 5] = -damping
    shear = np.eye(20) + mixed * np.eye(20, k=2)
    a = np.stack([shear @ a @ np.round(np.linalg.inv(shear)), -np.eye(20) + 0.01])
    found = rx.lyap(a, 1, stable=True, throw=False)
    assert found.status.tolist() == [rx.Status.NO_SOLUTION, rx.Status.OK]


@pytest.mark.parametrize("n", [9, 14, 21, 28, 40])
def test_a_result_has_the_same_bits_alone_and_in_a_batch(solve, lyap, n, rng):
    data = plain(rng, n, n // 3, (32,))
    data["q"][::2] = (data["b"] @ data["b"].mT)[::2]
    a = data["a"] / 2 - (lyap is rx.lyap) * np.eye(n)
    a[1::3] *= np.eye(n)
    designs, gramians = solve(**data, workers=1), lyap(a, data["q"], workers=1)
    for i in range(4):
        np.testing.assert_array_equal(designs.x[i], solve(**{k: m[i] for k, m in data.items()}).x)
        np.testing.assert_array_equal(gramians.x[i], lyap(a[i], data["q"][i]).x)


@pytest.mark.filterwarnings("ignore::riccatix.RiccatiWarning")
def test_so_does_one_that_needs_extended_precision(rng):
    a, b = rng.standard_normal((8, 14, 14)) / 3 + np.eye(14), rng.standard_normal((14, 1))
    together = rx.care(a, b, 1, method="doubling", workers=1, throw=False)
    assert (np.linalg.norm(together.x, axis=(1, 2)) > 1e12).sum() > 3
    for member, x in zip(a, together.x, strict=True):
        np.testing.assert_array_equal(x, rx.care(member, b, 1, method="doubling", throw=False).x)


def test_a_refinement_that_does_not_converge_is_given_up_at_once(monkeypatch):
    solves, substitute = [], bartels_stewart._substitute
    monkeypatch.setattr(
        bartels_stewart, "_substitute", lambda *given: solves.append(1) or substitute(*given)
    )
    found = rx.lyap(tridiagonal(300, 5, -16, 15), 1, stable=True, throw=False)
    assert found.status >= rx.Status.NO_SOLUTION
    assert len(solves) <= 8


def test_without_refinement_a_stiff_plant_needs_no_fallback(kernel_on_and_off):
    a, b = beam(12, 1e-7)
    found = rx.care(a, b * 1e-3, b @ b.T, refine=False, method="doubling")
    assert error_of(found.x, exact_solution("care", a, b * 1e-3, b @ b.T, [[1]])) < EPS**0.5
