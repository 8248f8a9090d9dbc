"""What every operation must do, on the examples that it states."""

import numpy as np
import pytest

from riccatix._backends import HOST, backend_of
from riccatix._kernel.cuda_check import compare
from riccatix._kernel.jobs import job_of
from riccatix._operation import (
    Task,
    describe_task,
    from_description,
    operation_named,
    with_gaps,
    without_gaps,
)
from riccatix._routes import launch
from riccatix._signatures import AXES, OPERATIONS


@pytest.fixture(params=OPERATIONS)
def operation(request):
    return operation_named(request.param)


@pytest.fixture
def example(operation):
    """The last example as a function of its operands, six members of those, and its results."""
    *_, (task, arrays) = operation.examples()

    def function(*given):
        spread = with_gaps([m is not None for m in arrays], given)
        found = launch(backend_of(given[0]), task, spread)
        return without_gaps(found[: len(found) - operation.diagnostics] or found)

    given = [m[:6] for m in without_gaps(arrays)]
    return function, given, function(*given)


def assert_same(found, wanted, get=np.asarray):
    """Complex results are eigenvalues, which have no order."""
    for mine, theirs in zip(map(get, found), wanted, strict=True):
        assert mine.dtype == theirs.dtype
        if mine.dtype.kind == "c":
            mine, theirs = np.sort(abs(mine)), np.sort(abs(theirs))
        np.testing.assert_allclose(1.0 * mine, 1.0 * theirs, rtol=1e-9, atol=1e-11, strict=True)


def test_the_kernel_agrees_with_the_array_code(operation):
    if operation.kernel is None:
        pytest.skip("it has only array code")
    for task, arrays in operation.examples():
        compare(task, arrays, without_gaps(launch(HOST, task, arrays)))


@pytest.mark.usefixtures("kernel_on_and_off")
def test_the_batch_axes_broadcast(example):
    function, given, wanted = example
    repeated = [np.stack([m[0]] * 2)[:, None] if i % 2 else m[0] for i, m in enumerate(given)]
    repeated[0] = np.stack([repeated[0]] * 3)
    assert_same(function(*repeated), [np.broadcast_to(m[0], (2, 3, *m.shape[1:])) for m in wanted])


def test_every_backend(example, backend):
    function, given, wanted = example
    found = (backend.compile or (lambda f: f))(function)(*map(backend.put, given))
    assert all(map(backend.owns, found))
    assert_same(found, wanted, backend.get)


def test_dask(example):
    da, (function, given, wanted) = pytest.importorskip("dask.array"), example
    assert_same(da.compute(*function(*(da.from_array(m, 2) for m in given))), wanted)


@pytest.fixture(params=[pytest.param(n, marks=getattr(pytest.mark, n)) for n in ("jax", "torch")])
def transforms(request):
    """The library's vmap, jvp and vjp, and how an array gets there."""
    library = pytest.importorskip(request.param)
    if request.param == "torch":
        return library.func, library.tensor
    request.getfixturevalue("strict_jax")
    return library, library.numpy.asarray


def test_vmap(example, transforms):
    (function, given, wanted), (library, put) = example, transforms
    axes = tuple(m.ndim - 1 if i % 2 else 0 for i, m in enumerate(given))
    moved = [put(np.moveaxis(m, 0, axis)) for m, axis in zip(given, axes, strict=True)]
    assert_same(library.vmap(function, axes)(*moved), wanted)


def test_the_two_modes_of_differentiation_agree(operation, example, transforms, rng):
    has_none = operation is operation_named("peak_gain_derivative")
    if has_none or operation.diagnostics == len(operation.outputs):
        pytest.skip("it has no derivative")
    (function, given, _), (library, put) = example, transforms

    def loss(*given):
        return sum((m * m).real.sum() for m in function(*given))

    at, changes = tuple(map(put, given)), tuple(put(rng.standard_normal(m.shape)) for m in given)
    value, slope = library.jvp(loss, at, changes)
    gradients = library.vjp(loss, *at)[1](value**0)
    products = [float((g * change).sum()) for g, change in zip(gradients, changes, strict=True)]
    assert sum(products) == pytest.approx(float(slope), rel=1e-9)
    assert slope != 0


def test_a_job_knows_each_size_that_its_signature_names():
    task, model = next(iter(operation_named("filter").examples()))
    job = job_of(task, "float64", model)
    assert job.sizes == {"n": 3, "p": 2, "steps": 4, "kept": 1}
    assert dict(zip(AXES, job.numbers[-len(AXES) :], strict=True))["p"] == 2


def test_a_second_derivative_of_the_filter_that_was_stored_in_format_4_keeps_its_seeds():
    task = Task("filter_derivative", needs_gradient=(True,) * 8, settings=(False, True))
    places = [True] * 8 + [True, False, False] + [True] + [False] * 7
    task, arrays = from_description(describe_task(task, places), "acqrypdmLA")
    seeds = task.operation.seeds(task, arrays)
    assert (without_gaps(seeds.cotangents), seeds.tangents) == (["L"], [["A", *[None] * 7]])


def test_a_task_survives_as_text(operation):
    for task, arrays in operation.examples():
        text = describe_task(task, [m is not None for m in arrays])
        read = from_description(text, without_gaps(arrays))[0]
        assert (read, type(read.settings)) == (task, type(task.settings))
