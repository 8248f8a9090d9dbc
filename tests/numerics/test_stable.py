"""stable=True: a member whose A is not stable has no solution."""

import numpy as np
import pytest
from support import cases
from support.cases import error_of
from support.exact import stability_margin
from support.families import plain
from support.lyapunov_families import (
    TURN,
    badly_scaled,
    descriptor,
    far_from_normal,
    nearly_on_the_boundary,
    stable,
)

import riccatix as rx


def test_a_mixed_batch_on_every_backend(backend, rng):
    data = stable(rng, True, 4, (6,), e=True)
    data["a"][::2] *= 9
    found = backend.call(rx.dlyap, data, stable=True, throw=False)
    assert backend.get(found.status).tolist() == [rx.Status.NO_SOLUTION, rx.Status.OK] * 3
    assert not backend.get(found.used_qz).any()
    assert np.isnan(backend.get(found.x)[::2]).all()
    np.testing.assert_allclose(backend.get(found.x)[1::2], rx.dlyap(**data).x[1::2], rtol=1e-13)


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("n", [3, 70])
def test_the_status_follows_the_eigenvalues(lyap, discrete, n, dtype, route, rng):
    a = plain(rng, n, 1, (200 if n < 10 else 4,), dtype=dtype)["a"]
    values = np.linalg.eigvals(a.astype(complex))[..., None, :]
    margins = (10 ** rng.uniform(-4, -1, len(a)) * (-1) ** np.arange(len(a)))[:, None, None]
    if discrete:
        a = a * (1 - margins) / abs(values).max(axis=-1, keepdims=True)
    else:
        a = a - (values.real.max(axis=-1, keepdims=True) + margins) * np.eye(n)
    found = lyap(a.astype(dtype), 1, stable=True, throw=False, **route)
    assert found.status.tolist() == [rx.Status.OK, rx.Status.NO_SOLUTION] * (len(a) // 2)
    assert route["method"] == "qz" or not found.used_qz.any()


ON_THE_BOUNDARY = [
    (False, [[0, 1], [0, 0]], "mode at 0 on the imaginary axis"),
    (False, [[0, 2], [-2, 0]], r"mode at 0[+-]2j on the imaginary axis"),
    (False, [[-1, 1, 0], [1, -2, 1], [0, 1, -1]], "mode at 0 on the imaginary axis"),
    (False, [[0, 1], [9, 0]], "unstable mode at 3 "),
    (True, np.diag([0.5, 1]), "mode at 1 on the unit circle lives mostly in state 1"),
    (True, TURN, r"mode at 0.9553[+-]0.2955j on the unit circle"),
    (True, np.diag([0.5, -1.3, 0]), "unstable mode at -1.3 lives mostly in state 1"),
]


@pytest.mark.parametrize(("discrete", "a", "cause"), ON_THE_BOUNDARY)
def test_the_message_names_the_mode(lyap, a, cause, route):
    with pytest.raises(
        rx.RiccatiError, match=f"NO_SOLUTION: A is not stable: the {cause}"
    ) as error:
        lyap(a, 1, stable=True, **route)
    assert error.value.solution.used_qz == (route["method"] == "qz")


def test_hard_stable_equations_are_still_solved(lyap, discrete, route, rng):
    for data in (far_from_normal(rng, discrete), nearly_on_the_boundary(rng, discrete)):
        assert error_of(lyap(**data, stable=True, **route).x, lyap(**data).x) < 1e-14


@pytest.mark.parametrize("slow", [1e-16, 1e-25, 1e-60])
def test_the_sign_of_a_very_slow_mode_decides(slow, route):
    a = np.array([np.diag([-1, -slow]), np.diag([-1, slow])])
    found = rx.lyap(a, 1, stable=True, throw=False, **route)
    assert found.status.tolist() == [rx.Status.OK, rx.Status.NO_SOLUTION]


def test_the_stable_reference_cases(route):
    for case in cases.load("lyapunov"):
        found = getattr(rx, case.kind)(**case.data, stable=True, throw=False, **route)
        is_covariance = np.linalg.eigvalsh(case.x)[0] >= -1e-14 * abs(case.x).max()
        assert found.ok == is_covariance, case.name


@pytest.mark.parametrize("side", ["left", "right"])
def test_mixed_units_do_not_look_unstable(lyap, discrete, side, route, rng):
    for _ in range(8):
        a, e = badly_scaled(rng, discrete, 5)["a"], descriptor(rng, discrete)["e"]
        data = {"a": e @ a if side == "left" else a @ e, "q": 1, "e": e}
        plant = {"a": data["a"], "b": np.zeros((5, 1)), "e": e}
        is_stable = stability_margin("dare" if discrete else "care", plant, np.zeros((1, 5))) > 0
        assert lyap(**data, stable=True, throw=False, **route).ok == is_stable


def test_eigenvalues_that_qr_gets_wholly_wrong_refuse_nothing(lyap, discrete, route, rng):
    """E mixes rows that lie twelve decades apart, and QR puts many modes far outside."""
    n, size = 5, 300
    units = 10 ** rng.uniform(-6, 6, (size, n, 1))
    e = rng.standard_normal((size, n, n)) * 10 ** rng.uniform(-2, 1, (size, n, 1))
    a = e @ (stable(rng, discrete, n, (size,))["a"] * units / units.mT)
    found = lyap(a, 1, e=e, stable=True, throw=False, **route)
    assert found.ok.mean() > 0.5
    for i in np.flatnonzero(found.status == rx.Status.NO_SOLUTION):
        plant = {"a": a[i], "b": np.zeros((n, 1)), "e": e[i]}
        assert stability_margin("dare" if discrete else "care", plant, np.zeros((1, n))) <= 0


def test_it_is_a_switch():
    with pytest.raises(TypeError, match="stable must be True or False, not 'yes'"):
        rx.lyap(-1, 1, stable="yes")


@pytest.mark.jax
def test_the_masked_gradient_is_finite():
    jax = pytest.importorskip("jax")

    def total(gain):
        solution = rx.dlyap(gain * jax.numpy.array([0.5, 2])[:, None, None], 1, stable=True)
        return jax.numpy.where(solution.ok[:, None, None], solution.x, 0).sum()

    # x = 1 / (1 - a^2)
    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(0.5 / 0.75**2, rel=1e-6)
