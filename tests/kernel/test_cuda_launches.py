"""How the launchers use a GPU: its memory, its time, and the other GPUs. All is simulated."""

import shutil

import numpy as np
import pytest
from support import cupy_double, families, simulated_cuda, simulated_torch
from support.families import plain, with_g

import riccatix as rx
from riccatix._backends import backend_of
from riccatix._equation import Equation, Options
from riccatix._kernel import cuda
from riccatix._kernel.jobs import job_of
from riccatix._operation import Task
from riccatix._routes import launch
from riccatix._signatures import RegulatorSettings

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="the simulation needs g++")


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    with cupy_double.installed(monkeypatch):
        lib = backend_of(cupy_double.put(0.0))
        with lib.computing():
            assert all(cuda.is_ready(lib, *module) for module in simulated_cuda.MODULES)
        simulated_cuda.launches.clear()
        yield simulated_cuda.launches


@pytest.fixture
def torch(monkeypatch):
    torch = pytest.importorskip("torch")
    simulated_torch.install(monkeypatch)
    return torch


def on_device(data):
    return {name: cupy_double.put(matrix) for name, matrix in data.items()}


def job_for(n, m, count):
    a, b = (np.broadcast_to(0.0, (count, n, columns)) for columns in (n, m))
    return job_of(Task("solve", True), "float64", Equation(True, a, b, a).matrices)


@pytest.mark.torch
def test_tensors_on_a_gpu_that_is_not_the_current_one(torch, launches, rng):
    data = plain(rng, 4, 2, (3,))
    found = rx.dare(**{name: torch.tensor(matrix) for name, matrix in data.items()})
    np.testing.assert_allclose(found.x, rx.dare(**data).x, rtol=1e-14)
    assert [launch.stream for launch in launches] == [55]


@pytest.mark.torch
def test_memory_that_no_launch_reached_is_not_ok(torch, monkeypatch):
    monkeypatch.setattr(cuda, "_launch", lambda *arguments: 0)
    for q in (torch.ones(9, 1, 1), cupy_double.put(np.ones((9, 1, 1)))):
        status = rx.care(3.0, 1.0, q, throw=False).status
        assert (backend_of(status).to_host(status) == rx.Status.NOT_CONVERGED).all()


@pytest.mark.torch
def test_the_operator_stays_out_of_cuda_graphs(torch):
    if torch.__version__ < "2.8":
        pytest.skip("this PyTorch has no such tag")
    assert torch.Tag.cudagraph_unsafe in torch.ops.riccatix.run.default.tags


@pytest.mark.torch
def test_without_nvrtc_pytorch_keeps_its_own_route(torch, monkeypatch):
    monkeypatch.setattr(cuda, "_checked", {})
    monkeypatch.setattr(simulated_cuda, "has_nvrtc", False)
    with pytest.warns(rx.RiccatiWarning, match="does all the work there.*libnvrtc"):
        assert rx.care(3.0, 1.0, torch.tensor(7.0)).x == 7
    assert rx.dare(0.0, 1.0, torch.tensor(7.0)).x == 7


def test_a_launch_is_sized_by_the_threads_that_fit_and_their_work(launches, monkeypatch, rng):
    per_warp = cuda.WARP * 8 * job_for(24, 6, 1).head.workspace
    monkeypatch.setattr(cupy_double.state, "free_bytes", 2 * per_warp / cuda.FREE_MEMORY_SHARE)
    assert rx.dare(**on_device(plain(rng, 24, 6, (400,)))).ok.get().all()
    assert {launch.workspace_bytes for launch in launches} == {2 * per_warp}
    assert [launch.members for launch in launches] == [320, 80]


def test_hard_members_of_several_launches_get_their_extended_pass(monkeypatch, rng):
    monkeypatch.setattr(cuda, "MAX_THREADS", 2)
    monkeypatch.setattr(cuda, "WORK_PER_LAUNCH", 5000)
    data = families.hidden_weak_mode(rng, "care", digits=(5, 5.1))
    data["r"] = data["r"] * np.linspace(1, 2, 21)[:, None, None]
    found, wanted = (rx.care(**given, method="doubling") for given in (on_device(data), data))
    np.testing.assert_allclose(found.x.get(), wanted.x, rtol=1e-13)


def test_the_workspace_follows_the_card_and_leaves_most_of_the_free_memory():
    job, gib = job_for(32, 8, 10**6), 1 << 30
    assert 0.9 * gib < cuda.scratch_bytes(job, cuda.Memory(total=8 * gib)) <= gib
    assert gib / 8 < cuda.scratch_bytes(job, cuda.Memory(total=80 * gib, free=gib)) <= gib / 4
    of_an_h100 = cuda.scratch_bytes(job, cuda.Memory(total=80 * gib))
    assert cuda.thread_count(job, of_an_h100, extended=False) == cuda.MAX_THREADS


def test_no_workspace_outgrows_the_kernel_s_addresses():
    a = np.broadcast_to(0.0, (10**6, 1, 32, 32))
    task = Task("regulator", settings=RegulatorSettings(steps=1000))
    job = job_of(task, "float64", (a, a, a, a, *[None] * 7))
    assert 1 << 33 < cuda.scratch_bytes(job, cuda.Memory(total=1 << 40)) < 8 * 2**32


def test_cupy_s_workspace_follows_its_card(launches, monkeypatch, rng):
    per_warp = cuda.WARP * 8 * job_for(4, 2, 1).head.workspace
    monkeypatch.setattr(cupy_double.state, "total_bytes", 3 * per_warp / cuda.MEMORY_SHARE)
    assert rx.dare(**on_device(plain(rng, 4, 2, (400,)))).ok.get().all()
    assert {launch.workspace_bytes for launch in launches} == {3 * per_warp}


@pytest.mark.torch
def test_pytorch_s_own_cache_counts_as_free(torch, launches, monkeypatch, rng):
    per_warp = cuda.WARP * 8 * job_for(4, 2, 1).head.workspace
    monkeypatch.setattr(cupy_double.state, "free_bytes", 0)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 100 * per_warp)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 80 * per_warp)
    data = {name: torch.tensor(m) for name, m in plain(rng, 4, 2, (400,)).items()}
    assert rx.dare(**data).ok.all()
    assert {launch.workspace_bytes for launch in launches} == {5 * per_warp}


@pytest.mark.parametrize("library", ["cupy", pytest.param("torch", marks=pytest.mark.torch)])
@pytest.mark.parametrize(
    ("batch", "steps", "is_launched"), [(1, 20_000, False), (1, 100, True), (40, 6000, True)]
)
def test_a_few_long_filters_run_on_the_cpu(library, batch, steps, is_launched, launches, request):
    put = cupy_double.put if library == "cupy" else request.getfixturevalue("torch").tensor
    y = np.sin(np.arange(batch * steps)).reshape(batch, steps, 1)
    found, wanted = (rx.kalman(0.9, 1, 1, 1, m, cov=1, workers=1).loglik for m in (put(y), y))
    assert bool(launches) == is_launched
    assert found.device == put(y).device
    np.testing.assert_allclose(backend_of(found).to_host(found), wanted, rtol=1e-12)


def test_a_lack_of_memory_in_the_self_check_is_tried_again(launches, monkeypatch):
    def refuse(*_):
        raise RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory")

    monkeypatch.setattr(cuda, "_checked", {})
    with monkeypatch.context() as patch:
        patch.setattr(cuda, "check", refuse)
        with pytest.warns(rx.RiccatiWarning, match="does this call's work"):
            rx.care_residual(cupy_double.put(1.0), 3, 1, 7)
    assert rx.care_residual(cupy_double.put(1.0), 3, 1, 7).matrix.get() == 12
    assert launches


def hard_batches(rng, kind, n, m):
    """Members that take every pass, with and without E, in B and in G, and with no inputs."""
    for has_e in (False, True):
        data = plain(rng, n, m, (8,), e=has_e, s=has_e and m <= n)
        e, graph = data["e"] if has_e else np.ones((8, 1, 1)) * np.eye(n), np.eye(n) - 1 / n
        data["b"][1], data["a"][1] = 0, 2 * e[1]
        data["q"][2] *= -1
        data["r"][3] *= 1e-14
        data["a"][4], data["q"][4] = (kind == "dare") * e[4] - graph, graph
        data["a"][5] = (kind == "dare") * e[5]
        data["a"][6] = 0.1 * data["a"][6] - 0.5 * e[6]
        yield data
        if m == n:
            yield with_g(data)
            yield {name: data[name] for name in "aqe" if name in data}


def run_every_job(kind, data):
    """Yields each task after its launches. A large error calls for every trial and refinement."""
    equation = Equation(kind == "dare", **on_device(data))
    lib, options = backend_of(equation.a), Options(method="doubling", stable=equation.is_linear)
    task, matrices = Task("solve", equation.discrete, options), equation.matrices
    x, gain, *_ = launch(lib, task, matrices)
    yield task
    point = x, gain if "b" in data else None, cupy_double.put(np.full((8, 1, 1), 1e-7))
    needed = tuple(matrix is not None for matrix in matrices)
    jobs = [(name, (), ()) for name in ("residual", "recheck", "poles")]
    jobs += [("derivative", (), matrices), ("derivative", needed, point[:2])]
    if "g" not in data:
        jobs += [("second_derivative", needed, point[:2] + matrices)]
    if "b" in data:
        poles = cupy_double.put(np.ones((8, equation.states, 2)))
        jobs += [("pole_derivative", (), (poles, *matrices))]
        jobs += [("pole_derivative", needed, (poles, poles, None))]
    for name, needs_gradient, changes in jobs:
        task = task._replace(name=name, needs_gradient=needs_gradient, of_poles="pole_" in name)
        launch(lib, task, matrices + point + changes)
        yield task


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2), (4, 2), (12, 1), (9, 9), (1, 20), (4, 24)])
def test_each_job_reserves_what_it_needs(kind, n, m, launches, rng):
    """The simulation itself fails if a thread goes beyond its share."""
    shares = {}
    for data in hard_batches(rng, kind, n, m):
        for task in run_every_job(kind, data):
            share = max(one.touched / one.reserved for one in launches)
            shares[task.name] = max(share, shares.get(task.name, 0))
            launches.clear()
    assert min(shares.values()) > (0.6 if (n, m) == (12, 1) else 0.1)
