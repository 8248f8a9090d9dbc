"""jit, vmap, scan, export and sharding."""

from functools import partial

import numpy as np
import pytest
from backends import as_jax
from cases import error_of
from families import member, plain, with_failures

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
    from riccatix._solve import arrays

    visits, solve_by_qz = [], arrays.solve_by_qz

    def counted(lib, equation, options):
        visits.append(len(equation.a))
        return solve_by_qz(lib, equation, options)

    monkeypatch.setattr(arrays, "solve_by_qz", counted)
    rescue = arrays.rescue
    monkeypatch.setattr(arrays, "rescue", lambda *given: (visits.append("host"), rescue(*given)))
    solve = jax.jit(jax.vmap(lambda data: rx.dare(**data).status))
    data = with_failures(rng, "dare")
    assert not solve(member(data, [0, 6, 7])).any()
    assert solve(member(data, [0, 1, 3])).any()
    assert visits == []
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
    monkeypatch.setattr(xla, "_register", xla._register.__wrapped__)
    data = plain(rng, 7, 5, (3,))
    solve = jax.jit(lambda data: rx.care(**data, method="doubling").x)
    assert "callback" in solve.lower(data).as_text()
    np.testing.assert_array_equal(solve(data), rx.care(**data).x)


def test_doubling_lowers_for_cuda_with_full_precision_and_no_callback(rng):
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
def test_exported_doubling_is_array_code_with_every_digit(rng):
    data = as_jax(with_failures(rng, "care"))
    exported = jax.export.export(jax.jit(lambda data: rx.care(**data, method="doubling")))(data)
    assert "riccatix_kernel" not in exported.mlir_module()
    found = jax.export.deserialize(exported.serialize()).call(data)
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
    from riccatix._solve import jax as route

    monkeypatch.setattr(route, "MAX_CHUNK_ENTRIES", 16)
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    data = plain(rng, 2, 1, (3, 5))
    assert error_of(rx.dare(**as_jax(data), refine=False).x, rx.dare(**data).x) < 1e-9
