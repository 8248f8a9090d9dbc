"""The CUDA entry point and its launcher, with the threads simulated on the CPU.

test_backends.py runs on that simulation too.
"""

import shutil

import numpy as np
import pytest
from support import cases, cupy_double, families, simulated_cuda
from support.cases import error_of
from support.families import plain, with_failures, with_g

import riccatix as rx
from riccatix._kernel import cuda, cuda_source
from riccatix._routes import array_code
from riccatix.compat import control, scipy, slicot

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="the simulation needs g++")


@pytest.fixture(autouse=True)
def simulated_device(monkeypatch):
    with cupy_double.installed(monkeypatch):
        yield


@pytest.fixture
def no_array_route(monkeypatch):
    monkeypatch.delattr(array_code, "fill")


def put(data):
    return {k: cupy_double.put(m) if isinstance(m, np.ndarray) else m for k, m in data.items()}


def assert_as_on_the_cpu(function, data, **options):
    found, wanted = function(**put(data), **options), function(**data, **options)
    eps = np.finfo(wanted.x.dtype).eps
    assert found.x.device.id == 1
    assert error_of(found.x.get(), wanted.x) <= 2 * eps
    assert wanted.gain is None or error_of(found.gain.get(), wanted.gain) <= 100 * eps
    assert error_of(np.sort(abs(found.poles.get())), np.sort(abs(wanted.poles))) < eps**0.5


@pytest.mark.usefixtures("no_array_route")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_few_threads_stride_over_a_grid(solve, dtype, monkeypatch, rng):
    monkeypatch.setattr(cuda, "MAX_THREADS", 40)
    monkeypatch.setattr(cuda, "MEMBERS_PER_THREAD", 3)
    data = plain(rng, 4, 2, (3, 1), e=True, s=True, dtype=dtype)
    data["r"] = np.linspace(1, 9, 47, dtype=dtype)[:, None, None]
    data["b"] = np.asfortranarray(data["b"][0, 0])
    assert_as_on_the_cpu(solve, data)


@pytest.mark.usefixtures("no_array_route")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (12, 4), (3, 32), (cuda.MAX_ORDER,) * 2])
def test_one_module_serves_every_size(solve, n, m, dtype, rng):
    assert_as_on_the_cpu(solve, plain(rng, n, m, (2,), e=n > 3, s=n > 3, dtype=dtype))


@pytest.mark.usefixtures("no_array_route")
def test_every_form_of_input(solve, rng):
    a, b, q, r = plain(rng, 4, 2, (50,)).values()
    forms = [
        {"a": a, "q": 1.0, "g": 2.0},
        {"a": a, "b": b, "q": 3, "r": 0.5, "e": 2},
        {"a": a[0], "b": b[0, :, 0], "q": np.array([1.0, 3])[:, None, None], "r": [2.0]},
        {"a": a[:3, None], "b": b[:2], "q": q[0], "r": r[0].tolist()},
        with_g(plain(rng, 3, 2, (5,), e=True)),
        {"a": 0.1 * a - 0.5 * np.eye(4), "q": q},
    ]
    for data in forms:
        assert_as_on_the_cpu(solve, data)


@pytest.mark.usefixtures("no_array_route")
def test_strides_are_read_in_place(solve, rng):
    data = plain(rng, 4, 2, (6,))
    views = {name: cupy_double.put(m[::-1].mT)[::-2].mT for name, m in data.items()}
    np.testing.assert_allclose(solve(**views).x.get(), solve(**data).x[::2], rtol=1e-14)


@pytest.mark.usefixtures("no_array_route")
def test_the_other_jobs(kind, residual_of, rng):
    data = plain(rng, 12, 4, (3,), e=True, s=True)
    found, wanted = (residual_of(x=d["q"], **d) for d in (put(data), data))
    assert error_of(found.matrix.get(), wanted.matrix) < 1e-14
    stable = {"a": 0.1 * data["a"] - 0.5 * np.eye(12), "q": data["q"], "e": data["e"]}
    assert_as_on_the_cpu(rx.lyap if kind == "care" else rx.dlyap, stable)


def test_failures_on_a_second_device(kind, solve, rng):
    data = with_failures(rng, kind)
    with pytest.raises(rx.RiccatiError, match="unstable mode at 2 ") as caught:
        solve(**put(data))
    found = caught.value.solution
    np.testing.assert_array_equal(found.status.get(), solve(**data, throw=False).status)
    with found.x.device:
        assert (found.status == rx.Status.OK).get().sum() == 3
        assert (found.status > rx.Status.MARGINAL).get().sum() == 4


@pytest.mark.parametrize("kernel", "01")
def test_the_drop_ins_stay_on_a_second_device(kernel, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", kernel)
    a, b, q, _ = plain(rng, 3, 1).values()

    def designs(a, b, q):
        return (
            control.lqr(a, b, np.eye(4), 1, integral_action=np.ones(3))[0],
            control.dlqe(a, b, b.mT, 1, 2, 0.1)[0],
            scipy.solve_discrete_lyapunov(a, a),
            slicot.sg02ad(*"DBNUZGSR", 3, 1, 0, a, np.eye(3), b, q, 1, None).X,
            rx.dare_residual(1 * np.eye(3), a, b[:, 0], q).matrix,
        )

    for found, wanted in zip(
        designs(*map(cupy_double.put, (a, b, q))), designs(a, b, q), strict=True
    ):
        assert found.device.id == 1
        assert error_of(found.get(), wanted) < 1e-12


@pytest.mark.usefixtures("no_array_route")
def test_subnormal_numbers_in_single_precision_are_kept():
    data, wanted = families.subnormal_weight()
    assert error_of(rx.dare(**put(data)).x.get(), wanted) < 1e-6


def test_a_list_of_device_scalars_and_numbers():
    mass = cupy_double.put(np.float32(2))
    found = rx.care([[0, 1], [0, -0.5]], [0, mass], 1)
    assert found.x.device.id == 1
    np.testing.assert_allclose(found.x.get(), rx.care([[0, 1], [0, -0.5]], [0, 2], 1).x)


def test_a_clean_batch_takes_one_wait(rng):
    data = put(plain(rng, 4, 2, (70,)))
    rx.care(**data)
    cupy_double.traffic.clear()
    rx.care(**data)
    assert cupy_double.traffic["waits"] == 1


@pytest.mark.usefixtures("no_array_route")
def test_the_reference_cases():
    suited = [
        case
        for collection in ("benchmarks", "stress", "reports")
        for case in cases.load(collection)
        if case.expect == "solution"
        and max(case.data["b"].shape) <= cuda.MAX_ORDER // (1 + np.iscomplexobj(case.x))
    ]
    solutions = [getattr(rx, case.kind)(**put(case.data)) for case in suited]
    assert len(suited) > 200
    for case, solution in zip(suited, solutions, strict=True):
        assert error_of(solution.x.get(), case.x) <= 1e-14, case.name
    assert sum(solution.used_qz.get() for solution in solutions) < 0.02 * len(suited)


@pytest.mark.usefixtures("no_array_route")
def test_a_hard_member_gets_extended_precision_on_the_device(kind, solve, rng):
    data = families.hidden_weak_mode(rng, kind, digits=(5, 5.1))
    simulated_cuda.launches.clear()
    assert_as_on_the_cpu(solve, data, method="doubling")
    assert (1, "solve", True) in cuda._checked


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (("namespace riccatix {", "namespace riccatix { syntax error"), "CompileException"),
        (("low += multiply_add(a, b, high - total);", ""), "differs from the array code"),
    ],
    ids=["does not compile", "loses the last digits"],
)
def test_a_faulty_kernel_warns_once_and_the_array_code_takes_over(fault, cause, monkeypatch, rng):
    faulty = cuda_source.source("solve", False).replace(*fault, 1)
    assert faulty != cuda_source.source("solve", False)
    monkeypatch.setattr(cuda_source, "source", lambda *_: faulty)
    monkeypatch.setattr(cuda, "_checked", {})
    data = plain(rng, 4, 2, (3,))
    with pytest.warns(rx.RiccatiWarning, match=f"(?s)not used on device 1.*{cause}"):
        first = rx.dare(**put(data))
    second = rx.dare(**put(data))
    for solution in (first, second):
        assert error_of(solution.x.get(), rx.dare(**data).x) < 3e-16


def test_a_launch_that_finds_no_memory_costs_only_its_call(monkeypatch, rng):
    data = plain(rng, 4, 2, (3,))
    with monkeypatch.context() as patch:
        patch.setattr(cuda, "scratch_bytes", lambda job, memory: 100)
        with pytest.warns(rx.RiccatiWarning, match="does this call's work. MemoryError"):
            assert rx.dare(**put(data)).ok.get().all()
    monkeypatch.delattr(array_code, "fill")
    assert rx.dare(**put(data)).ok.get().all()


def test_larger_equations_take_the_array_route(rng):
    simulated_cuda.launches.clear()
    assert rx.dare(**put(plain(rng, cuda.MAX_ORDER + 1, 20))).ok.get()
    assert not simulated_cuda.launches


@pytest.mark.torch
@pytest.mark.usefixtures("no_array_route")
def test_pytorch_hands_its_tensors_and_stream_to_the_launcher(monkeypatch, rng):
    torch = pytest.importorskip("torch")
    from riccatix._routes import torch_operator

    data = {k: torch.tensor(m, requires_grad=True) for k, m in plain(rng, 5, 2, (3,)).items()}

    def gradients():
        solution = rx.care(**data)
        return torch.autograd.grad(
            (solution.x * solution.poles.detach().abs().sum()).sum(), [*data.values()]
        )

    wanted = gradients()
    monkeypatch.setattr(torch_operator, "CUDA_DEVICES", ("cpu",))
    monkeypatch.setattr(torch_operator, "_stream_of", lambda device: 55)
    gradients()
    simulated_cuda.launches.clear()
    torch.testing.assert_close(gradients(), wanted)
    assert {launch.stream for launch in simulated_cuda.launches} == {55}
    # The gradient of a sign is a tensor of zeros that has no memory.
    assert not torch.autograd.grad(rx.care(**data).x.sgn().sum(), data["a"])[0].any()
