"""Threads and forks: ours, BLAS's and the caller's. Run it under ThreadSanitizer too."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from families import plain

import riccatix as rx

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


ONE_WORKER = """
import numpy as np, riccatix as rx, threadpoolctl
from riccatix._kernel import cpu
from riccatix._qz import subspace

def recording(function, read):
    return lambda *given: seen.add(read(given)) or function(*given)

def most_threads(_):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

seen, a = set(), np.random.default_rng(0).standard_normal((2, 70, 70)) / 9
cpu.run = recording(cpu.run, lambda given: given[3])
rx.dare(a, np.eye(70), 1, workers=1).poles
subspace.ordered_qz = recording(subspace.ordered_qz, most_threads)
subspace.x_from_basis = recording(subspace.x_from_basis, most_threads)
rx.dare(a[0, :40, :40], np.eye(40), 1, method="qz", workers=1)
print(seen)
"""


@on_both_routes
def test_one_worker_holds_for_the_poles_and_for_scipy_s_blas():
    assert subprocess.check_output([sys.executable, "-c", ONE_WORKER], text=True).strip() == "{1}"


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
