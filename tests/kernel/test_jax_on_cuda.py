"""JAX's route to the CUDA kernel, with XLA's launcher simulated on the CPU."""

import re
import shutil
import subprocess
import sys
from functools import partial
from textwrap import dedent
from types import SimpleNamespace

import numpy as np
import pytest
from support import PROJECT, families
from support.cases import error_of
from support.families import plain, with_failures

import riccatix as rx
from riccatix._backends import backend_of
from riccatix._kernel import cpu, cuda, cuda_source, nvrtc
from riccatix._kernel.cuda_check import compare
from riccatix._operation import map_present, operation_named, without_gaps
from riccatix._routes import launch
from riccatix._signatures import IN_KERNEL

jax = pytest.importorskip("jax")
from support import simulated_xla  # noqa: E402

from riccatix._kernel import xla_cuda  # noqa: E402

pytestmark = [
    pytest.mark.jax,
    pytest.mark.skipif(not shutil.which("g++"), reason="the simulation needs g++"),
]
in_double = pytest.mark.usefixtures("strict_jax")


@pytest.fixture(autouse=True)
def simulated_gpu(monkeypatch):
    with simulated_xla.installed(monkeypatch):
        yield


def launched(function, *arguments):
    """The result under jit, and the launches that it took after the self-check."""
    compiled = jax.jit(function).lower(*arguments).compile()
    simulated_xla.launches.clear()
    return jax.block_until_ready(compiled(*arguments)), list(simulated_xla.launches)


def forget_the_modules(monkeypatch):
    monkeypatch.setattr(xla_cuda, "_ptx", {})
    monkeypatch.setattr(xla_cuda, "_checked", set())


def dare_x(data):
    return rx.dare(**data).x


@in_double
@pytest.mark.parametrize("name", IN_KERNEL)
def test_every_operation_with_a_kernel_is_one_launch(name):
    for task, arrays in operation_named(name).examples():
        found, launches = launched(lambda given: launch(backend_of(given[0]), task, given), arrays)  # noqa: B023
        compare(task, arrays, without_gaps(map_present(np.asarray, found)))
        assert launches == [(False, len(arrays[0]))]


def test_a_grid_in_default_precision_with_a_few_threads(solve, monkeypatch, rng):
    monkeypatch.setattr(cuda, "MAX_THREADS", 70)
    a, b, _, _ = plain(rng, 4, 2, (3, 1), dtype="float32").values()
    r = np.linspace(1, 9, 47, dtype="float32")[:, None, None]
    found, launches = launched(lambda a, r: solve(a, b[0, 0], 2, r), a, r)
    assert launches == [(False, 3 * 47)]
    assert found.ok.all()
    assert error_of(found.gain, solve(a, b[0, 0], 2, r).gain) < 1e-6


@in_double
def test_complex_and_lyapunov_equations(solve, lyap, rng):
    data = plain(rng, 3, 2, (2,), e=True, s=True, dtype=complex)
    found, launches = launched(lambda data: solve(**data).x, data)
    assert error_of(np.asarray(found), solve(**data).x) < 5e-16
    stable = 0.1 * data["a"][0].real - 0.5 * np.eye(3)
    found, more = launched(lambda a: lyap(a, 1).x, stable)
    assert error_of(found, lyap(stable, 1).x) < 5e-16
    assert (launches, more) == ([(False, 2)], [(False, 1)])


@in_double
def test_vmap_and_the_gradient_keep_one_launch_for_each_operation(rng):
    data, weights = plain(rng, 3, 1, (5,)), np.array([1.0, 2, 3])

    def loss(r, data):
        return rx.dare(**{**data, "r": r}).x.sum()

    gradient = jax.vmap(jax.vmap(jax.grad(loss), (None, 0)), (0, None))
    found, launches = launched(gradient, weights, data)
    assert launches == [(False, 15)] * 2
    above, below = (
        rx.dare(**{**data, "r": weights[:, None, None, None] + step}).x for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(found, (above - below).sum((-2, -1)) / 2e-5, rtol=1e-7)


@in_double
@pytest.mark.parametrize("method", ["auto", "doubling"])
def test_a_hard_member_gets_the_extended_module(kind, solve, method, rng):
    hard = families.hidden_weak_mode(rng, kind, digits=(4, 4.1))
    data = {**hard, "b": np.stack([hard["b"] + 1, hard["b"]])}
    wanted = solve(**data)
    found, launches = launched(lambda data: solve(**data, method=method), data)
    assert launches == [(False, 2), (True, 2)]
    assert found.ok.all()
    assert not found.used_qz.any()
    assert max(map(error_of, found.x, wanted.x)) < 1e-15


@in_double
def test_what_the_kernel_leaves_open_goes_to_qz(rng):
    data = with_failures(rng, "dare")
    # A missed mode on the boundary.
    data["a"][2] = data["e"][2]
    found, wanted = launched(lambda data: rx.dare(**data), data)[0], rx.dare(**data, throw=False)
    assert found.used_qz[2]
    np.testing.assert_array_equal(found.status, wanted.status)
    np.testing.assert_allclose(found.x, wanted.x, rtol=1e-13)


def mesh_of(kinds, shape=(4,)):
    types = tuple(getattr(jax.sharding.AxisType, kind) for kind in kinds.split())
    return jax.make_mesh(shape, ("data", "model")[: len(shape)], types)


@in_double
@pytest.mark.parametrize(
    ("kinds", "shape", "share"),
    [
        ("Auto", (4,), 2),
        ("Explicit", (4,), 2),
        ("Explicit Explicit", (2, 2), 4),
        ("Explicit Auto", (2, 2), 2),
        ("Auto Auto", (2, 2), 2),
    ],
)
def test_each_device_launches_once_on_its_share(kinds, shape, share, rng):
    mesh, data = mesh_of(kinds, shape), {**plain(rng, 3, 1, (8,)), "r": np.eye(1)}
    sharded = {**data, "a": jax.device_put(data["a"], jax.NamedSharding(mesh, jax.P("data")))}
    found, launches = launched(dare_x, sharded)
    assert launches == [(False, share)] * 4
    assert error_of(np.asarray(found), dare_x(data)) < 5e-16
    assert "all-gather" not in jax.jit(dare_x).lower(sharded).compile().as_text()


@in_double
@pytest.mark.parametrize(("batch", "share"), [((), 1), ((7,), 7), ((3, 4), 3)])
def test_batches_that_the_devices_do_not_divide(batch, share, rng):
    data = plain(rng, 3, 1, batch)
    found, launches = launched(
        dare_x, jax.device_put(data, jax.NamedSharding(mesh_of("Auto"), jax.P()))
    )
    assert launches == [(False, share)] * 4
    assert error_of(np.asarray(found), dare_x(data)) < 5e-16


@in_double
@pytest.mark.parametrize(("kinds", "shape"), [("Explicit", (4,)), ("Auto Auto", (2, 2))])
def test_shard_map_launches_once_on_each_device_and_reaches_qz(kinds, shape, rng):
    mesh, data = mesh_of(kinds, shape), plain(rng, 3, 1, (8,))
    specs = {"in_specs": jax.P("data"), "out_specs": jax.P("data"), "axis_names": {"data"}}
    mapped = jax.shard_map(lambda data: rx.dare(**data).status, mesh=mesh, **specs)
    put = partial(jax.device_put, device=jax.NamedSharding(mesh, jax.P("data")))
    with jax.set_mesh(mesh):
        assert launched(mapped, put(data))[1] == [(False, 2)] * 4
        data["a"][5], data["b"][5] = np.eye(3), 0
        status = launched(mapped, put(data))[0]
    assert np.asarray(status).tolist() == [0] * 5 + [rx.Status.NO_SOLUTION] + [0] * 2


def test_each_device_gets_a_bounded_workspace():
    sharding = jax.NamedSharding(mesh_of("Explicit"), jax.P("data"))
    a = jax.ShapeDtypeStruct((1 << 20, 12, 12), "float32", sharding=sharding)
    text = jax.jit(lambda a: rx.dare(a, a, 1.0).x).lower(a).as_text()
    (size,) = set(re.findall(r"tensor<(\d+)xui8>", text))
    assert 0.9 < int(size) / (1 << 30) <= 1


def test_the_workspace_follows_the_card(monkeypatch):
    assert xla_cuda.is_ready("solve")
    kind = jax.devices()[0].device_kind
    card = SimpleNamespace(device_kind=kind, memory_stats=lambda: {"bytes_limit": 40 << 30})
    monkeypatch.setattr(xla_cuda, "gpus_in_use", lambda: [card])
    a = jax.ShapeDtypeStruct((1 << 20, 32, 32), "float32")
    text = jax.jit(lambda a: rx.dare(a, a, 1.0).x).lower(a).as_text()
    (size,) = set(re.findall(r"tensor<(\d+)xui8>", text))
    assert 0.9 < int(size) / (5 << 30) <= 1


@in_double
def test_one_long_filter_and_its_gradient_run_on_the_cpu():
    def loglik(q, y):
        return rx.kalman(0.9, 1, q, 1, y, cov=1).loglik

    y = np.sin(np.arange(20_000.0))
    (value, slope), launches = launched(jax.value_and_grad(loglik), 1.0, y)
    assert not launches
    assert value == loglik(1, y)
    assert slope == pytest.approx((loglik(1 + 1e-5, y) - loglik(1 - 1e-5, y)) / 2e-5, rel=1e-7)
    assert launched(loglik, 1.0, y[:100])[1] == [(False, 1)]


def in_a_new_process(program):
    """It runs on the simulator."""
    head = """
        import jax, pytest, threading, riccatix as rx
        from riccatix._kernel import xla_cuda
        from support import simulated_xla
        (simulator := simulated_xla.installed(pytest.MonkeyPatch())).__enter__()
        def residual(x):
            return rx.care_residual(x, 3.0, 1.0, 7.0).matrix
    """
    text = "".join(map(dedent, (head, program)))
    command = [sys.executable, "-c", text]
    return subprocess.run(command, cwd=PROJECT / "tests", capture_output=True, text=True)


@pytest.mark.parametrize(
    "call",
    ["residual(jax.device_put(1.0, gpu))", "with jax.default_device(gpu): jax.jit(residual)(1.0)"],
    ids=["by its arrays", "by default"],
)
def test_the_self_check_runs_on_the_user_s_gpu(call):
    run = in_a_new_process(f"""
        gpu, run_example = jax.devices()[2], xla_cuda._run_example
        xla_cuda._run_example = lambda *given: print(given[2].id) or run_example(*given)
        {call}
    """)
    assert set(run.stdout.split()) == {"2"}, run.stderr


def test_a_thread_that_outlives_the_main_one_gets_the_kernel():
    run = in_a_new_process("""
        jax.jit(lambda x: x + 1)(1.0)
        def work():
            threading.main_thread().join()
            print(xla_cuda.is_ready("residual"))
        threading.Thread(target=work).start()
    """)
    # Python 3.12 starts no thread at that point. It then costs only the one program.
    assert run.stdout.split() == ["True"] or "tries the CUDA kernel again" in run.stderr


def test_a_lack_of_memory_costs_only_one_program(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(xla_cuda, "_checked", set())
    with monkeypatch.context() as patch:
        patch.setattr(xla_cuda, "check", refuse)
        with pytest.warns(
            rx.RiccatiWarning, match="RESOURCE_EXHAUSTED.*tries the CUDA kernel again"
        ):
            assert rx.care_residual(jax.numpy.array(1.0), 3.0, 1.0, 7.0).matrix == 12
    _, launches = launched(lambda x: rx.care_residual(x, 3.0, 1.0, 7.0).matrix, np.ones((2, 1, 1)))
    assert launches == [(False, 2)]


def test_only_the_modules_that_a_program_uses_are_compiled(monkeypatch):
    forget_the_modules(monkeypatch)
    jax.jit(lambda q: rx.care(3.0, 1.0, q).x).lower(7.0)
    assert set(xla_cuda._ptx) == {("solve", False), ("solve", True)}


def test_the_self_check_ignores_the_caller_s_settings(monkeypatch):
    forget_the_modules(monkeypatch)
    with jax.disable_jit(), jax.debug_nans(), jax.set_mesh(mesh_of("Explicit")):
        assert rx.care(3.0, 1.0, jax.numpy.array(7.0)).x == 7


def without_nvrtc(monkeypatch):
    monkeypatch.setattr(nvrtc, "version", lambda: None)


def with_a_refusing_driver(monkeypatch):
    def refuse(*_, **__):
        raise jax.errors.JaxRuntimeError("CUDA_ERROR_UNSUPPORTED_PTX_VERSION")

    monkeypatch.setattr(jax.ffi, "ffi_call", refuse)


def with_lost_digits(monkeypatch):
    source, line = cuda_source.source, "low += multiply_add(a, b, high - total);"
    assert line in source("solve", False)

    def faulty(operation, extended, for_xla):
        return source(operation, extended, for_xla).replace(line, line * extended, 1)

    monkeypatch.setattr(cuda_source, "source", faulty)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (without_nvrtc, "NVRTC was not found.*pip install nvidia-cuda-nvrtc"),
        (with_a_refusing_driver, "UNSUPPORTED_PTX_VERSION.*Update the NVIDIA driver"),
        (with_lost_digits, "differs from the array code.*Update"),
    ],
)
def test_falling_back_warns_once_with_the_cause_and_the_remedy(fault, message, monkeypatch, capsys):
    rx.show_config()
    assert "JAX on a GPU: the CUDA kernel" in capsys.readouterr().out
    forget_the_modules(monkeypatch)
    # A GPU cannot fall back to the CPU's kernel.
    monkeypatch.setattr(cpu, "native", None)
    monkeypatch.setattr(cpu, "import_error", "it is hidden", raising=False)
    fault(monkeypatch)
    with pytest.warns(rx.RiccatiWarning, match=message) as caught:
        text = jax.jit(lambda q: rx.care(3.0, 1.0, q, refine=False).x).lower(7.0).as_text()
    assert len(caught) == 1
    assert "stablehlo.while" in text
    assert rx.care_residual(jax.numpy.array(1.0), 3.0, 1.0, 7.0).matrix == 12
    rx.show_config()
    assert re.search(f"JAX on a GPU: array code, since .*{message}", capsys.readouterr().out)
