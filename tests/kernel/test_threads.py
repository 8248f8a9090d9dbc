"""Threads and forks: ours, BLAS's and the caller's. Run it under ThreadSanitizer too."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from support.families import plain

import riccatix as rx
from riccatix._kernel import cpu
from riccatix._qz import subspace

on_both_routes = pytest.mark.usefixtures("kernel_on_and_off")


def test_threads_that_share_a_batch_with_hard_members_change_no_bit(solve, rng):
    data = plain(rng, 4, 2, (1500,))
    # These need the later passes, extended precision among them.
    data["b"][::50] *= 1e-7
    data["r"][1::50] *= 1e-16
    data["q"][2::50] = 0
    alone, shared = (solve(**data, method="doubling", workers=n, throw=False) for n in (1, 4))
    assert alone.ok.mean() > 0.9
    for field in ("x", "gain", "status", "poles"):
        np.testing.assert_array_equal(getattr(shared, field), getattr(alone, field))


@pytest.mark.parametrize(("n", "dtype"), [(171, "float64"), (197, "float32"), (269, "float64")])
def test_threads_that_share_one_equation_change_no_bit(solve, n, dtype, rng):
    data = plain(rng, n, n // 2, e=True, s=True, dtype=dtype)
    alone, shared = (solve(**data, method="doubling", workers=count) for count in (1, 3))
    np.testing.assert_array_equal(shared.x, alone.x)
    np.testing.assert_array_equal(shared.gain, alone.gain)


def test_hundreds_of_workers_on_large_equations(rng):
    a = rng.standard_normal((192, 192)) / 60
    wanted = rx.dlyap(a, 1, workers=1).x
    shared = rx.dlyap(np.broadcast_to(a, (230, 192, 192)), 1, workers=230).x
    with ThreadPoolExecutor(8) as pool:
        overlapping = list(pool.map(lambda _: rx.dlyap(a, 1, workers=32).x, range(8)))
    assert all((x == wanted).all() for x in (*shared, *overlapping))


def recording(function, read, seen):
    def recorded(*given, **options):
        seen.add(read(given))
        return function(*given, **options)

    return recorded


def test_one_worker_holds_for_the_poles(monkeypatch, rng):
    seen = set()
    monkeypatch.setattr(
        cpu, "run", recording(cpu.run, lambda given: given[0].task.options.workers, seen)
    )
    assert rx.dare(**plain(rng, 70, 9, (2,)), workers=1).poles.shape == (2, 70)
    assert seen == {1}


def blas_threads(_=None):
    """Not those of OpenMP, which PyTorch loads and which each thread counts for itself."""
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return tuple(pool["num_threads"] for pool in pools)


@on_both_routes
@pytest.mark.parametrize(("n", "method"), [(200, "auto"), (30, "qz")])
def test_blas_keeps_its_threads_during_and_after_calls_that_overlap(n, method, monkeypatch, rng):
    data, seen = plain(rng, n, 9), set()
    for module, name in (cpu, "run"), (subspace, "x_from_basis"), (np.linalg, "inv"):
        monkeypatch.setattr(module, name, recording(getattr(module, name), blas_threads, seen))
    rx.dare(**plain(rng, 2, 1), method="qz")
    with threadpoolctl.threadpool_limits(3), ThreadPoolExecutor(2) as pool:
        seen.clear()
        wanted = blas_threads()
        list(pool.map(lambda _: rx.dare(**data, method=method, workers=1), range(2)))
        assert seen == {wanted}
        assert blas_threads() == wanted


@pytest.mark.parametrize(("n", "count", "has_own_threads"), [(8, 1100, True), (64, 20, False)])
def test_array_code_starts_threads_only_where_blas_does_not(
    n, count, has_own_threads, monkeypatch, rng
):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    seen = set()
    recorded = recording(np.einsum, lambda _: threading.current_thread(), seen)
    monkeypatch.setattr(np, "einsum", recorded)
    rx.dlyap(rng.standard_normal((count, n, n)) / (3 * n), 1, workers=2)
    assert bool(seen - {threading.current_thread()}) == has_own_threads


@on_both_routes
def test_calls_from_several_threads(rng):
    problems = [plain(rng, n, 2, (300 // n,)) for n in (3, 4, 12, 70) * 2]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda data: rx.dare(**data).x, problems))
    for data, x in zip(problems, found, strict=True):
        np.testing.assert_allclose(x, rx.dare(**data, workers=1).x, rtol=1e-12)


def solve_in_child(data, pipe):
    pipe.send(rx.dare(**data))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@on_both_routes
def test_a_forked_child(rng):
    data = plain(rng, 12, 2, (600,))
    wanted, context = rx.dare(**data), multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=solve_in_child, args=(data, sender))
    child.start()
    sender.close()
    np.testing.assert_array_equal(receiver.recv().x, wanted.x)
    child.join()
