"""Sampling, against block exponentials in high precision."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import error_of
from exact import exact_sampling
from families import member, plain
from scipy import signal

import riccatix as rx

FIELDS = ("a", "b", "q", "r", "s", "noise")


def plant(rng, a, dt, dtype=float):
    data = plain(rng, len(a), 2, s=True, dtype=dtype)
    return data | {"a": np.asarray(a, dtype), "noise": data["q"][::-1, ::-1].copy(), "dt": dt}


def rotated(rng, levels):
    basis = np.linalg.qr(rng.standard_normal((len(levels),) * 2))[0]
    return basis * levels @ basis.T


def in_mixed_units(rng):
    units = np.array([[1e-6], [1], [1e3], [1e6]])
    data = plant(rng, plain(rng)["a"] * units / units.T, 0.75)
    return data | {"b": data["b"] * units, "q": data["q"] / units / units.T}


def long_chain(rng):
    """Only the far end counts, so each integral starts at a high power of dt."""
    one = np.eye(8)
    ends = {
        "q": np.diag(one[0]),
        "noise": np.diag(one[7]),
        "r": np.zeros((1, 1)),
        "s": 0 * one[:, :1],
    }
    return {"a": np.eye(8, k=1), "b": one[:, 7:], "dt": 2.0**-4} | ends


PLANTS = {
    "random": lambda rng: plant(rng, plain(rng, 6)["a"], 1.5),
    "complex": lambda rng: plant(rng, plain(rng, dtype=complex)["a"], 2.0, complex),
    "stiff": lambda rng: plant(rng, rotated(rng, [-1, -100]), 0.5),
    "very stiff": lambda rng: plant(rng, [[-0.01, 1, 0], [0, -30, 30], [0, 0, -2e4]], 1.0),
    "decayed": lambda rng: plant(rng, [[-60, 1e6], [0, -70]], 1.0),
    "unstable": lambda rng: plant(rng, rotated(rng, [20, 1, -3]), 1.0),
    "oscillating": lambda rng: plant(rng, [[0, 1], [-9e4, -0.01]], 1.0),
    "nilpotent": lambda rng: plant(rng, 30 * np.eye(5, k=1), 4.0),
    "long chain": long_chain,
    "mixed units": in_mixed_units,
    "tiny period": lambda rng: plant(rng, plain(rng)["a"], 2.0**-40),
    "no dynamics": lambda rng: plant(rng, np.zeros((3, 3)), 3.0),
}


def in_single(data):
    dtype = "complex64" if np.iscomplexobj(data["a"]) else "float32"
    return {name: m if name == "dt" else m.astype(dtype) for name, m in data.items()}


def largest_error(found, exact, get=np.asarray):
    return max(error_of(get(getattr(found, name)), exact[name]) for name in FIELDS)


@pytest.mark.parametrize("name", PLANTS)
def test_every_field_is_right(name, rng):
    data = PLANTS[name](rng)
    found = rx.discretize(**data)
    assert largest_error(found, exact_sampling(data)) < 1e-12
    assert all((m == m.conj().T).all() for m in (found.q, found.r, found.noise))
    alone = rx.discretize(data["a"], data["b"], dt=data["dt"])
    assert max(error_of(alone.a, found.a), error_of(alone.b, found.b)) < 1e-12


@pytest.mark.parametrize("name", ["complex", "very stiff", "decayed", "oscillating"])
@pytest.mark.parametrize("library", ["numpy", pytest.param("jax.numpy", marks=pytest.mark.jax)])
def test_single_precision(name, library, rng):
    data, xp = in_single(PLANTS[name](rng)), pytest.importorskip(library)
    found = rx.discretize(**data | {"a": xp.asarray(data["a"])})
    assert found.noise.dtype == data["a"].dtype
    assert largest_error(found, exact_sampling(data)) < 1e-6


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_batch_on_every_backend(backend, dtype, rng):
    data = plain(rng, 3, 2, (4,), s=True, dtype=dtype)
    data |= {"noise": data["q"][::-1].copy(), "dt": np.array([0.01, 9, 1, 1])[:, None, None]}
    data["a"][2, 0, 0] = np.inf
    found = backend.call(rx.discretize, data)
    assert backend.owns(found.a)
    for name in FIELDS:
        assert np.isnan(backend.get(getattr(found, name))[2]).all()
    for i in (0, 1, 3):
        exact = exact_sampling(member(data, i) | {"dt": data["dt"][i].item()})
        assert largest_error(found, exact, lambda m, i=i: backend.get(m)[i]) < 1e-12


def test_lazy_arrays(rng):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    a, b, _, _ = plain(rng, 3, 1).values()
    periods = np.array([0.1, -1, 2, 3])[:, None, None]
    (found,) = dask.compute(rx.discretize(a, b, dt=da.from_array(periods, 2), q=1))
    np.testing.assert_array_equal(found.s[2:], rx.discretize(a, b, dt=periods[2:], q=1).s)
    assert np.isnan(found.a[1]).all()


def test_scipy_s_zero_order_hold(rng):
    a, b, _, _ = plain(rng).values()
    wanted, found = signal.cont2discrete((a, b, a, b), 0.3), rx.discretize(a, b, dt=0.3)
    assert max(map(error_of, (found.a, found.b), wanted[:2])) < 1e-14


def test_the_sampled_gain_tends_to_the_continuous_one(rng):
    data = plain(rng, s=True)
    d = rx.discretize(**data, dt=1e-6)
    assert error_of(rx.dare(d.a, d.b, d.q, d.r, s=d.s).gain, rx.care(**data).gain) < 1e-4


def test_absent_fields_scalar_weights_and_grids():
    bare = rx.discretize(-1, dt=0)
    assert (bare.a, [getattr(bare, name) for name in FIELDS[1:]]) == (1, [None] * 5)
    found = rx.discretize(-np.eye(2), dt=np.ones((3, 1, 1, 1)), q=np.full((4, 1, 1), 2), noise=4)
    assert (found.b, found.r, found.s, found.a.shape) == (None, None, None, (3, 4, 2, 2))
    np.testing.assert_allclose(found.noise[0, 0], 2 * -np.expm1(-2) * np.eye(2))
    np.testing.assert_allclose(found.q, found.noise / 2)
    assert rx.discretize(0, 0, dt=3, q=0).r == 3
    assert rx.discretize(np.ones((0, 2, 2)), [0, 1], dt=1).b.shape == (0, 2, 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"dt": -0.1}, ValueError, "dt must not be negative, but holds -0.1"),
        ({"dt": [[[1]], [[-2]]]}, ValueError, "dt must not be negative, but holds -2"),
        ({"dt": [1, 2]}, ValueError, r"dt has shape \(2,\), but must be a scalar"),
        ({"dt": np.eye(2)}, ValueError, r"dt has shape \(2, 2\)"),
        ({"dt": 1j}, TypeError, "dt must be real"),
        ({"dt": None}, TypeError, "dt is required"),
        ({"dt": "1"}, TypeError, "dt must hold numbers"),
        ({"b": [[0, 1]]}, ValueError, "Is b transposed"),
        ({"noise": np.eye(3)}, ValueError, r"noise has shape \(3, 3\)"),
        ({"noise": [1, 2]}, ValueError, "noise is 1-D"),
        ({"r": 1}, ValueError, "r cannot be given without q"),
        ({"b": None, "q": 1, "s": [0, 1]}, ValueError, "s cannot be given without b"),
        ({"dt": np.ones((3, 1, 1)), "q": np.ones((2, 1, 1))}, ValueError, "do not broadcast"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        rx.discretize(**{"a": np.eye(2), "b": [0, 1], "dt": 1} | arguments)


def test_an_asymmetric_noise_is_named():
    with pytest.warns(rx.RiccatiWarning, match="noise is not symmetric"):
        rx.discretize(np.eye(2), dt=1, noise=[[1, 1], [0, 1]])


def test_it_is_immutable_and_a_stored_one_opens():
    # rx.discretize(0, 2, dt=3, noise=4). Never rewrite this file.
    stored = pickle.loads(Path(__file__).with_name("discretized_format_1.pickle").read_bytes())
    for found in (stored, pickle.loads(pickle.dumps(stored))):
        assert (found.a, found.b, found.q, found.noise) == (1, 6, None, 12)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stored.a = 0


def along_a_change(rng, name):
    """A function of one number that weighs every field alike, and its derivative at 0."""
    data = PLANTS[name](rng)
    change = {k: m * rng.standard_normal(np.shape(m)) for k, m in data.items()}
    change |= {k: change[k] + change[k].conj().T for k in ("q", "r", "noise")}
    exact = exact_sampling(data, change)
    weights = {k: m.conj() / np.linalg.norm(m) ** 2 for k, m in exact.items() if m.any()}

    def loss(t, put=np.asarray):
        found = rx.discretize(**{k: put(m) + t * put(change[k]) for k, m in data.items()})
        return sum((getattr(found, k) * put(m)).sum().real for k, m in weights.items())

    return loss, len(weights)


@pytest.mark.jax
@pytest.mark.parametrize(("name", "bits"), [("stiff", 32), ("oscillating", 64), ("complex", 64)])
def test_gradients_in_jax(name, bits, rng):
    jax, (loss, wanted) = pytest.importorskip("jax"), along_a_change(rng, name)
    with jax.enable_x64(bits == 64):
        found = jax.jit(jax.vmap(jax.grad(loss)))(np.zeros(2))
    np.testing.assert_allclose(found, wanted, rtol=1e-11 if bits == 64 else 1e-4)


@pytest.mark.jax
def test_a_sampled_gain_under_jit_and_a_bad_member():
    jax = pytest.importorskip("jax")

    def cost(dt):
        d = jax.vmap(lambda a: rx.discretize(a, 1.0, dt=dt, q=1.0))(np.array([-1, np.nan], "f"))
        solution = rx.dare(d.a, d.b, d.q, d.r, s=d.s)
        return jax.numpy.where(solution.ok, solution.x[:, 0, 0], 0).sum()

    def by_numpy(dt):
        d = rx.discretize(-1, 1, dt=dt, q=1)
        return rx.dare(d.a, d.b, d.q, d.r, s=d.s).x.item()

    slope = (by_numpy(1 + 1e-5) - by_numpy(1 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(cost))(1.0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.torch
@pytest.mark.parametrize("name", ["stiff", "complex", "no dynamics"])
def test_gradients_in_pytorch(name, rng):
    torch, (loss, wanted) = pytest.importorskip("torch"), along_a_change(rng, name)

    def of_tensor(t):
        return loss(t, lambda m: torch.from_numpy(np.array(m)))

    t = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    for mode in (torch.func.grad, torch.func.jacfwd):
        np.testing.assert_allclose(torch.vmap(mode(of_tensor))(t.detach()), wanted, rtol=1e-11)
    assert torch.autograd.grad(of_tensor(t[0]), t)[0][0].item() == pytest.approx(wanted, rel=1e-11)


@pytest.mark.torch
def test_pytorch_s_vmap_and_compiler():
    torch = pytest.importorskip("torch")
    periods = torch.tensor([0.1, 30])
    found = torch.vmap(lambda dt: rx.discretize(-1.0, dt=dt))(periods)
    torch.testing.assert_close(found.a.ravel(), torch.exp(-periods))
    compiled = torch.compile(
        lambda dt: rx.discretize(-1.0, dt=dt).a, fullgraph=True, backend="eager"
    )
    torch.testing.assert_close(compiled(periods[:, None, None]), found.a)
