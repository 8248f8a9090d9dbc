"""benchmarks/gpu.py, on the simulators."""

import os
import runpy
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from support import PROJECT

FOLDER = PROJECT / "benchmarks"
pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="the simulation needs g++")


def report(*options, **environment):
    command = [
        sys.executable,
        FOLDER / "gpu.py",
        "--simulated",
        "--operations",
        "residual",
        *options,
    ]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.jax
@pytest.mark.torch
def test_every_stage_passes(tmp_path):
    pytest.importorskip("jax"), pytest.importorskip("torch")
    # It stands in for compute-sanitizer, which needs a GPU, and runs the program after its option.
    (tool := tmp_path / "compute-sanitizer").write_text('#!/bin/sh\nshift\nexec "$@"\n')
    tool.chmod(0o755)
    run = report("--libraries", "jax", "cupy", "torch", PATH=f"{tmp_path}:{os.environ['PATH']}")
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("cupy, residual: passed") == 2
    for line in ("jax, residual: passed", "kalman, gradient in A", "CUDA graph", "part 1: passed"):
        assert line in run.stdout
    assert "WRONG" not in run.stdout
    assert "Error" not in run.stdout


def test_falling_back_to_array_code_is_a_failure(tmp_path):
    (compiler := tmp_path / "g++").write_text("#!/bin/sh\nexit 1\n")
    compiler.chmod(0o755)
    without_modules = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    run = report("--libraries", "cupy", "--stages", "modules", **without_modules)
    assert run.returncode == 1
    assert "cupy, residual: FAILED" in run.stdout
    assert "the CUDA kernel is not used" in run.stdout


def test_a_piece_that_hangs_is_stopped(capsys):
    script = runpy.run_path(FOLDER / "gpu.py")
    piece = script["Piece"]("sleeping", [sys.executable, "-c", "import time; time.sleep(100)"])
    assert not script["run"](piece, time.monotonic() + 0.2)
    assert "sleeping: OUT OF TIME" in capsys.readouterr().out


@pytest.mark.parametrize("fault", [1e-9, np.nan, None], ids=["wrong", "nan", "raises"])
def test_a_wrong_result_is_a_failure(fault, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    cell, wanted = runpy.run_path(FOLDER / "gpu_checks.py")["cell"], np.ones((3, 2))
    assert cell(lambda: wanted + 0, wanted, 1e-10, seconds=0.01)[1]
    assert not cell(lambda: wanted + fault, wanted, 1e-10, seconds=0.01)[1]
