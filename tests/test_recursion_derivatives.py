"""The derivatives of `tvlqr` and `kalman`, in JAX and PyTorch."""

import re

import cupy_double
import numpy as np
import pytest
from exact_recursions import exact
from recursion_families import HARD, arrays_of, barriers, in_dtype, regulator, run, seasons, tracker

import riccatix as rx
from riccatix._backends import HOST, backend_of
from riccatix._operation import Task, map_present, without_gaps
from riccatix._routes import launch

both = pytest.mark.parametrize("draw", [regulator, tracker])
B = np.array([0, 0.5])


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax(request):
    module = pytest.importorskip("jax")
    request.getfixturevalue("strict_jax")
    return module


def gradients(torch, data, outer):
    given = {name: torch.tensor(m, requires_grad=True) for name, m in arrays_of(data).items()}
    found = run(data | given, throw=False)
    loss = sum((getattr(found, name) * torch.tensor(m)).sum() for name, m in outer.items())
    return dict(
        zip(given, (g.numpy() for g in torch.autograd.grad(loss, [*given.values()])), strict=True)
    )


def check_gradients(torch, data, tolerance, rng):
    """Each gradient, along one direction and relative to its own norm."""
    dtype, fields = data["a"].dtype, exact(data)
    name = rng.choice([*fields])
    outer = np.asarray(rng.standard_normal(np.shape(fields[name])), dtype)
    for argument, gradient in gradients(torch, data, {name: outer}).items():
        change = rng.standard_normal(gradient.shape)
        wanted = np.vdot(exact(data, {argument: change})[name], outer)
        size = np.linalg.norm(gradient.astype(float).ravel())
        assert abs(np.vdot(gradient, change) - wanted) <= tolerance * size + 1e-100, (
            name,
            argument,
        )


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
def test_a_gradient_without_enough_digits_is_nan(torch, rng):
    data = in_dtype(seasons(rng, "float64") | {"cov": 1e24 * np.eye(13)}, "float64")
    assert np.isnan(gradients(torch, data, {"loglik": 1.0})["q"]).all()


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
        return (
            *vars(run(data | {last: number} | dict(zip(names, arrays, strict=True)))).values(),
        )[:-2]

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


def every_job(lib, put, draw, data):
    """The values, and the gradients of half their squares."""
    task = Task("filter" if draw is tracker else "regulator", extras=(data["a"].shape[-3], True))
    arrays = map_present(put, (data.get(argument.name) for argument in task.operation.inputs))
    fields = launch(lib, task, arrays)[:-2]
    task = task._replace(name=f"{task.name}_derivative", needs_gradient=(True,) * len(arrays))
    return without_gaps([*fields, *launch(lib, task, (*arrays, *fields))])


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
