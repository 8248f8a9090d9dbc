"""Forward mode and Hessian-vector products of `tvlqr` and `kalman`, which run on dual numbers.

These tests launch the operations themselves, so that they need only NumPy.
"""

import numpy as np
import pytest
from scipy import linalg
from support import everyday_models
from support.exact_recursions import exact
from support.recursion_families import HARD, arrays_of, in_dtype, regulator, seasons, tracker
from support.recursion_promise import TINY, as_series, gradient_floor, norm, scales

import riccatix as rx
from riccatix._backends import HOST
from riccatix._constants import SOME_EXTENDED, SOME_UNSWEPT
from riccatix._kernel import cpu
from riccatix._operation import Task
from riccatix._routes import launch
from riccatix._signatures import Estimates, FilterSettings, Plan, RegulatorSettings

both = pytest.mark.parametrize("draw", [regulator, tracker])
on_both_routes = pytest.mark.usefixtures("kernel_on_and_off")


def derivative(data, change, outer=None, names=()):
    """The tangents of all fields, or with cotangents `outer` those of the gradients in `names`."""
    if "y" in data:
        settings = FilterSettings(*[True] * len(FilterSettings._fields))
        task, record = Task("filter_derivative", settings=settings), Estimates
    else:
        task, record = Task("regulator_derivative", settings=RegulatorSettings(data["steps"])), Plan
    inputs, dtype = task.operation.inputs, data["a"].dtype

    def with_all_axes(array, operand):
        return np.asarray(array if np.ndim(array) >= len(operand.axes) else [array], dtype)

    def operands(given):
        return [with_all_axes(given[m.name], m) if m.name in given else None for m in inputs]

    if outer is None:
        found = launch(HOST, task, (*operands(data), *operands(change)))
        return {name: m for name, m in zip(record._fields, found, strict=True) if m is not None}
    task = task._replace(needs_gradient=tuple(m.name in names for m in inputs))
    cotangents = record(**{name: np.asarray(m, dtype) for name, m in outer.items()})
    found = launch(HOST, task, (*operands(data), *cotangents, *operands(change)))
    pairs = zip(inputs, found, strict=True)
    return {m.name: h.reshape(data[m.name].shape) for m, h in pairs if h is not None}


def relative_size(data, change):
    return sum(norm(m) / (norm(np.nan_to_num(data[name])) or 1) for name, m in change.items())


def tangent_errors(data, change):
    """The relative error of each field at each step, against high precision."""
    true, wanted = (exact(data, *changes, smooth=True) for changes in ([], [change]))
    found, share = as_series(derivative(data, change)), TINY * relative_size(data, change)
    return np.array(
        [
            norm(mine - right) / max(norm(right), share * scale, 1e-300)
            for name, sizes in scales(data, true).items()
            for mine, right, scale in zip(found[name], as_series(wanted)[name], sizes, strict=True)
        ]
    )


def product_errors(data, change, rng, field=None, names="aqr"):
    """The relative error of each block of a Hessian-vector product, along one direction."""
    true = exact(data)
    field = field or ("loglik" if "y" in data else "inputs" if "start" in data else "gain")
    outer = {field: rng.standard_normal(np.shape(true[field])).astype(data["a"].dtype)}
    errors = []
    for name, block in derivative(data, change, outer, names).items():
        other = rng.choice([-1.0, 1.0], block.shape)
        wanted = np.vdot(exact(data, change, {name: other})[field], outer[field])
        floor = relative_size(data, change) * gradient_floor(data, true, outer, name)
        errors.append(abs(np.vdot(block, other) - wanted) / max(norm(block), floor))
    return np.array(errors)


def any_change(data, rng, names=None):
    """Its entries are exact in single precision."""
    return {name: rng.integers(-8, 9, data[name].shape) / 8 for name in names or arrays_of(data)}


def relative_change(data, rng):
    """It keeps the zeros, as the change of a model's parameter does."""
    return {name: data[name] * rng.choice([-2, -0.5, 1, 4]) for name in "aqr"}


@pytest.fixture
def summaries(monkeypatch):
    """Has the summary of each call of the kernel. The array code is taken away."""
    found, run = [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda *given: found.append(run(*given)) or found[-1])
    monkeypatch.delattr("riccatix._routes.array_code.fill")
    return found


@both
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (4, 1), (5, 2), (9, 10)])
def test_all_operands_and_fields_in_the_kernel(draw, n, m, summaries, rng):
    data = draw(rng, n, m, 3)
    change = any_change(data, rng)
    assert tangent_errors(data, change).max() < 1e-9
    assert product_errors(data, change, rng, names=[*change]).max() < 1e-10
    assert not any(summary & SOME_EXTENDED for summary in summaries)


@both
def test_the_products_of_each_field(draw, summaries, rng):
    data = draw(rng)
    for field in exact(data):
        assert product_errors(data, any_change(data, rng), rng, field).max() < 1e-10, field


@both
@pytest.mark.parametrize("limit", ["baseline", "avx2", "avx512"])
def test_each_instruction_set_in_both_precisions(draw, limit, summaries, request, rng):
    request.addfinalizer(lambda: cpu.native.choose_instruction_set(cpu.instruction_set))
    if cpu.native.choose_instruction_set(limit) != limit:
        pytest.skip(f"this processor has no {limit}")
    data, last = draw(rng, 2, 2, 6), "cov" if draw is tracker else "final"
    data.pop("s", None)
    for name, factor in ((last, 1), (last, 1e6), (last, 1e14), ("r", 1e-14)):
        given, change = data | {name: factor * data[name]}, any_change(data, rng, "aq")
        assert tangent_errors(given, change).max() < 1e-6
        assert product_errors(given, change, rng).max() < 1e-6
    assert {bool(summary & SOME_EXTENDED) for summary in summaries} == {False, True}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", [*HARD, *everyday_models.FILTERS, *everyday_models.REGULATORS])
def test_hard_and_everyday_models(model, dtype, summaries, rng):
    data = in_dtype(model(rng, dtype) if model in HARD else model(rng, steps=30), dtype)
    change = relative_change(data, rng)
    assert tangent_errors(data, change).max() < 1e-5
    assert product_errors(data, change, rng, names="qr").max() < 1e-5


@pytest.mark.parametrize("model", everyday_models.FILTERS)
def test_no_parameters_of_an_everyday_model_give_a_nan(model, summaries, rng):
    for _ in range(40):
        data = model(rng)
        change = relative_change(data, rng)
        found = derivative(data, change) | derivative(data, change, {"loglik": 1}, "acqr")
        assert all(np.isfinite(m).all() for m in found.values())


def test_a_change_goes_on_after_the_covariance_has_settled(summaries, rng):
    # The filter starts in its steady state, and the change of its covariance does not.
    a, c, q, r = np.array([[1, 1], [0, 1.0]]), np.eye(1, 2), np.diag([0.3, 0.1]), np.eye(1)
    data = {"a": a, "c": c, "q": q, "r": r, "y": rng.standard_normal((120, 1))}
    data["cov"] = linalg.solve_discrete_are(a.T, c.T, q, r)
    data["cov"] = rx.kalman(**data).next_cov
    assert tangent_errors(data, {"q": np.eye(2)}).max() < 1e-9
    assert product_errors(data, {"q": np.eye(2)}, rng).max() < 1e-9
    assert not any(summary & SOME_UNSWEPT for summary in summaries)


@pytest.mark.parametrize("name", ["a", "c", "r"])
def test_a_change_of_a_zero_or_a_one_is_not_skipped(name, summaries, rng):
    data = {"a": np.eye(6, k=1), "c": np.eye(2, 6), "q": np.eye(6), "r": np.eye(2)}
    data |= {"cov": np.eye(6), "y": rng.standard_normal((8, 2))}
    assert tangent_errors(data, any_change(data, rng, name)).max() < 1e-9
    assert product_errors(data, any_change(data, rng, name), rng).max() < 1e-9


@on_both_routes
def test_no_prior_is_so_vague_that_a_finite_result_is_wrong(rng):
    data, is_finite = seasons(rng, "float64"), []
    data["y"] = data["y"][:16]
    for digits in (10, 20, 26, 30):
        given = in_dtype(data | {"cov": 1.3 * 10.0**digits * np.eye(13)}, "float64")
        change = {"a": np.diag(np.arange(13.0))}
        errors = tangent_errors(given, change), product_errors(given, change, rng, names="q")
        assert not any((m > 1e-5).any() for m in errors)
        is_finite.append([np.isfinite(m).all() for m in errors])
    assert (is_finite[0], is_finite[-1]) == ([True, True], [False, False])


@on_both_routes
def test_a_change_that_cancels_in_double_precision(rng):
    # The input undoes all but R / (R + 1) of a drift, which the values do not depend on in norm.
    for a, b in rng.uniform(0.5, 2, (12, 2, 1, 1)):
        data = {"a": a, "b": b, "q": [[1]], "r": [[1e-13]], "final": [[1]], "drift": [0]}
        data = in_dtype(data | {"steps": 1}, "float64")
        assert tangent_errors(data, {"drift": np.ones(1)}).max() < 1e-9
        assert product_errors(data, {"drift": np.ones(1)}, rng, "x_linear", "a").max() < 1e-9


@on_both_routes
@both
def test_a_member_that_fails_or_has_no_usable_tangent(draw, rng):
    data = draw(rng, batch=(5,))
    change = {"q": np.ones_like(data["q"])}
    data["r"][1:3] *= -1e3
    change["q"][2:4] = 0
    change["q"][4, 0, 0, 0] = np.nan
    outer = {name: np.ones_like(m) for name, m in derivative(data, change).items()}
    outer = {name: outer[name] for name in ("loglik", "gain") if name in outer}
    for found in (derivative(data, change) | derivative(data, change, outer, "aq")).values():
        assert np.isfinite(found[0]).all()
        assert np.isnan(found[[1, 4]]).all()
        assert not found[2:4].any()


@on_both_routes
def test_the_tangent_of_a_missing_measurement_may_be_nan(rng):
    data = tracker(rng)
    found, wanted = (derivative(data, {"y": m}) for m in (data["y"], np.nan_to_num(data["y"])))
    assert np.isfinite(found["loglik"])
    assert found["loglik"] == wanted["loglik"]


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_tangent_of_any_size(size, summaries, rng):
    data = tracker(rng)
    change = any_change(data, rng, "aq")
    found = derivative(data, {name: size * m for name, m in change.items()})
    for name, wanted in derivative(data, change).items():
        np.testing.assert_allclose(found[name] / size, wanted, atol=1e-12)
