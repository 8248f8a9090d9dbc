"""The derivatives of `tvlqr` and `kalman`, in JAX and PyTorch."""

import re

import numpy as np
import pytest
from support import cupy_double, everyday_models
from support.exact_recursions import exact
from support.recursion_families import (
    HARD,
    arrays_of,
    barriers,
    in_dtype,
    reference_cases,
    regulator,
    run,
    seasons,
    tracker,
    with_unused_nans,
)
from support.recursion_promise import gradient_floor, norm

import riccatix as rx
from riccatix._backends import HOST, backend_of
from riccatix._constants import SOME_EXTENDED
from riccatix._kernel import cpu
from riccatix._operation import Task, map_present, without_gaps
from riccatix._routes import launch
from riccatix._signatures import Estimates, FilterSettings, RegulatorSettings

both = pytest.mark.parametrize("draw", [regulator, tracker])
B = np.array([0, 0.5])
SMOOTHED = {"smoothed_mean", "smoothed_cov"}


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax(request):
    module = pytest.importorskip("jax")
    request.getfixturevalue("strict_jax")
    return module


def gradients(torch, data, outer, names=None):
    given = {
        name: torch.tensor(data[name], requires_grad=True) for name in names or arrays_of(data)
    }
    options = {"smooth": True} if outer.keys() & SMOOTHED else {}
    found = run(data | given, throw=False, **options)
    loss = sum((getattr(found, name) * torch.tensor(m)).sum() for name, m in outer.items())
    return dict(
        zip(given, (g.numpy() for g in torch.autograd.grad(loss, [*given.values()])), strict=True)
    )


def check_gradients(torch, data, tolerance, rng, name=None):
    """Each gradient of one field, along one direction and relative to its own norm or floor."""
    smooth = name in SMOOTHED
    dtype, fields = data["a"].dtype, exact(data, smooth=smooth)
    name = name or rng.choice([*fields])
    outer = {name: np.asarray(rng.standard_normal(np.shape(fields[name])), dtype)}
    for argument, gradient in gradients(torch, data, outer).items():
        change = rng.standard_normal(gradient.shape)
        wanted = np.vdot(exact(data, {argument: change}, smooth=smooth)[name], outer[name])
        size = max(norm(gradient), gradient_floor(data, fields, outer, argument))
        assert abs(np.vdot(gradient, change) - wanted) <= tolerance * size, (name, argument)


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("name", Estimates._fields)
def test_the_gradients_of_each_field_of_the_filter(name, torch, rng):
    data = tracker(rng)
    check_gradients(torch, data, 1e-11, rng, name)
    constant = {k: data[k][0] for k in ("a", "c", "q", "r")}
    check_gradients(torch, data | constant | {"cov": 1e3 * data["cov"]}, 1e-6, rng, name)


@pytest.mark.torch
@pytest.mark.parametrize("name", ["forecast_var", "step_loglik", *sorted(SMOOTHED)])
def test_the_gradients_of_later_fields_with_a_vague_prior(name, torch, rng):
    data = in_dtype(seasons(rng, "float64"), "float64")
    check_gradients(torch, data | {"y": data["y"][:40]}, 1e-5, rng, name)


@pytest.mark.torch
def test_only_a_gradient_through_the_smoothed_fields_is_array_code(torch, rng, monkeypatch):
    monkeypatch.delattr("riccatix._routes.array_code.fill")
    data = tracker(rng)
    a = torch.tensor(data["a"], requires_grad=True)
    found = run(data | {"a": a}, smooth=True)
    sum(getattr(found, k).sum() for k in Estimates._fields if k not in SMOOTHED).backward()
    assert a.grad.isfinite().all()


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
@both
def test_gradients_against_high_precision(draw, torch, rng):
    for _ in range(12):
        data = draw(rng)
        # Some arguments are constant in time, and some are absent.
        for name in ("a", "q", "r", "drift"):
            data[name] = data[name][0] if rng.random() < 0.5 else data[name]
        optional = ("s", "drift", "q_linear", "r_linear", "final_linear", "start", "mean")
        share = rng.choice([0, 0.5, 1])
        data = {k: m for k, m in data.items() if k not in optional or rng.random() < share}
        check_gradients(torch, data, 1e-12, rng)


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("family", HARD)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-5)])
def test_gradients_of_problems_that_cancel_heavily(family, dtype, tolerance, torch, rng):
    check_gradients(torch, in_dtype(family(rng, dtype), dtype), tolerance, rng)


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_gradient_that_a_cheap_input_makes_tiny(torch):
    # The input undoes all but R / (R + 1) of a drift, which the values do not depend on in norm.
    data = {"a": 1.3, "b": 1.0, "q": 1.0, "r": 1e-14, "final": 1.0, "drift": 0.0}
    data = in_dtype(data | {"steps": 1}, "float64")
    found = gradients(torch, data, {"x_linear": np.array([[1.0], [0]])})["drift"]
    assert found == pytest.approx(1.3e-14, rel=1e-9, abs=0)


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_trial_sees_a_closed_loop_that_cancels(torch, rng):
    for a, b in rng.uniform(0.5, 2, (40, 2, 1, 1)):
        data = {"a": a, "b": b, "q": [[1]], "r": [[1e-13]], "final": [[1]], "drift": [0]}
        outer = {"x_linear": np.array([[1.0], [0]])}
        found = gradients(torch, in_dtype(data | {"steps": 1}, "float64"), outer, ["drift"])
        assert found["drift"] == pytest.approx(a[0] * 1e-13 / (b[0] ** 2 + 1e-13), rel=1e-6, abs=0)


def first_result(data, true):
    """The cotangent of `loglik`, of the sum of the first inputs, or of the first gain."""
    if "y" in data:
        return {"loglik": 1.0}
    name = "inputs" if "start" in data else "gain"
    outer = np.zeros_like(true[name], data["a"].dtype)
    outer[0] = 1
    return {name: outer}


def nan_or_right(torch, data, rng, names=None, outer=None):
    """Checks each finite gradient along one direction, and returns the names of the others."""
    true = exact(data)
    outer = outer or first_result(data, true)
    found = gradients(torch, data, outer, names)
    for argument, gradient in found.items():
        if np.isfinite(gradient).all():
            change = rng.choice([-1.0, 1.0], gradient.shape)
            slopes = exact(data, {argument: change})
            wanted = sum(np.vdot(slopes[name], m) for name, m in outer.items())
            scale = max(norm(gradient), gradient_floor(data, true, outer, argument))
            assert abs(np.vdot(gradient, change) - wanted) <= 1e-5 * scale, argument
    return [name for name, gradient in found.items() if not np.isfinite(gradient).all()]


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_the_gradients_of_the_reference_cases(torch, rng):
    for case, data in reference_cases(most_array_steps=20):
        lost = nan_or_right(torch, data, rng, names="aqr")
        assert not lost or case["gradient"] == "right-or-nan", case["id"]


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("model", everyday_models.FILTERS + everyday_models.REGULATORS)
def test_the_gradients_of_everyday_models_are_right(model, torch, rng):
    assert not nan_or_right(torch, in_dtype(model(rng, steps=40), "float64"), rng)


@pytest.mark.torch
@pytest.mark.parametrize("model", everyday_models.FILTERS + everyday_models.REGULATORS)
def test_no_parameters_of_an_everyday_model_give_a_nan(model, torch, rng):
    for _ in range(40):
        data = model(rng)
        found = gradients(torch, data, first_result(data, vars(run(data))))
        assert all(np.isfinite(gradient).all() for gradient in found.values())


@pytest.mark.torch
def test_the_gradient_of_a_factor_model_runs_in_double_precision(torch, rng, monkeypatch):
    summaries, launch = [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda *given: summaries.append(launch(*given)) or 0)
    data = everyday_models.factors(rng, sensors=150)
    gradients(torch, data | {"r": data["r"] / 10}, {"loglik": 1.0})
    assert [summary & SOME_EXTENDED for summary in summaries] == [0, 0]


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_no_prior_is_so_vague_that_a_finite_gradient_is_wrong(torch, rng):
    data, lost = seasons(rng, "float64"), []
    data["y"] = data["y"][:20]
    for digits in (6, 9, 12, 18, 24, 26, 28):
        given = in_dtype(data | {"cov": 1.3 * 10.0**digits * np.eye(13)}, "float64")
        lost.append(nan_or_right(torch, given, rng, names="acqr"))
    assert lost[:4] == [[]] * 4
    assert lost[-1]


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_gradient_that_is_lost_costs_the_others_nothing(torch, rng):
    # A goal is a huge final weight. The input that reaches it hardly depends on R.
    a, b = [[1, 0.1], [0, 1]], [[0.005], [0.1]]
    data = {"a": a, "b": b, "q": np.zeros((2, 2)), "r": [[1]], "start": [0, 0], "steps": 30}
    data = in_dtype(data | {"final": 1e22 * np.eye(2), "final_linear": [-1e22, 0]}, "float64")
    assert nan_or_right(torch, data, rng, names="qr") == ["r"]


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_gradient_that_cancels_to_zero_is_not_lost(torch, rng):
    # With as many free inputs as states, the gain is B^-1 A whatever Q is.
    data = {k: m for k, m in regulator(rng, 2, 2).items() if k in ("a", "b", "q", "final", "steps")}
    assert not nan_or_right(torch, data | {"r": np.zeros((2, 2))}, rng, names="q")


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_flagged_value_keeps_a_gradient_that_is_right(torch, rng):
    data = {"a": [[1]], "c": [[0.7]], "q": [[1e12]], "r": [[0.3]], "cov": [[1e26]], "y": [[1], [2]]}
    data = in_dtype(data, "float64")
    assert run(data, throw=False).status == rx.Status.INACCURATE
    assert not nan_or_right(torch, data, rng, names="q")


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_nan_that_no_measurement_depends_on_reaches_no_gradient(torch, rng):
    data = tracker(rng, steps=8)
    outer = {"loglik": 1.0, "mean": np.ones((8, 3)), "smoothed_mean": np.ones((8, 3))}
    outer |= dict.fromkeys(["forecast", "forecast_var"], 1.0 * ~np.isnan(data["y"]))
    wanted = gradients(torch, data, outer)
    for name, gradient in gradients(torch, with_unused_nans(data), outer).items():
        assert np.isfinite(gradient).all()
        np.testing.assert_allclose(gradient, wanted[name], atol=1e-13)


@pytest.mark.torch
@pytest.mark.usefixtures("kernel_on_and_off")
@both
def test_a_failed_member_has_a_zero_gradient_if_it_is_masked_and_else_nan(draw, torch, rng):
    data, name = draw(rng, batch=(3,)), "mean" if draw is tracker else "states"
    data["r"][1:] *= -1e3
    outer = np.ones_like(getattr(run(data, throw=False), name))
    outer[2] = 0
    for gradient in gradients(torch, data, {name: outer}).values():
        assert np.isfinite(gradient[0]).all()
        assert np.isnan(gradient[1]).all()
        assert not gradient[2].any()


@pytest.mark.torch
@both
def test_pytorch_in_both_modes_and_to_second_order(draw, torch, rng):
    data = draw(rng, 2, 2, 2)
    # Numbers for weights, and no gaps, which finite differences cannot move.
    data |= {"q": np.array(2.0), "r": np.array([1.0, 2])[:, None, None]}
    data = {k: np.nan_to_num(m) for k, m in data.items() if k not in ("final", "cov")}
    names, last = [*arrays_of(data)], "cov" if draw is tracker else "final"

    def fields(number, *arrays):
        options = {"smooth": True} if draw is tracker else {}
        found = run(data | {last: number} | dict(zip(names, arrays, strict=True)), **options)
        return tuple(m for m in vars(found).values() if m.is_floating_point())

    at = [torch.tensor(m, requires_grad=True) for m in (np.array(3.0), *arrays_of(data).values())]
    assert torch.autograd.gradcheck(fields, at, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(fields, at, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.torch
def test_torch_compile(torch):
    def loss(r):
        loglik = rx.kalman(torch.eye(2), B, 1.0, r, [1.0, 2.0], cov=1.0).loglik
        return loglik + rx.tvlqr(torch.eye(2), B, 1.0, r, steps=3).gain.sum()

    r = torch.tensor(2.0, requires_grad=True)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(torch.autograd.grad(compiled(r), r), torch.autograd.grad(loss(r), r))


@pytest.mark.jax
@both
def test_jax_to_third_order_under_jit_and_vmap(draw, jax, rng):
    from jax.test_util import check_grads

    data, name = draw(rng, 2, 1, 3), "loglik" if draw is tracker else "inputs"

    def field(scale, r):
        return getattr(run(data | {"a": scale * data["a"], "r": r}), name)

    at = jax.numpy.array([0.5, 1.0]), jax.numpy.array(2.0)
    check_grads(jax.jit(jax.vmap(field, (0, None))), at, order=3, eps=1e-5)


@pytest.mark.jax
@both
def test_jacobians_and_hessians_in_jax_never_leave_the_kernel(draw, jax, monkeypatch, rng):
    monkeypatch.delattr("riccatix._routes.array_code.fill")
    data, name = draw(rng), "forecast" if draw is tracker else "inputs"

    def field(q):
        return getattr(run(data | {"q": q}), name)

    def loss(q):
        return (field(q) ** 2).sum()

    q = data["q"][0]
    np.testing.assert_allclose(jax.jacfwd(field)(q), jax.jacrev(field)(q), atol=1e-12)
    found = jax.jit(jax.hessian(loss))(q)
    np.testing.assert_allclose(found, jax.jacrev(jax.grad(loss))(q), atol=1e-12)
    assert abs(found).max() > 1e-3


@pytest.mark.jax
def test_a_tangent_under_jit_does_not_pay_for_a_smoother_that_it_does_not_read(jax, rng):
    data = tracker(rng, steps=77)

    def loss(q):
        return run(data | {"q": q}, smooth=True).loglik

    text = jax.jit(lambda q: jax.jvp(loss, (q,), (q,))[1]).lower(data["q"][0]).as_text()
    assert "-> (tensor<f64>, tensor<77x3xf64>)" in text


@pytest.mark.jax
def test_jax_array_code_in_its_default_precision(monkeypatch, rng):
    jax, data = pytest.importorskip("jax"), in_dtype(barriers(rng, "float32"), "float32")

    def loss(q):
        return run(data | {"q": q}).inputs.sum()

    wanted = jax.value_and_grad(loss)(data["q"])
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    found = jax.jit(jax.value_and_grad(loss))(data["q"])
    for mine, theirs in zip(found, wanted, strict=True):
        assert mine.dtype == "float32"
        assert np.linalg.norm(mine - theirs) <= 1e-5 * np.linalg.norm(theirs)


@pytest.mark.jax
def test_the_traced_array_code_does_not_grow_with_the_steps(jax, monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")

    def lines(steps):
        program = jax.jit(lambda q: rx.tvlqr(1.0, 1.0, q, steps=steps).gain).lower(1.0)
        return program.as_text().count("\n")

    assert lines(5) == lines(5000)


@pytest.mark.jax
def test_nothing_that_is_constant_or_unused_is_stored_for_each_step(jax):
    def loss(a):
        return (
            rx.tvlqr(a, B, 1.0, steps=777).gain.sum()
            + rx.kalman(a, B, 1.0, 1.0, np.ones(777), cov=1.0).loglik
        )

    text = jax.jit(jax.value_and_grad(loss)).lower(np.eye(2) / 2).as_text()
    assert "777x1x2" in text
    assert not re.search("77[78]x2x2", text)


@pytest.mark.jax
@pytest.mark.parametrize("name", ["x", "x_linear"])
def test_either_part_of_the_cost_to_go_can_be_read_alone(name, jax, rng):
    data = regulator(rng)
    found = jax.jit(lambda a: getattr(run(data | {"a": a}), name))(data["a"])
    np.testing.assert_array_equal(found, getattr(run(data), name))


def every_job(lib, put, draw, data):
    """The values, and the gradients of half their squares."""
    task = Task("regulator", settings=RegulatorSettings(steps=data["a"].shape[-3]))
    if draw is tracker:
        task = Task("filter", settings=FilterSettings(*[True] * len(FilterSettings._fields)))
    arrays = map_present(put, map(data.get, task.operation.operand_names))
    fields = launch(lib, task, arrays)[:-2]
    task = task._replace(name=f"{task.name}_derivative", needs_gradient=(True,) * len(arrays))
    outer = fields
    if draw is tracker:
        outer = Estimates(*fields)._replace(smoothed_mean=None, smoothed_cov=None)
    return without_gaps([*fields, *launch(lib, task, (*arrays, *outer))])


@both
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 20), (12, 1), (9, 9), (32, 32)])
def test_the_cuda_source_agrees_and_stays_inside_its_workspace(draw, n, m, monkeypatch, rng):
    data = draw(rng, n, m, 3, (3,))
    data["r"][1] *= -1e3
    data["cov" if draw is tracker else "final"][2] *= 1e10
    wanted = every_job(HOST, np.asarray, draw, data)
    monkeypatch.delattr("riccatix._routes.array_code.fill")
    with cupy_double.installed(monkeypatch):
        found = every_job(backend_of(cupy_double.put(0.0)), cupy_double.put, draw, data)
    for mine, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(mine.get(), theirs, atol=1e-7 * np.nanmax(abs(theirs)))
