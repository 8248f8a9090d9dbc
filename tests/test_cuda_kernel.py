"""The CUDA entry point and its launcher, with the threads simulated on the CPU."""

import shutil

import cases
import cupy_double
import numpy as np
import pytest
import simulated_cuda
from cases import error_of
from families import plain, with_failures, with_g

import riccatix as rx
from riccatix._kernel import cuda, cuda_source
from riccatix._solve import arrays

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="the simulation needs g++")


@pytest.fixture(autouse=True)
def fresh_device(monkeypatch):
    monkeypatch.setattr(cuda, "_checked", {})
    monkeypatch.setattr(cuda, "_distrusted_devices", set())
    with cupy_double.installed(monkeypatch):
        yield


@pytest.fixture
def no_array_route(monkeypatch):
    monkeypatch.delattr(arrays, "solve")


def put(data):
    return {name: cupy_double.put(matrix) for name, matrix in data.items()}


@pytest.mark.usefixtures("no_array_route")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_batch_that_does_not_fill_its_last_block(solve, dtype, monkeypatch, rng):
    monkeypatch.setattr(cuda, "MEMBERS_PER_LAUNCH", 100)
    data = plain(rng, 4, 2, (3, 1), e=True, s=True, dtype=dtype)
    data["r"] = np.linspace(1, 9, 47, dtype=dtype)[:, None, None]
    data["b"] = np.asfortranarray(data["b"][0, 0])
    found = solve(**put(data))
    assert found.x.shape == (3, 47, 4, 4)
    assert found.ok.get().all()
    monkeypatch.undo()
    wanted = solve(**data)
    assert error_of(found.x.get(), wanted.x) < np.finfo(dtype).eps
    assert error_of(found.gain.get(), wanted.gain) < np.finfo(dtype).eps


def test_failures_and_g(kind, solve, rng):
    data = with_failures(rng, kind)
    found, wanted = solve(**put(data), throw=False), solve(**data, throw=False)
    np.testing.assert_array_equal(found.status.get(), wanted.status)
    data = with_g(plain(rng, 2, 2, (5,), e=True))
    assert error_of(solve(**put(data)).x.get(), solve(**data).x) < 3e-16
    assert len(cuda._checked) == 2


def test_a_clean_batch_takes_no_wait_per_iteration(rng):
    data = put(plain(rng, 4, 2, (70,)))
    rx.care(**data)
    cupy_double.traffic.clear()
    rx.care(**data)
    assert cupy_double.traffic["waits"] <= 4


@pytest.mark.usefixtures("no_array_route")
def test_the_reference_cases(monkeypatch):
    limit = cuda_source.MAX_ORDER["float64"]
    suited = [
        case
        for collection in ("benchmarks", "stress", "reports")
        for case in cases.load(collection)
        if case.expect == "solution"
        and case.x.dtype == float
        and max(case.data["b"].shape) <= limit
    ]
    names = {cuda_source.entry_name("float64", *case.data["b"].shape) for case in suited}
    simulated_cuda.prepare(cuda_source.source(), names)
    monkeypatch.setattr(cuda, "_check", lambda *given: None)
    solutions = [getattr(rx, case.kind)(**put(case.data)) for case in suited]
    assert len(suited) > 150
    for case, solution in zip(suited, solutions, strict=True):
        assert error_of(solution.x.get(), case.x) <= 1e-14, case.name
    assert sum(solution.used_qz.get() for solution in solutions) < 0.05 * len(suited)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (("namespace riccatix {", "namespace riccatix { syntax error"), "CalledProcessError"),
        (("low += fused(a, b, high - total);", ""), "differs from the array code"),
    ],
    ids=["does not compile", "loses the last digits"],
)
def test_a_faulty_kernel_warns_once_and_the_array_code_takes_over(fault, cause, monkeypatch, rng):
    faulty = cuda_source.source().replace(*fault, 1)
    assert faulty != cuda_source.source()
    monkeypatch.setattr(cuda_source, "source", lambda: faulty)
    data = plain(rng, 4, 2, (3,))
    with pytest.warns(rx.RiccatiWarning, match=f"(?s)not used on device 1.*{cause}"):
        first = rx.dare(**put(data))
    second = rx.dare(**put(data))
    for solution in (first, second):
        assert error_of(solution.x.get(), rx.dare(**data).x) < 3e-16


def test_larger_equations_take_the_array_route(rng):
    n = cuda_source.MAX_ORDER["float64"] + 1
    assert rx.dare(**put(plain(rng, n, 2))).ok.get()
    assert not cuda._checked
