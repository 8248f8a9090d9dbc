"""The functions of the recipes, as their pages have them, against peers and closed forms."""

import doctest
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats
from support import PROJECT

import riccatix as rx

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.jax

PAGES = [PROJECT / f"docs/{name}.md" for name in ("recipes", "recursion_recipes", "robustness")]


@pytest.fixture(scope="module")
def page():
    pages = "".join(path.read_text("utf-8") for path in PAGES)
    text = "\n".join(re.findall(r"```pycon\n(.*?)```", pages, re.DOTALL))
    names = {}
    for example in doctest.DocTestParser().get_examples(text):
        if example.source.startswith(("import ", "def ")):
            exec(example.source, names)
    return SimpleNamespace(**names)


def stable(rng, *shape):
    a = rng.standard_normal(shape) / shape[-1] ** 0.5
    return a - (np.linalg.eigvals(a).real.max(axis=-1)[..., None, None] + 0.5) * np.eye(shape[-1])


def test_lqg_has_the_optimal_cost_on_its_own_plant(page, rng):
    a, b, c = (rng.standard_normal((5, *shape)) for shape in ((4, 4), (4, 2), (3, 4)))
    q, r, w, v = np.diag([1.0, 2, 3, 4]), 0.5 * np.eye(2), np.diag([4.0, 1, 1, 2]), 0.1 * np.eye(3)
    found = page.h2_norm(a, b, c, q, r, w, v, page.lqg(a, b, c, q, r, w, v))
    for i, norm in enumerate(found):
        x = linalg.solve_continuous_are(a[i], b[i], q, r)
        p = linalg.solve_continuous_are(a[i].T, c[i].T, w, v)
        optimum = np.trace(x @ w + x @ b[i] @ np.linalg.solve(r, b[i].T @ x @ p))
        assert norm**2 == pytest.approx(optimum, rel=1e-8)


def test_the_h2_norm_on_other_plants_is_python_control_s(page):
    control = pytest.importorskip("control")
    a, b, c = np.array([[0, 1.0], [1, 0]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    weights = np.eye(2), np.eye(1), np.eye(2), 0.01 * np.eye(1)
    f, k, gain = page.lqg(a, b, c, *weights)
    strengths = np.array([0.4, 0.8, 1.2])
    found = page.h2_norm(a, strengths[:, None, None] * b, c, *weights, (f, k, gain))
    noises, costs = linalg.block_diag(np.eye(2), 0.1 * gain), linalg.block_diag(np.eye(2), k)
    loops = [np.block([[a, -strength * b @ k], [gain @ c, f]]) for strength in strengths]
    assert (np.linalg.eigvals(loops[0]).real.max() > 0, found[0]) == (True, np.inf)
    theirs = [control.norm(control.ss(loop, noises, costs, 0), 2) for loop in loops[1:]]
    np.testing.assert_allclose(found[1:], theirs, rtol=1e-9)


def test_the_least_gamma_with_a_semidefinite_x(page, rng):
    """One weighted state drives three that cost nothing, in random coordinates."""
    poles = np.linspace(-3, 2, 12)
    a = np.tile(np.diag([0.0, -1, -2, -3]), (len(poles), 1, 1))
    a[:, 0, 0], a[:, 1:, 0] = poles, 1
    turn = np.linalg.qr(rng.standard_normal(a.shape))[0]
    b = turn[..., :1]
    found = page.least_gamma(
        lambda g: page.state_feedback(g, turn @ a @ turn.mT, b, b, b @ b.mT)[0]
    )
    np.testing.assert_allclose(found, 1 / np.sqrt(1 + np.minimum(poles, 0) ** 2), rtol=2e-6)


def test_the_least_gamma_of_output_feedback_is_slicot_s_and_its_loop_reaches_it(page, rng):
    slycot = pytest.importorskip("slycot")
    shapes = (4, 4), (4, 2), (4, 1), (2, 4), (1, 4)
    plant = a, b1, b2, c1, c2 = [rng.standard_normal((6, *shape)) for shape in shapes]
    found = page.least_gamma(lambda gamma: page.output_feedback(gamma, *plant)[0])
    d = np.zeros((4, 4))
    d[2, 3] = d[3, 2] = 1
    for i, gamma in enumerate(found):
        b, c = np.hstack([b1[i], 0 * b2[i], b2[i]]), np.vstack([c1[i], 0 * c2[i], c2[i]])
        theirs = slycot.sb10ad(4, 4, 4, 1, 1, 1e6, a[i], b, c, d, job=1, gtol=1e-9)[0]
        assert gamma == pytest.approx(theirs, rel=1e-5)
    norms = page.loop_norm(*plant, *page.output_feedback(1.01 * found, *plant)[1:]).norm
    assert ((found < norms) & (norms < 1.01 * found)).all()


def test_no_gamma_is_feasible_with_an_integrator_that_costs_nothing(page):
    a, b, q = np.diag([0.0, -1]), np.ones((2, 1)), np.diag([0.0, 1])
    assert not page.state_feedback(np.array(100.0), a, b, b, q)[0]
    assert page.state_feedback(np.array(100.0), a, b, b, q + 1e-6 * np.eye(2))[0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gramian_that_cholesky_refuses_gets_a_factor(page, dtype, rng):
    a, b = stable(rng, 50, 24, 24).astype(dtype), rng.standard_normal((50, 24, 1)).astype(dtype)
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(rx.lyap(a, b @ b.mT).x)
    factors = page.gramian_factor(a, b)
    assert factors.dtype == dtype
    for own_a, own_b, z in zip(*(m.astype(float) for m in (a, b, factors)), strict=True):
        p = linalg.solve_continuous_lyapunov(own_a, -own_b @ own_b.T)
        assert np.linalg.norm(z @ z.T - p, 2) < 100 * np.finfo(dtype).eps * p.trace()


def test_hankel_singular_values_are_slicot_s_in_any_units(page, rng):
    slycot = pytest.importorskip("slycot")
    a, b, c = stable(rng, 20, 16, 16), *(rng.standard_normal((20, *s)) for s in ((16, 1), (1, 16)))
    units = 10 ** rng.uniform(-6, 6, (20, 16, 1))
    _, values = page.balanced_truncation(a * units / units.mT, b * units, c / units.mT, order=2)
    for i, found in enumerate(values):
        theirs = slycot.ab09ad("C", "B", "N", 16, 1, 1, a[i], b[i], c[i], nr=1)[-1]
        is_large = theirs > 1.5e-8 * theirs[0]
        np.testing.assert_allclose(found[is_large], theirs[is_large], rtol=0.01)


def test_the_reduced_model_is_slicot_s_and_its_error_is_within_its_bounds(page, rng):
    slycot = pytest.importorskip("slycot")
    plant = stable(rng, 9, 12, 12), *(rng.standard_normal((9, *s)) for s in ((12, 2), (3, 12)))
    reduced, values = page.balanced_truncation(*plant, order=4)
    errors = page.distance(plant, reduced)
    assert ((values[:, 4] < errors) & (errors < 2 * values[:, 4:].sum(axis=-1))).all()
    for i, error in enumerate(errors):
        theirs = slycot.ab09ad("C", "B", "N", 12, 2, 3, *(m[i] for m in plant), nr=4)[1:4]
        assert page.distance([m[i] for m in plant], theirs) == pytest.approx(error, rel=1e-8)


@pytest.mark.parametrize("final", [0, 30])
def test_the_riccati_flow_is_that_of_an_ode_solver(page, final, rng):
    a, b = rng.standard_normal((2, 5, 5)), rng.standard_normal((2, 5, 2))
    q, r, times = np.eye(5), np.diag([1, 0.3]), np.array([0.01, 0.4, 3])
    found = page.riccati_flow(a, b, q, r, final * q, times[:, None, None, None])
    for i in range(2):

        def rate(_, entries, a=a[i], b=b[i]):
            p = entries.reshape(5, 5)
            return (a.T @ p + p @ a - p @ b @ np.linalg.solve(r, b.T @ p) + q).ravel()

        start, tight = (final * q).ravel(), {"rtol": 1e-13, "atol": 1e-13}
        wanted = integrate.solve_ivp(rate, (0, 3), start, "DOP853", times, **tight).y.T
        np.testing.assert_allclose(found[:, i], wanted.reshape(3, 5, 5), atol=1e-9 * wanted.max())


@pytest.mark.parametrize("shift", [0, 0.8], ids=["stable", "unstable"])
def test_sylvester_and_its_gradient(page, shift, rng):
    a, b = stable(rng, 5, 5) + shift * np.eye(5), stable(rng, 3, 3)
    c, weight = rng.standard_normal((2, 5, 3))
    x, adjoint = linalg.solve_sylvester(a, b, -c), linalg.solve_sylvester(a.T, b.T, -weight)
    with jax.enable_x64():
        found, pull_back = jax.vjp(jax.jit(page.sylvester), a, b, c)
        gradients = pull_back(weight)
    np.testing.assert_allclose(found, x, rtol=1e-9)
    for gradient, exact in zip(gradients, (adjoint @ x.T, x.T @ adjoint, adjoint), strict=True):
        np.testing.assert_allclose(gradient, exact, rtol=1e-7)


def test_sylvester_needs_a_shift_for_an_oscillator(page):
    one = np.eye(2, dtype="float32")
    a, b, c = -one, np.array([[0, 1], [-1, 0]], "float32"), one + 1
    with pytest.raises(rx.RiccatiError, match="SINGULAR"):
        page.sylvester(a, b, c)
    shifted = page.sylvester(a + one / 4, b - one / 4, c)
    np.testing.assert_allclose(shifted, linalg.solve_sylvester(a, b, -c), atol=1e-6)


def test_the_matern_posterior_is_that_of_the_dense_formulas(page, rng):
    times, new_times = rng.uniform(0, 20, 60).round(1), rng.uniform(-2, 25, 15).round(1)
    y = np.sin(times) + 0.2 * rng.standard_normal(60)

    def kernel(first, second):
        distances = abs(first[:, None] - second) * 3**0.5 / 2.5
        return 1.3**2 * (1 + distances) * np.exp(-distances)

    of_y, between = kernel(times, times) + 0.2**2 * np.eye(60), kernel(new_times, times)
    loglik, mean, variance = page.matern_posterior(times, y, new_times, 1.3, 2.5, 0.2)
    assert len(set(times)) < 60
    assert loglik == pytest.approx(stats.multivariate_normal(cov=of_y).logpdf(y), rel=1e-11)
    np.testing.assert_allclose(mean, between @ np.linalg.solve(of_y, y), atol=1e-11)
    explained = np.diag(between @ np.linalg.solve(of_y, between.T))
    np.testing.assert_allclose(variance, 1.3**2 - explained, atol=1e-11)


def test_the_regression_is_generalized_least_squares(page, rng):
    regressors, one = np.column_stack([np.ones(80), rng.standard_normal((80, 2))]), np.eye(1)
    y = regressors @ [100, 2, -3] + rng.standard_normal(80)
    errors = linalg.toeplitz(0.8 ** np.arange(80)) / 0.36 + 0.1 * np.eye(80)
    weighted = np.linalg.solve(errors, regressors).T
    found, cov = page.regression(0.8 * one, [1], one, 0.1, y, one / 0.36, regressors)
    np.testing.assert_allclose(cov, np.linalg.inv(weighted @ regressors), atol=1e-10)
    np.testing.assert_allclose(found, np.linalg.solve(weighted @ regressors, weighted @ y))


def inputs_by_least_squares(a, b, q, r, start, limit, steps):
    """The bounded optimum, with the states eliminated. The final weight is Q."""
    powers = [np.linalg.matrix_power(a, k) for k in range(steps + 1)]
    effects = np.block(
        [[(j <= i) * powers[abs(i - j)] @ b for j in range(steps)] for i in range(steps)]
    )
    of_states, of_inputs = (np.kron(np.eye(steps), linalg.cholesky(m)) for m in (q, r))
    drifting = of_states @ np.concatenate(powers[1:]) @ start
    system = np.vstack([of_states @ effects, of_inputs]), np.pad(-drifting, (0, len(of_inputs)))
    found = optimize.lsq_linear(*system, (-limit, limit), method="bvls", tol=1e-14, max_iter=999)
    return found.x.reshape(steps, -1)


@pytest.mark.usefixtures("strict_jax")
def test_bounded_inputs_and_their_gradients_are_those_of_a_quadratic_program(page, rng):
    q, r, steps = np.diag([3.0, 1, 2]), np.array([[1, 0.3], [0.3, 0.5]]), 10

    def first_half(a, b, start, limit):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            u, is_optimal = page.bounded_inputs(a, b, q, r, q, start, -limit, limit, steps)
        return u[: steps // 2].sum(), (u, is_optimal)

    with_slopes, settled = jax.jit(jax.grad(first_half, (0, 1, 2, 3), has_aux=True)), []
    for radius in np.linspace(0.5, 2.5, 60):
        a = rng.standard_normal((3, 3))
        a *= radius / abs(np.linalg.eigvals(a)).max()
        at = a, rng.standard_normal((3, 2)), 3 * rng.standard_normal(3), 0.5
        slopes, (u, is_optimal) = with_slopes(*at)
        settled.append(bool(is_optimal))
        changes = [1e-6 * rng.standard_normal(np.shape(m)) for m in at]

        def wanted(sign, at=at, changes=changes):
            a, b, start, limit = (m + sign * d for m, d in zip(at, changes, strict=True))
            return inputs_by_least_squares(a, b, q, r, start, limit, steps)

        assert np.allclose(u, wanted(0), atol=1e-8) == is_optimal
        difference = (wanted(1) - wanted(-1))[: steps // 2].sum() / 2
        slope = sum(map(np.vdot, slopes, changes))
        assert not is_optimal or slope == pytest.approx(difference, rel=1e-4, abs=1e-11)
    assert all(settled[:12])
    assert not all(settled)
