"""jit, vmap, scan, export and sharding."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from support.backends import as_jax
from support.cases import error_of
from support.families import member, plain, subnormal_weight, with_failures

import riccatix as rx
from riccatix.compat import control, scipy, slicot

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.jax
in_double = pytest.mark.usefixtures("strict_jax")


@in_double
@pytest.mark.parametrize("method", ["auto", "doubling", "qz"])
def test_nested_vmap_over_any_axes(method, rng):
    data = plain(rng, 3, 2, (5,))
    a, b, r = np.moveaxis(data["a"], 0, 2), data["b"][0], np.array([0.5, 2.0])
    inner = jax.vmap(lambda a, r: rx.dare(a, b, 1.0, r, method=method), (2, None))
    found = jax.jit(jax.vmap(inner, (None, 0)))(a, r)
    wanted = rx.dare(data["a"], b, 1.0, r[:, None, None, None])
    assert isinstance(found, rx.Solution)
    assert error_of(found.x, wanted.x) < 3e-16
    assert error_of(np.sort(abs(found.poles)), np.sort(abs(wanted.poles))) < 1e-10


@in_double
def test_scan_and_its_gradient(rng):
    a, b, q, _ = plain(rng, 3, 1).values()

    def run(r, loop):
        def step(r, _):
            r = 1 + jnp.sum(rx.care(a, b, q, r).gain ** 2) / 100
            return r, r

        return loop(step, r)[0]

    scanned = partial(run, loop=lambda step, r: jax.lax.scan(step, r, length=2))
    unrolled = partial(run, loop=lambda step, r: step(step(r, None)[0], None))
    found, wanted = (jax.jit(jax.value_and_grad(f))(1.0) for f in (scanned, unrolled))
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


@in_double
def test_the_host_is_visited_only_for_members_that_need_qz(monkeypatch, rng):
    from riccatix._ops import solve as host
    from riccatix._routes import array_code as arrays

    visits, solve_by_qz = [], host.solve_by_qz

    def counted(lib, equation, options):
        visits.append(len(equation.a))
        return solve_by_qz(lib, equation, options)

    monkeypatch.setattr(host, "solve_by_qz", counted)
    rescue = arrays.rescue
    monkeypatch.setattr(arrays, "rescue", lambda *given: (visits.append("host"), rescue(*given)))
    solve = jax.jit(jax.vmap(lambda data: rx.dare(**data).status))
    data = with_failures(rng, "dare")
    assert not solve(member(data, [0, 6, 7])).any()
    assert solve(member(data, [0, 1, 2])).any()
    assert visits == []
    # The kernel leaves a missed mode on the boundary to QZ.
    data["a"][2] = data["e"][2]
    assert solve(member(data, [0, 2, 7]))[1] == rx.Status.NO_SOLUTION
    assert visits == ["host", 1]


@in_double
def test_the_cpu_reaches_the_kernel_without_a_callback(rng):
    gradient = jax.grad(lambda data: rx.dare(**data, method="doubling").x.sum())
    text = jax.jit(gradient).lower(plain(rng, 3, 1)).as_text()
    assert text.count("custom_call @riccatix_kernel") == 2
    assert "callback" not in text


@in_double
def test_an_unknown_xla_interface_falls_back_to_a_callback(monkeypatch, rng):
    from riccatix._kernel import xla

    monkeypatch.setattr(xla, "KNOWN_MINOR_VERSIONS", ())
    monkeypatch.setattr(xla, "register", xla.register.__wrapped__)
    data = plain(rng, 7, 5, (3,))
    solve = jax.jit(lambda data: rx.care(**data, method="doubling").x)
    assert "callback" in solve.lower(data).as_text()
    np.testing.assert_array_equal(solve(data), rx.care(**data).x)


def test_array_code_lowers_for_cuda_with_full_precision_and_no_callback(monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    data = as_jax(plain(rng, 3, 2, (5,), e=True, s=True, dtype="float32"))
    gradient = jax.grad(lambda data: rx.care(**data, method="doubling").gain.sum())
    text = jax.jit(gradient).trace(data).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "riccatix_kernel" not in text
    products = [line for line in text.splitlines() if "dot_general" in line and " = " in line]
    assert len(products) > 50
    assert all(
        "precision = [HIGHEST, HIGHEST]" in line for line in products if "stablehlo." in line
    )


@in_double
@pytest.mark.usefixtures("optimizing_jax")
def test_exported_doubling_is_array_code_with_every_digit(monkeypatch, rng):
    data = as_jax(with_failures(rng, "care"))
    exported = jax.export.export(jax.jit(lambda data: rx.care(**data, method="doubling")))(data)
    assert "riccatix_kernel" not in exported.mlir_module()
    found = jax.export.deserialize(exported.serialize()).call(data)
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    wanted = rx.care(**jax.tree.map(np.asarray, data), method="doubling", throw=False)
    np.testing.assert_array_equal(found.status, wanted.status)
    assert error_of(np.asarray(found.x)[wanted.ok], wanted.x[wanted.ok]) < 3e-16


@in_double
@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
@pytest.mark.parametrize("method", ["auto", "qz"])
def test_a_sharded_batch_stays_sharded(axes, method, rng):
    if jax.device_count() < 4:
        pytest.skip("it needs four devices")
    mesh = jax.make_mesh((4,), ("members",), (getattr(jax.sharding.AxisType, axes),))
    sharding = jax.NamedSharding(mesh, jax.P("members"))
    data = with_failures(rng, "dare")
    sharded = {**jax.device_put(data, sharding), "r": jnp.eye(2)}

    def loss(a):
        solution = rx.dare(**{**sharded, "a": a}, method=method)
        return jnp.sum(jnp.where(solution.ok[:, None, None], solution.x, 0.0)), solution

    with jax.set_mesh(mesh):
        gradient, found = jax.jit(jax.grad(loss, has_aux=True))(sharded["a"])
        eager = rx.dare(**sharded, method=method, throw=False)
    for array in (found.x, found.status, gradient, eager.gain):
        assert array.sharding.is_equivalent_to(sharding, array.ndim)
    wanted = rx.dare(**{**data, "r": np.eye(2)}, method=method, throw=False)
    np.testing.assert_allclose(found.x, wanted.x, rtol=1e-14)


def test_subnormal_numbers_are_kept_although_xla_flushes_them():
    data, wanted = subnormal_weight()
    assert error_of(np.asarray(rx.dare(**as_jax(data)).x), wanted) < 1e-6


def test_the_debugging_tools():
    with jax.disable_jit():
        assert jax.grad(lambda q: rx.care(3.0, 1.0, q).x[0, 0])(16.0) == pytest.approx(0.1)
    assert "shape=(2, 2)" in repr(jax.eval_shape(lambda a: rx.care(a, a, 1), jnp.eye(2)))


def test_default_single_precision_needs_no_x64(rng):
    a, b, q, r = plain(rng, 3, 2).values()
    gradient = jax.grad(lambda a: jnp.trace(rx.dare(a, b, q, r).x))
    found = gradient(jnp.asarray(a))
    assert found.dtype == rx.dare(jnp.asarray(a), b, q, r, method="qz").x.dtype == "float32"
    with jax.enable_x64():
        assert error_of(np.asarray(found), np.asarray(gradient(jnp.asarray(a)))) < 1e-4


@in_double
def test_gradients_through_the_drop_ins(rng):
    a, b, q, r = plain(rng, 3, 1, (2,)).values()

    def by_sg02ad(a, b, q, r):
        return slicot.sg02ad(*"DBNUZGSR", 3, 1, 0, a, np.eye(3), b, q, r, None).X

    def gradient_of(solve):
        return jax.jit(jax.vmap(jax.grad(lambda *data: jnp.trace(solve(*data)))))(a, b, q, r)

    wanted = gradient_of(lambda *data: rx.dare(*data).x)
    for solve in (scipy.solve_discrete_are, lambda *data: control.dlqr(*data)[1], by_sg02ad):
        assert error_of(gradient_of(solve), wanted) < 1e-13


@in_double
def test_sg02cw_under_jit_vmap_and_grad(rng):
    a, b, q, _ = plain(rng, 3, 2, (4,)).values()

    def trace(a, b, x):
        return jnp.trace(slicot.sg02cw(*"CRIMDUN", a=a, g=b, x=x, q=x).r)

    gradient = jax.jit(jax.vmap(jax.grad(trace)))
    assert "callback" not in gradient.lower(a, b, q).as_text()
    np.testing.assert_allclose(gradient(a, b, q), 2 * q)


@in_double
def test_the_array_code_works_in_chunks(monkeypatch, rng):
    from riccatix._routes import jax_lowering as route

    monkeypatch.setattr(route, "MAX_CHUNK_ENTRIES", 16)
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    data = plain(rng, 2, 1, (3, 5))
    assert error_of(rx.dare(**as_jax(data), refine=False).x, rx.dare(**data).x) < 1e-9


def test_no_tracer_leaks_through_a_callback(monkeypatch):
    monkeypatch.setattr("riccatix._kernel.xla.register", lambda finish: False)
    with jax.checking_leaks():
        found = jax.jit(lambda q: rx.care(3.0, 1.0, q).x)(np.full((13, 1, 1), 16.0, "float32"))
    assert (found == 8).all()


def test_no_tracer_leaks():
    with jax.checking_leaks():
        assert jax.jit(jax.grad(lambda q: rx.care(3.0, 1.0, q).x[0, 0]))(16.0) == pytest.approx(0.1)
        assert jax.vmap(lambda q: rx.dare(0.0, 1.0, q).poles)(jnp.ones(2)).shape == (2, 1)


@pytest.mark.parametrize("refine", [True, False])
def test_looking_for_nan(refine):
    def solve(b):
        return rx.care(3.0, b, 16.0, refine=refine)

    with jax.debug_nans():
        for function in (solve, jax.jit(solve)):
            assert function(jnp.ones(())).poles.item() == pytest.approx(-5)
        assert jax.grad(lambda b: solve(b).x.sum())(1.0) == pytest.approx(-12.8)
        # JAX runs a jitted function that gave NaN once more without jit, and so it raises too.
        for function in (solve, jax.jit(solve)):
            with pytest.raises(rx.RiccatiError):
                function(jnp.zeros(()))


MESHES = {
    "an unused axis": lambda: jax.make_mesh((2, 2), ("data", "model")),
    "a plain mesh": lambda: jax.sharding.Mesh(jax.devices(), "data"),
}


@in_double
@pytest.mark.parametrize("mesh", MESHES)
def test_each_device_solves_its_own_share(mesh, monkeypatch, capfd, rng):
    from riccatix._routes import array_code

    sharding = jax.NamedSharding(MESHES[mesh](), jax.P("data"))
    data = plain(rng, 3, 1, (8,))
    # Every member goes on to the host, which tells what its device was given.
    data["a"][:], data["b"][:] = np.eye(3), 0
    shares, rescue = [], array_code.rescue
    monkeypatch.setattr(
        array_code, "rescue", lambda *given: shares.append(given[1].size) or rescue(*given)
    )
    sharded = jax.device_put(data, sharding)
    for solve in (jax.jit(lambda data: rx.dare(**data)), lambda data: rx.dare(**data, throw=False)):
        status = solve(sharded).status
        assert (np.asarray(status) == rx.Status.NO_SOLUTION).all()
        assert status.sharding.is_equivalent_to(sharding, 1)
    assert set(shares) == {8 // sharding.mesh.shape["data"]}
    assert not capfd.readouterr().err


@in_double
def test_inside_shard_map_with_a_shared_parameter(rng):
    mesh, (a, b, _, _) = jax.make_mesh((4,), ("data",)), plain(rng, 3, 1, (8,)).values()

    def loss(weight, a, b):
        return rx.dare(a, b, weight).gain.sum()

    specs = {"in_specs": (jax.P(), jax.P("data"), jax.P("data")), "out_specs": jax.P()}
    mapped = jax.shard_map(lambda *given: jax.lax.psum(loss(*given), "data"), mesh=mesh, **specs)
    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(mapped))(2.0, *jax.device_put((a, b), jax.P("data")))
    assert found == pytest.approx(float(jax.grad(loss)(2.0, a, b)), rel=1e-12)


def test_poles_after_the_plant_was_donated():
    a = jnp.array([[[3.0]], [[0.0]]])
    solutions = rx.care(a, 1, 16), jax.jit(lambda a: rx.care(a, 1, 16))(a)
    jax.jit(lambda a: a + 1, donate_argnums=0)(a)
    assert a.is_deleted()
    for solution in solutions:
        np.testing.assert_allclose(solution.poles.ravel(), [-5, -4])


CACHED = """
import sys, jax, riccatix as rx
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("hits") and print("hit"))
def design(b):
    return rx.dare(1.0, b, 1.0).status
print(jax.jit(design)(0.0))
"""


def test_the_default_method_enters_the_persistent_cache(tmp_path):
    command = [sys.executable, "-c", CACHED, tmp_path]
    first, second = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert any("design" in path.name for path in tmp_path.iterdir())
    assert (first, second) == (["3"], ["hit", "3"])


def test_a_grid_is_not_expanded(rng):
    a, b, q, _ = plain(rng, 12, 4, (100, 1), dtype="float32").values()
    solve = jax.jit(lambda *data: rx.dare(*data).status)
    memory = solve.lower(a, b, q, np.ones((100, 1, 1), "float32")).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1.1 * 100 * 100 * (12 + 4) * 12 * 4


@in_double
@pytest.mark.parametrize(("dtype", "stabilizing"), [(complex, True), (float, False)])
def test_other_kinds_compile_to_one_call_too(solve, dtype, stabilizing, rng):
    data = plain(rng, 3, 2, (2,), dtype=dtype)
    jitted = jax.jit(lambda data: solve(**data, stabilizing=stabilizing).x)
    assert "while" not in jitted.lower(data).as_text()
    np.testing.assert_array_equal(jitted(data), solve(**data, stabilizing=stabilizing).x)


def test_solutions_have_one_structure_whatever_their_weights():
    a, b = jnp.eye(2) / 2, jnp.ones((3, 2, 1))
    solutions = rx.dare(a, b, 1), rx.dare(a, b, jnp.eye(2), 2, s=0.1 * b, method="qz")
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *solutions)
    second = jax.tree.map(lambda leaf: leaf[1, 0], stacked)
    np.testing.assert_allclose(second.poles, solutions[1].poles[0])


def test_qz_s_callback_needs_no_cpu_backend(monkeypatch):
    # JAX_PLATFORMS=cuda leaves none, and jax.pure_callback then raises as it runs.
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    solve = jax.jit(lambda q: rx.care(3.0, 1.0, q, method="qz").x).lower(16.0).compile()

    def no_cpu(*given, **options):
        raise RuntimeError("Unknown backend cpu")

    argument = jnp.asarray(16.0)
    monkeypatch.setattr(jax._src.xla_bridge, "local_devices", no_cpu)
    assert solve(argument).item() == 8


INTERRUPTED = """
import signal, jax, riccatix as rx
from riccatix._ops import solve as host
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_cpu_enable_async_dispatch", False)
solve = jax.jit(lambda q: rx.care(3.0, 1.0, q, method="qz").x)
solve(16.0)
host.solve_by_qz = lambda *_: signal.raise_signal(signal.SIGINT)
try:
    print(solve(7.0))
except KeyboardInterrupt:
    print("stopped")
"""


def test_ctrl_c_during_qz_stays_an_interrupt():
    run = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert (run.stdout.strip(), run.stderr) == ("stopped", "")


def test_forward_mode_returns_a_solution():
    def solved(q):
        return rx.care(3.0, jnp.ones((2, 1, 1)), q)

    solution, change = jax.jvp(solved, (7.0,), (1.0,))
    assert (solution.x.tolist(), change.x.tolist()) == ([[[7]]] * 2, [[[0.125]]] * 2)
    _, first = jax.jit(jax.jacfwd(lambda q: (solved(q).x, solved(q)[0]), has_aux=True))(7.0)
    assert first.poles.tolist() == [-4]


@pytest.mark.parametrize("half", ["bfloat16", "float16"])
def test_half_precision_counts_as_single(half):
    q = jnp.array([[7, 2**-10], [0, 7]], half)
    found = rx.care(3 * jnp.eye(2, dtype=half), jnp.eye(2, dtype=half), q).x
    assert (found.dtype, found[0, 0]) == ("float32", 7)
    gradient = jax.grad(lambda q: rx.care(3.0, 1.0, q).x[0, 0])(q[0, 0])
    assert (gradient.dtype, gradient) == (half, 0.125)
