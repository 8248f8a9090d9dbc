"""The derivatives of the H-infinity norm, in JAX and PyTorch."""

import numpy as np
import pytest
from scipy import optimize
from support import gain_families as families

import riccatix as rx


@pytest.fixture
def jax(strict_jax):
    return pytest.importorskip("jax")


def gradients_of(system):
    """By PyTorch, which compiles nothing."""
    torch = pytest.importorskip("torch")
    given = {"e": np.eye(len(system["a"]))} | system
    tensors = {name: torch.tensor(given[name], requires_grad=True) for name in "abcde"}
    found = rx.hinf_norm(**tensors, discrete=system["discrete"])
    found.norm.backward()
    return given, found.norm.item(), {name: m.grad.numpy() for name, m in tensors.items()}


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_gradients_are_the_slopes_of_the_norm(discrete, rng):
    for _ in range(6):
        system = families.random(rng)
        given, norm, gradients = gradients_of(families.sampled(system, 1) if discrete else system)
        for name, gradient in gradients.items():
            change = 1e-6 * rng.standard_normal(gradient.shape)
            up, down = (rx.hinf_norm(**given | {name: given[name] + m}) for m in (change, -change))
            wanted = pytest.approx((up.norm - down.norm) / 2, rel=1e-6, abs=1e-13 * norm)
            assert np.vdot(gradient, change) == wanted


@pytest.mark.torch
@pytest.mark.parametrize("family", families.FAMILIES)
def test_gradients_of_hard_systems_follow_the_laws_of_scaling(family):
    """Scaling C and D scales the norm, and scaling the state equation changes nothing."""
    for seed in range(5):
        given, norm, gradients = gradients_of(family(np.random.default_rng(seed)))
        terms = {name: gradient * given[name] for name, gradient in gradients.items()}
        for names, wanted in (("cd", norm), ("bd", norm), ("abe", 0)):
            size = sum(abs(terms[name]).sum() for name in names)
            assert abs(sum(terms[name].sum() for name in names) - wanted) <= 1e-7 * size


@pytest.mark.jax
def test_a_failed_member_can_be_masked_and_else_is_nan(jax):
    def loss(poles, is_masked):
        found = rx.hinf_norm(poles[:, None, None], 1.0, 1.0, e=1.0)
        return jax.numpy.where(found.ok | (not is_masked), found.norm ** (1 + is_masked), 0).sum()

    poles = np.array([-2, 1, np.nan])
    for differentiate in (jax.grad, jax.jacfwd):
        slopes = jax.jit(differentiate(loss), static_argnums=1)
        np.testing.assert_allclose(slopes(poles, True), [0.25, 0, 0])
        assert np.isnan(slopes(poles, False)[1:]).all()


@pytest.mark.jax
def test_a_scalar_e_and_a_system_without_states(jax):
    def spring(e):
        return rx.hinf_norm([[0, 1], [-1, -0.2]], [0, 1], [1, 0], e=e).norm

    assert jax.grad(spring)(2.0) == pytest.approx(0, abs=1e-7)
    assert jax.grad(
        lambda e: rx.hinf_norm(0.5 * np.eye(2), [1, 0], [1, 0], e=e, discrete=True).norm
    )(1.0) == pytest.approx(-4)
    nothing = np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0))
    gradient = jax.grad(lambda d: rx.hinf_norm(*nothing, d).norm)(np.array([3.0, 4]))
    np.testing.assert_allclose(gradient, [0.6, 0.8])


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=getattr(pytest.mark, n)) for n in ("jax", "torch")]
)
def test_a_second_derivative_is_a_clear_error(name):
    library = pytest.importorskip(name)
    transforms, pole = (library.func, library.tensor(-2.0)) if name == "torch" else (library, -2.0)
    for outer in (transforms.grad, transforms.jacfwd):
        for inner in (transforms.grad, transforms.jacfwd):
            with pytest.raises(NotImplementedError, match="only first derivatives"):
                outer(inner(lambda a: rx.hinf_norm(a, 1, 1).norm))(pole)


@pytest.mark.jax
def test_tuning_ends_where_two_peaks_tie_and_is_never_flagged(jax):
    """Den Hartog's absorber, whose optimum is near sqrt(1 + 2 / mass)."""
    jnp, mass, statuses = jax.numpy, 0.05, set()

    def rate(logs):
        spring, damper = jnp.exp(logs)
        coupling = np.array([[-1, 1], [1 / mass, -1 / mass]])
        forces = [spring * coupling - np.diag([1.0, 0]), damper * coupling]
        found = rx.hinf_norm(jnp.block([[np.eye(2, 4, 2)], forces]), np.eye(4)[2], np.eye(4)[0])
        return found.norm, found.status

    def objective(logs, both=jax.jit(jax.value_and_grad(rate, has_aux=True))):  # noqa: B008
        (norm, status), gradient = both(logs)
        statuses.add(int(status))
        assert np.isfinite(gradient).all()
        return norm, gradient

    start, bounds = np.log([0.1, 0.1]), [(-10, 2)] * 2
    tuned = optimize.minimize(objective, start, jac=True, method="SLSQP", bounds=bounds)
    assert statuses == {rx.Status.OK}
    assert tuned.fun == pytest.approx((1 + 2 / mass) ** 0.5, rel=1e-3)
    assert np.exp(tuned.x[0]) == pytest.approx(mass / (1 + mass) ** 2, rel=1e-3)


@pytest.mark.jax
def test_an_exported_program_has_the_norm_and_its_gradient_in_float32(rng):
    jax, system = pytest.importorskip("jax"), families.random(rng, n=3)
    data = [system[name].astype("float32") for name in "abcd"]
    both = jax.jit(jax.value_and_grad(lambda data: rx.hinf_norm(*data).norm))
    pairs = (jax.tree.leaves(f(data)) for f in (jax.export.export(both)(data).call, both))
    for exported, by_kernel in zip(*pairs, strict=True):
        np.testing.assert_allclose(exported, by_kernel, rtol=1e-5, atol=1e-6)


@pytest.mark.torch
def test_torch_compiles_it():
    torch = pytest.importorskip("torch")
    norm = torch.compile(lambda a: rx.hinf_norm(a, 1, 1).norm, fullgraph=True, backend="aot_eager")
    norm(pole := torch.tensor(-2.0, requires_grad=True)).backward()
    assert pole.grad == 0.25
