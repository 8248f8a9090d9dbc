"""Large equations, whose products go in blocks."""

import subprocess
import sys

import numpy as np
import pytest
from support.cases import error_of
from support.families import plain

import riccatix as rx

EPS = np.finfo(float).eps
# At 67 only the exact products go in blocks, at 205 all do, and at 269 each sum spans two blocks.
ORDERS = [67, 205, 269]


@pytest.mark.parametrize("n", ORDERS)
@pytest.mark.parametrize("form", ["definite", "low rank", "descriptor"])
def test_the_kernel_agrees_with_the_array_code(solve, n, form, monkeypatch, rng):
    data = plain(rng, n, n // 3, e=form == "descriptor", s=form == "descriptor")
    if form == "low rank":
        data["q"] = data["b"] @ data["b"].T
    found, single = (solve(**data, method="doubling", workers=workers) for workers in (3, 1))
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    wanted = solve(**data)
    for solution in (found, single):
        assert error_of(solution.x, wanted.x) <= 2 * EPS
        assert error_of(solution.gain, wanted.gain) <= 1e-12


@pytest.mark.parametrize("n", ORDERS)
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("is_stable", [False, True])
def test_a_known_solution_in_mixed_units(n, discrete, is_stable, rng):
    a, x = rng.integers(-8, 9, (2, n, n)) / 128
    a, x = a + np.eye(n) * (1 - is_stable) / 2 - np.eye(n) * (not discrete) * is_stable, x + x.T
    q = x - a @ x @ a.T if discrete else -a @ x - x @ a.T
    units = 2.0 ** rng.integers(-20, 20, (n, 1))
    found = (rx.dlyap if discrete else rx.lyap)(a * units / units.T, q * units * units.T)
    assert error_of(found.x / units / units.T, x) <= 4 * EPS


WITHOUT_SCIPY = """
import sys, numpy as np, riccatix as rx
a = np.random.default_rng(0).standard_normal((400, 400)) / 25
assert rx.dlyap(a, 1, workers=2).ok
print("scipy.linalg" in sys.modules)
"""


def test_the_kernel_needs_no_blas():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_SCIPY], text=True)
    assert output.strip() == "False"
