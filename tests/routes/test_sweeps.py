"""Large batches on one machine: memory, progress and interruption."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from support.families import plain

import riccatix as rx

pytestmark = pytest.mark.usefixtures("kernel_on_and_off")


def test_a_grid_is_never_expanded(rng):
    def memory_beyond_the_results(weights):
        a, b, q, _ = plain(rng, 12, 4, (100, 1)).values()
        tracemalloc.start()
        solution = rx.dare(a, b, q, np.linspace(1, 2, weights)[:, None, None], workers=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - solution.x.nbytes - solution.gain.nbytes

    one_expanded_matrix = 100 * 50 * 12 * 12 * 8
    assert memory_beyond_the_results(60) - memory_beyond_the_results(10) < one_expanded_matrix / 2


def test_memory_mapped_inputs(tmp_path, rng):
    data = plain(rng, 3, 1, (50,))
    np.save(tmp_path / "a.npy", data["a"])
    found = rx.care(**{**data, "a": np.load(tmp_path / "a.npy", mmap_mode="r")})
    np.testing.assert_array_equal(found.x, rx.care(**data).x)
    assert type(found.x) is np.ndarray


@pytest.mark.quick
def test_results_that_cannot_fit_are_refused_at_once():
    a, r = np.broadcast_to(np.eye(12), (10**6, 1, 12, 12)), np.ones((10**6, 1, 1))
    with pytest.raises(MemoryError, match=r"need 1,2\d\d,\d\d\d\.\d GB.*Dask"):
        rx.dare(a, np.ones(12), 1, r)


def test_the_progress_bar_counts_equations(capsys, rng):
    pytest.importorskip("tqdm")
    rx.care(**plain(rng, 2, 1, (700,)), progress=True)
    assert "700/700" in capsys.readouterr().err


INTERRUPTED = """
import os, signal, threading, numpy as np, riccatix as rx
signal.signal(signal.SIGINT, signal.default_int_handler)
n, m = {sizes}
a, b = np.random.default_rng(0).standard_normal((n, n)) / 7, np.eye(n, m)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    rx.dare(a, b, 1, np.ones((200_000, 1, 1)), s=0.1 * b, workers=2)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize("sizes", [(40, 40), (2, 200)])
def test_ctrl_c_stops_a_batch_that_would_take_minutes(sizes):
    code = INTERRUPTED.format(sizes=sizes)
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=30)
    assert run.stdout.strip() == b"stopped", run.stderr
