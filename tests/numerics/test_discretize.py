"""Sampling, against block exponentials in high precision."""

import dataclasses
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import signal
from support import STORED
from support.cases import error_of, records
from support.exact import exact_sampling
from support.families import member, plain

import riccatix as rx
from riccatix._backends import HOST
from riccatix._operation import Task
from riccatix._routes import launch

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


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("name", PLANTS)
def test_every_field_is_right(name, rng):
    data = PLANTS[name](rng)
    found = rx.discretize(**data)
    assert largest_error(found, exact_sampling(data)) < 1e-12
    assert all((m == m.conj().T).all() for m in (found.q, found.r, found.noise))
    alone = rx.discretize(data["a"], data["b"], dt=data["dt"])
    assert max(error_of(alone.a, found.a), error_of(alone.b, found.b)) < 1e-12


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("order", [2, 6, 12])
@pytest.mark.parametrize("hertz", [0.1, 1e3, 1e7])
def test_filters_in_companion_form_are_right_in_each_entry(order, hertz):
    a, b, c, _ = signal.tf2ss(*signal.butter(order, 2 * np.pi * hertz, analog=True))
    data = {"a": a, "b": b, "q": c.T @ c, "r": [[1]], "s": 0 * b, "noise": b @ b.T}
    data["dt"] = 1 / (48 * hertz)
    found, exact = rx.discretize(**data), exact_sampling(data, bits=4000)
    for name in FIELDS:
        np.testing.assert_allclose(getattr(found, name), exact[name], rtol=1e-11)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_step_response_that_has_settled_is_right_beside_its_peak():
    a, b, c, _ = signal.tf2ss(*signal.butter(6, 2e3 * np.pi, analog=True))
    data = {"a": a, "b": b, "q": c.T @ c, "r": [[1]], "s": 0 * b, "noise": b @ b.T, "dt": 0.03}
    peaks = abs(rx.discretize(a, b, dt=np.linspace(0, 0.003, 300)[:, None, None]).b).max(axis=0)
    assert (
        abs(rx.discretize(**data).b - exact_sampling(data, bits=4000)["b"]) < 1e-14 * peaks
    ).all()


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"a": 1e3}, "the result overflows"),
        ({"a": np.float32(100)}, "the result overflows"),
        ({"a": -1e19}, "the norm of A dt is above 1e18"),
        ({"dt": np.inf}, "dt holds NaN or infinity"),
        ({"dt": np.nan}, "dt holds NaN or infinity"),
        ({"q": np.nan}, "q holds NaN or infinity"),
    ],
)
def test_a_bad_member_is_named_with_its_cause_and_costs_the_others_nothing(bad, cause):
    ((name, value),) = bad.items()
    data = {key: np.ones((2, 3, 1, 1), type(value)) for key in ("a", "b", "q", "dt")}
    wanted = rx.discretize(**data)
    data[name][1, 2] = value
    with pytest.warns(
        rx.RiccatiWarning, match=rf"^discretize returns NaN at index \(1, 2\): {cause}"
    ):
        found = rx.discretize(**data)
    wanted.r[1, 2] = np.nan
    np.testing.assert_array_equal(found.r, wanted.r)
    with pytest.warns(rx.RiccatiWarning, match=f"^discretize returns NaN: {cause}"):
        rx.discretize(**member(data, (1, 2)))


def test_no_states_or_no_inputs(backend):
    data = {"a": np.zeros((0, 0)), "b": np.zeros((0, 2)), "r": np.diag([2.0, 3])}
    found = backend.call(rx.discretize, data, dt=0.5, q=1.0)
    np.testing.assert_allclose(backend.get(found.r), np.diag([1, 1.5]), rtol=1e-15)
    found = backend.call(rx.discretize, {"a": [[0.0]], "b": np.zeros((1, 0))}, dt=2.0, q=3.0, r=1.0)
    assert (backend.get(found.q), found.s.shape) == (pytest.approx(6), (1, 0))


def test_a_member_s_bits_do_not_depend_on_its_batch(rng):
    data = plain(rng, 3, 2, (40,), s=True) | {"dt": 10 ** rng.uniform(-3, 2, (40, 1, 1))}
    together = rx.discretize(**data)
    for i in range(40):
        np.testing.assert_array_equal(rx.discretize(**member(data, i)).s, together.s[i])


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
    message = "NaN at index 2: a holds NaN or infinity"
    with nullcontext() if backend.compile else pytest.warns(rx.RiccatiWarning, match=message):
        found = backend.call(rx.discretize, data)
    assert backend.owns(found.a)
    for name in FIELDS:
        assert np.isnan(backend.get(getattr(found, name))[2]).all()
    for i in (0, 1, 3):
        exact = exact_sampling(member(data, i) | {"dt": data["dt"][i].item()})
        assert largest_error(found, exact, lambda m, i=i: backend.get(m)[i]) < 1e-12


def test_the_reference_cases(backend):
    for case in records("sampling"):
        data = {name: case[name] for name in ("a", "b", "noise") if name in case}
        found = backend.call(rx.discretize, data, dt=case["dt"])
        for name, wanted in case["want"].items():
            assert error_of(backend.get(getattr(found, name)), np.array(wanted)) < 1e-12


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


@pytest.mark.parametrize("number", [1, 2])
def test_it_is_immutable_and_a_stored_one_opens(number):
    # rx.discretize(0, 2, dt=3, noise=4). Never rewrite these files.
    stored = pickle.loads((STORED / f"discretized_format_{number}.pickle").read_bytes())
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


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("name", PLANTS)
def test_both_modes_give_the_exact_derivative(name, rng):
    data = PLANTS[name](rng)
    change = {k: m * rng.standard_normal(np.shape(m)) for k, m in data.items()}
    exact = exact_sampling(data, change)
    names = Task("sampling").operation.operand_names
    given, moves = ([np.asarray(m[k], data["a"].dtype) for k in names] for m in (data, change))
    task = Task("sampling_derivative")
    tangents = launch(HOST, task, given + moves)
    for place, field in enumerate(names[:-1]):
        assert error_of(tangents[place], exact[field]) < 1e-11
        outer = [exact[field] if i == place else None for i in range(6)]
        gradients = launch(HOST, task._replace(needs_gradient=(True,) * 7), given + outer)
        slope = sum(np.vdot(g, move).real for g, move in zip(gradients, moves, strict=True))
        assert slope == pytest.approx(np.linalg.norm(exact[field]) ** 2, rel=1e-10, abs=0)


@pytest.mark.jax
@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("mode", ["grad", "jacfwd"])
def test_a_stiff_derivative_in_single_precision(mode):
    jax, k = pytest.importorskip("jax"), np.array([1e3, 1e5, 1e7], "f")[:, None, None]
    a = k * np.array([[-1, 1], [1, -1]], "f") - np.diag(np.array([0, 1], "f"))
    slopes = getattr(jax, mode)(lambda dt: rx.discretize(a, dt=dt).a[:, 0, 0].sum())
    found = jax.jit(slopes)(np.ones((3, 1, 1), "f"))
    # The slow mode has the rate 1/2, and half of the weight.
    np.testing.assert_allclose(found, -np.exp(-0.5) / 4, rtol=1e-3)


@pytest.mark.torch
@pytest.mark.parametrize("dtype", [float, complex])
def test_second_derivatives_with_scalar_and_shared_weights(dtype, rng):
    torch, (a, b, _, _) = pytest.importorskip("torch"), plain(rng, 2, 1, (2,), dtype=dtype).values()

    def fields(a, b, q, noise, dt):
        found = rx.discretize(a, b, q=q, noise=noise, dt=dt)
        return torch.cat([getattr(found, name).ravel() for name in FIELDS])

    given = [torch.tensor(np.array(m), requires_grad=True) for m in (a, b[0], 2.0, 0.5, 0.7)]
    assert torch.autograd.gradcheck(fields, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(fields, given, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.jax
def test_a_third_derivative_and_a_negative_period():
    jax = pytest.importorskip("jax")
    slope = jax.grad(lambda dt: rx.discretize(-2.0, dt=dt).a[0, 0])
    assert jax.jacfwd(jax.grad(slope))(0.5) == pytest.approx(-8 / np.e, rel=1e-6)
    with pytest.warns(rx.RiccatiWarning, match="dt is negative"):
        assert np.isnan(slope(-1.0))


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
