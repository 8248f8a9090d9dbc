"""What `tvlqr` and `kalman` take, and how their results behave."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from support import STORED
from support.recursion_families import arrays_of, regulator, run, tracker

import riccatix as rx

A, B = np.array([[1, 0.5], [0, 1]]), np.array([0, 0.5])
both = pytest.mark.parametrize("draw", [regulator, tracker])


def assert_equal(found, wanted):
    assert type(found) is type(wanted)
    for name, field in vars(wanted).items():
        np.testing.assert_array_equal(getattr(found, name), field, strict=True)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_short_forms_stand_for_the_whole_arrays():
    one, weights = np.eye(2), np.array([1.0, 2, 3])[:, None, None]
    found = rx.tvlqr(A.tolist(), B, weights, steps=3, s=[0.1, 0], final=4, drift=1, start=[1, 0])
    whole = {"s": [[[0.1], [0]]] * 3, "final": 4 * one, "drift": np.ones((3, 2)), "start": [1, 0]}
    assert_equal(found, rx.tvlqr([A] * 3, B[None, :, None], weights * one, [[1]], steps=3, **whole))
    found = rx.kalman(A, [1, 0], 2, weights, [1, np.nan, 3], cov=5)
    assert_equal(
        found,
        rx.kalman(A, [[1, 0]], 2 * one, weights, [[1], [np.nan], [3]], cov=5 * one, mean=[0, 0]),
    )


def test_the_axes_before_time_are_the_batch():
    plants = np.stack([A, 0.5 * A, 0.1 * A])[:, None]
    found = rx.tvlqr(plants, B, 1, steps=4, final=np.ones((5, 1, 1, 1)))
    assert (found.x.shape, found.offset.shape, found.states) == (
        (5, 3, 5, 2, 2),
        (5, 3, 4, 1),
        None,
    )
    assert not found.x_linear.any()
    assert_equal(found[4, 1], rx.tvlqr(0.5 * A, B, 1, steps=4, final=1))
    found = rx.kalman(plants, B, 1, 1, np.ones((5, 1, 4, 1), np.float32), cov=1)
    assert (found.loglik.shape, found.cov.shape) == ((5, 3), (5, 3, 2, 2))
    assert rx.kalman(plants[:0], B, 1, 1, [1, 2], cov=1, history=True).mean.shape == (0, 2, 2)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"a": [A] * 5}, ValueError, r"a has shape \(5, 2, 2\).*time axis.*\(N, 1, n, n\)"),
        ({"drift": np.ones((4, 2))}, ValueError, "drift has shape.*time axis, which is axis -2"),
        ({"a": np.ones((2, 3))}, ValueError, "a has shape .* must be square"),
        ({"b": np.ones((1, 2))}, ValueError, "Is b transposed"),
        ({"r": np.eye(2)}, ValueError, r"r has shape \(2, 2\), but must be \(..., T, 1, 1\)"),
        ({"q": [1, 2]}, ValueError, r"np.diag\(q\)"),
        ({"r_linear": [1, 2, 3]}, ValueError, r"r_linear\[..., None\]"),
        ({"start": [1, 2, 3]}, ValueError, r"start has shape \(3,\), but must be \(..., 2\)"),
        ({"a": [[A]] * 4, "final": [A] * 3}, ValueError, "do not broadcast.*none in final"),
        ({"q": 1j}, TypeError, "q is complex"),
        ({"q": None}, TypeError, "q is required"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"steps": 2.0}, TypeError, "steps must be an integer"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
    ],
)
def test_the_regulator_names_a_bad_argument(change, error, text):
    with pytest.raises(error, match=text):
        rx.tvlqr(**{"a": A, "b": B, "q": 1, "steps": 3} | change)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"r": np.ones((5, 1, 1))}, ValueError, r"r has shape.*time axis.*y has shape \(3,\)"),
        ({"y": np.ones((4, 3))}, ValueError, r"y has shape \(4, 3\).*y\[..., None\]"),
        ({"y": []}, ValueError, "y has shape .* at least one"),
        ({"c": np.ones((2, 1))}, ValueError, "Is c transposed"),
        ({"cov": None}, TypeError, "cov is required"),
        ({"history": "yes"}, TypeError, "history must be True or False"),
    ],
)
def test_the_filter_names_a_bad_argument(change, error, text):
    with pytest.raises(error, match=text):
        rx.kalman(**{"a": A, "c": B, "q": 1, "r": 1, "y": [1, 2, 3], "cov": 1} | change)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_an_asymmetric_weight_warns():
    with pytest.warns(rx.RiccatiWarning, match="final is not symmetric"):
        found = rx.tvlqr(A, B, 1, steps=2, final=A)
    assert_equal(found, rx.tvlqr(A, B, 1, steps=2, final=(A + A.T) / 2))


@pytest.mark.parametrize("history", [False, True])
def test_a_negative_variance_warns_and_keeps_its_status(history, backend):
    given = map(backend.put, (np.eye(2), np.array([1.0, 0]), np.diag([1, -0.1])))
    with pytest.warns(rx.RiccatiWarning, match="variance in the result's cov is negative"):
        found = rx.kalman(*given, 1, [1, 2, 3], cov=0, history=history)
    assert backend.get(found.status) == rx.Status.OK


@pytest.mark.torch
def test_a_negative_variance_keeps_its_gradient():
    q = pytest.importorskip("torch").tensor(-0.25, dtype=float, requires_grad=True)
    with pytest.warns(rx.RiccatiWarning, match="negative"):
        rx.kalman(1, 1, q, 1, [np.nan, 0], cov=0).loglik.backward()
    assert q.grad == pytest.approx(-0.5 / 0.75)


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize(
    "change",
    [
        {"q": np.diag([1, -1e-4])},
        {"q": np.diag([0, -1e-4]), "cov": np.diag([1, 0]), "c": [0, 1]},
        {"a": 1, "c": 0.7, "q": 1, "r": 0, "cov": np.linspace(1, 2, 50)[:, None, None]},
        {"a": 1, "c": 0.7, "q": 0, "r": 0, "y": [1], "cov": np.linspace(1, 2, 50)[:, None, None]},
    ],
)
def test_a_variance_that_is_barely_negative_does_not_warn(change):
    given = {"a": np.eye(2), "c": [1, 0], "r": 1, "y": [1, 2, 3], "cov": 0} | change
    assert rx.kalman(**given).cov.min() < 0


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_variance_that_rounding_made_negative_is_not_blamed_on_the_model():
    cov = 1e40 * np.linspace(1, 2, 50)[:, None, None]
    found = rx.kalman(1, 0.7, 1, 1, [1], cov=cov, throw=False)
    assert found.cov.min() < -1
    assert (found.status == rx.Status.INACCURATE).all()


@both
def test_a_result_is_immutable_and_can_be_indexed_and_pickled(draw, rng):
    found = run(draw(rng, batch=(3,)))
    assert_equal(pickle.loads(pickle.dumps(found)), found)
    assert_equal([*found][2], found[-1])
    assert repr(found[found.ok]).endswith("n=3, float64, 3 OK)")
    assert found[0].explain().endswith("is OK.")
    with pytest.raises(FrozenInstanceError):
        found.status = 0
    with pytest.raises(TypeError, match="cannot be unpacked"):
        _, _ = found[0]


def test_results_that_were_stored_in_format_1_open():
    horizon, filtered = pickle.loads((STORED / "recursions_format_1.pickle").read_bytes())
    assert (horizon.status.tolist(), horizon.failed_step.tolist()) == ([0, 3], [-1, 1])
    np.testing.assert_allclose(horizon[0].states[:, 0], [1, 0.4, 0.2])
    assert "at step 1" in horizon.explain()
    np.testing.assert_allclose([filtered.mean[0], filtered.cov[0, 0]], [1, 0.5])
    assert filtered.next_mean is filtered.smoothed_cov is None


def test_a_filter_that_was_stored_in_format_2_opens():
    stored = pickle.loads((STORED / "filtered_format_2.pickle").read_bytes())
    found = rx.kalman(1, 1, 1, 1, [2, np.nan, 4], cov=1, smooth=True)
    for name, field in vars(found).items():
        np.testing.assert_allclose(getattr(stored, name), field, rtol=1e-14)


@pytest.mark.jax
def test_a_program_that_jax_stored_with_a_filter_of_five_fields_runs():
    jax = pytest.importorskip("jax")
    rx.kalman(1, 1, 1, 1, [1], cov=1)
    program = jax.export.deserialize(bytearray((STORED / "filtered_format_1.jax").read_bytes()))
    found = program.call(np.float32(0))
    assert (type(found), found.failed_step, found.next_mean) == (rx.Filtered, 4, None)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_horizon_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"T = 1,000,000,000,000 steps need .* fewer steps\."):
        rx.tvlqr(A, B, 1, steps=10**12)
    y = np.broadcast_to(0.0, (3, 10**12, 1))
    with pytest.raises(MemoryError, match=r"steps of 3 members need .* fewer members"):
        rx.kalman(A, B, 1, 1, y, cov=1, history=True)


@pytest.mark.parametrize(
    "library", [pytest.param(k, marks=getattr(pytest.mark, k)) for k in ("jax", "torch")]
)
def test_the_tape_of_a_gradient_counts_too(library, monkeypatch):
    module, a, y = pytest.importorskip(library), np.eye(20) / 2, np.zeros(100_000, "float32")
    monkeypatch.setattr("riccatix._backends.numpy.memory_limit", lambda: 1e8)

    def loglik(q):
        return rx.kalman(a, a[0], q, 1, y, cov=1).loglik

    grad, q = (module.grad, 1.0) if library == "jax" else (module.func.grad, module.tensor(1.0))
    with pytest.raises(MemoryError, match=r"T = 100,000 steps need 0\.4 GB"):
        grad(loglik)(q)


def delayed_without_meta(masked):
    dask = pytest.importorskip("dask")
    return pytest.importorskip("dask.array").from_delayed(dask.delayed(masked), masked.shape, float)


def with_na(masked):
    return pytest.importorskip("pandas").DataFrame(masked.filled(np.nan)).convert_dtypes()


GAPS = {
    "masked": lambda masked: masked,
    "masked integers": lambda masked: masked.astype(int),
    "list of rows": list,
    "nested lists": lambda masked: [[*row] for row in masked],
    "dask": lambda masked: pytest.importorskip("dask.array").from_array(masked, 2),
    "dask integers": lambda masked: GAPS["dask"](masked.astype(int)),
    "list of dask rows": lambda masked: [*GAPS["dask"](masked)],
    "dask from a file": delayed_without_meta,
    "data frame": with_na,
    "its values": lambda masked: with_na(masked).to_numpy(),
}


@pytest.mark.parametrize("form", GAPS)
def test_a_mask_is_a_missing_measurement(form):
    y = np.ma.masked_equal([[1.0, 2], [99, 3], [99, 99], [4, 5]], 99)
    found, wanted = (rx.kalman(A, A, 1, 1, m, cov=1) for m in (GAPS[form](y), y.filled(np.nan)))
    assert float(found.loglik) == wanted.loglik


@both
def test_dask(draw, rng):
    da, data = pytest.importorskip("dask.array"), draw(rng, batch=(5,))
    found = run(data | {name: da.from_array(m, 2) for name, m in arrays_of(data).items()})
    assert "not computed yet" in repr(found)
    assert_equal(type(found)(*da.compute(*vars(found).values())), run(data))
