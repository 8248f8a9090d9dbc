"""Lazy sweeps."""

import os
import signal
import time

import numpy as np
import pytest
from support.backends import FIELDS
from support.families import plain, with_failures

import riccatix as rx
from riccatix._routes import eager
from riccatix.compat import control, slicot

da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")


@pytest.fixture
def solved_blocks(monkeypatch):
    blocks, run = [], eager.run

    def counted(lib, job, operands, *rest):
        if job.task.name == "solve":
            blocks.append((job.batch, job.task.options.workers))
        return run(lib, job, operands, *rest)

    monkeypatch.setattr(eager, "run", counted)
    return blocks


def test_each_chunk_is_solved_once_and_only_when_asked(kind, solve, solved_blocks, rng):
    data = with_failures(rng, kind)
    lazy = solve(**{**data, "a": da.from_array(data["a"], (4, 2, 3)), "q": da.asarray(data["q"])})
    fields = [getattr(lazy, name) for name in FIELDS]
    assert all(isinstance(field, da.Array) for field in fields)
    assert "not computed yet" in repr(lazy)
    assert solved_blocks == []
    found = dask.compute(*fields)
    assert solved_blocks == [((4,), 1)] * 2
    wanted = solve(**data, throw=False)
    for name, field, value in zip(FIELDS, fields, found, strict=True):
        assert field.dtype == value.dtype
        np.testing.assert_array_equal(value, getattr(wanted, name), name, strict=True)


def test_indexing_and_explaining(rng):
    data = with_failures(rng, "care")
    lazy, wanted = (
        rx.care(**data | {"a": a}, throw=False) for a in (da.from_array(data["a"], 3), data["a"])
    )
    for index in (slice(2, None), 6, wanted.ok, lazy.ok):
        part = lazy[index]
        assert isinstance(part.x, da.Array)
        np.testing.assert_array_equal(
            part.poles.compute(), wanted.poles[np.asarray(index) if index is lazy.ok else index]
        )
    assert lazy.explain() == wanted.explain()


def test_a_grid_of_lazy_and_plain_arguments(rng):
    a, b, _, _ = plain(rng, 3, 1, (12, 1), dtype="float32").values()
    r = np.logspace(-1, 1, 11, dtype="float32")[:, None, None]
    found = rx.care(da.from_array(a, 1), b[0, 0, :, 0], 1, da.from_array(r, 1))
    assert found.x.numblocks == (12, 11, 1, 1)
    np.testing.assert_array_equal(found.x.compute(), rx.care(a, b[0, 0], 1, r).x, strict=True)


def test_residuals_and_drop_ins_are_lazy(rng):
    a, b, q, r = plain(rng, 3, 2, (6,)).values()

    def results(a):
        residual = rx.dare_residual(q, a, b, q, r)
        by_schur = slicot.sg02ad(*"DBNUZGSR", 3, 2, 0, a, np.eye(3), b, q, r, None)
        loop = slicot.sg02cw(*"CCIMDUN", a=a, g=b, x=q).c
        return *vars(residual).values(), *control.dlqr(a, b, q, r), by_schur.X, loop

    for lazy, wanted in zip(results(da.from_array(a, 2)), results(a), strict=True):
        np.testing.assert_allclose(lazy.compute(), wanted, rtol=1e-13)


@pytest.mark.jax
def test_a_chunk_is_solved_on_its_own_backend(rng):
    jax = pytest.importorskip("jax")
    # Dask knows how to join CuPy's chunks, but would turn JAX's into NumPy arrays.
    da.dispatch.concatenate_lookup.register(type(jax.numpy.zeros(1)), jax.numpy.concatenate)
    a, b, q, r = plain(rng, 3, 1, (4,), dtype="float32").values()
    lazy = rx.dare(da.from_array(a, 2).map_blocks(jax.numpy.asarray), b, q, r)
    assert isinstance(lazy.x.to_delayed().flat[0].compute(), jax.Array)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_survives_the_loss_of_a_worker(rng):
    distributed = pytest.importorskip("distributed")
    a, b, q, r = plain(rng, 4, 2, (2000,)).values()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        client = cluster.get_client()
        victim, _ = client.run(os.getpid).values()
        slow = da.from_array(a, (50, 4, 4)).map_blocks(lambda block: time.sleep(0.1) or block)
        lazy = rx.dare(slow, b, q, r)
        x, status = client.persist([lazy.x, lazy.status])
        blocks = distributed.futures_of(x)
        distributed.wait(blocks, return_when="FIRST_COMPLETED")
        assert not all(block.done() for block in blocks)
        os.kill(victim, signal.SIGKILL)
        np.testing.assert_array_equal(x.compute(), rx.dare(a, b, q, r).x)
        assert not status.compute().any()
        assert victim not in client.run(os.getpid).values()
        client.close()


def test_computing_a_whole_solution(rng):
    a, b, _, _ = plain(rng, 3, 2, (4,)).values()
    (found,), wanted = dask.compute(rx.care(da.from_array(a, 2), b, 1)), rx.care(a, b, 1)
    for name in ("x", "gain", "status", "poles"):
        assert type(getattr(found, name)) is np.ndarray
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))
