"""How the launchers use a GPU: its memory, its time, and the other GPUs. All is simulated."""

import runpy
import shutil
from functools import partial

import numpy as np
import pytest
from support import PROJECT, cupy_double, families, simulated_cuda
from support.families import plain, with_g

import riccatix as rx
from riccatix._backends import backend_of
from riccatix._equation import Equation, Options
from riccatix._kernel import cuda
from riccatix._kernel.jobs import job_of
from riccatix._operation import Task
from riccatix._routes import launch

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
    """Its CPU tensors stand for those of GPU 1, while GPU 0 is the current one."""
    torch = pytest.importorskip("torch")
    from riccatix._routes import torch_operator

    monkeypatch.setattr(torch_operator, "CUDA_DEVICES", ("cpu",))
    monkeypatch.setattr(torch_operator, "_stream_of", lambda device: 55)
    monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda tensor: (2, 1))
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


def test_the_workspace_is_capped_and_leaves_most_of_the_free_memory():
    job = job_for(12, 4, 10**6)
    assert cuda.scratch_bytes(job) <= 1 << 30
    assert 1 << 25 < cuda.scratch_bytes(job, free_bytes=1 << 28) <= 1 << 26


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


@pytest.mark.parametrize("fault", [1e-9, np.nan, None], ids=["wrong", "nan", "raises"])
def test_the_gpu_report_fails_on_a_wrong_result(fault, monkeypatch, rng):
    folder = PROJECT / "benchmarks"
    monkeypatch.syspath_prepend(folder)
    cell, data = runpy.run_path(folder / "gpu.py")["cell"], plain(rng, 4, 2, (3,)).values()

    def library(change, solve, data):
        return lambda: solve(*data).x + change, np.asarray

    wanted = rx.dare(*data).x
    assert cell(partial(library, 0), rx.dare, data, wanted, seconds=0.01).is_right
    assert not cell(partial(library, fault), rx.dare, data, wanted).is_right
