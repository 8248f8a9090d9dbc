"""Each condition of the gate, in both languages, on a forged result that only it can catch."""

import ctypes
import subprocess

import numpy as np
import pytest
from support import PROJECT

import kernel_build
import riccatix as rx
from riccatix._backends import HOST
from riccatix._constants import DISCRETE, SINGLE
from riccatix._equation import Equation, Options
from riccatix._numerics.gate import conclude
from riccatix._numerics.matrix import expand
from riccatix._numerics.newton import Refined, Refinement
from riccatix._numerics.scaling import scale

# 6x - x^2 + 16 = 0, with the pole -5. Newton's method claims to have converged.
RIGHT = {"a": 3, "b": 1, "q": 16, "r": 1, "x": 8, "k": 8, "discrete": False, "single": False}
RIGHT |= {"status": "OK", "error": 1e-16, "gain error": 0, "drift": 0, "rate": 0, "units": 1}
NUMBERS = "error", "gain error", "drift", "rate"
UNSTABLE = {"x": -2, "k": -2}
LYAPUNOV = {"b": np.zeros((1, 0)), "r": np.zeros((0, 0)), "k": np.zeros((0, 1))}
# The gain that is rounded to single precision no longer outweighs A.
TIGHT = {"a": 1, "q": -1 + 2**-60, "x": 1 + 2**-30, "k": 1 + 2**-30, "rate": 2**30}

FORGERIES = {
    "a right result": ({}, "OK"),
    "a residual above the error": ({"x": 8.000001}, "NOT_CONVERGED"),
    "a residual that fits the error": ({"x": 8.000001, "error": 1e-7}, "INACCURATE"),
    "an error that leaves no digit": ({"error": 0.5}, "NOT_CONVERGED"),
    "such an error on the boundary": ({"error": 0.5, "status": "MARGINAL"}, "MARGINAL"),
    "a residual that only such an error would explain": (
        {"x": 8.001, "error": 0.5, "status": "MARGINAL"},
        "NOT_CONVERGED",
    ),
    "a large residual that fits the error": ({"x": 8.001, "error": 1e-4}, "NOT_CONVERGED"),
    "an error that is not finite": ({"error": np.inf, "status": "MARGINAL"}, "NOT_CONVERGED"),
    "an iteration that failed": ({"status": "NOT_CONVERGED"}, "NOT_CONVERGED"),
    "an unstable loop with no proof": (UNSTABLE | {"drift": 1}, "INACCURATE"),
    "a stable loop with no proof": ({"drift": 1}, "OK"),
    "a proof that rounding the gain undoes": (TIGHT | {"single": True}, "INACCURATE"),
    "the same gain, not rounded": (TIGHT, "OK"),
    "an unstable Lyapunov equation": (LYAPUNOV | {"a": 1, "x": -8, "drift": 1}, "NOT_CONVERGED"),
    "a stable one": (LYAPUNOV | {"a": -1, "drift": 1}, "OK"),
    "an X that underflows": (
        {"a": -1, "q": 2e-44, "x": 1e-44, "k": 1e-44, "single": True},
        "INACCURATE",
    ),
    "an entry that underflows beside larger ones": (
        {"a": -np.eye(2), "b": [[0], [0]], "q": (2 + 2**-19) * np.eye(2), "k": [[0, 0]]}
        | {"x": (1 + 2**-20) * np.eye(2), "units": [2**-66, 2**-100], "single": True},
        "OK",
    ),
    "a pole on the boundary with no proof": (
        {"a": 1, "q": 0, "x": 0, "k": 0, "discrete": True, "drift": 1},
        "INACCURATE",
    ),
    "a doubtful gain": ({"gain error": 1e-8}, "INACCURATE"),
    "a gain that has not converged": ({"gain error": 0.5}, "NOT_CONVERGED"),
    "an input that has no effect and no cost": (
        {"a": 0, "b": [[1, 3]], "q": 0.1, "r": np.zeros((2, 2)), "x": 0.1, "k": [[0], [0]]}
        | {"discrete": True},
        "NOT_CONVERGED",
    ),
    "a gain of zero over zero": (
        {"a": 0, "q": 1, "r": -1, "x": 1, "k": 0, "discrete": True},
        "NOT_CONVERGED",
    ),
    "powers that decay by less than their rounding": (
        {"a": 2.0**110 * (1 - np.eye(2)) - np.eye(2), "b": 2.0**110 * np.eye(2), "r": np.eye(2)}
        | {"q": np.eye(2), "x": np.eye(2), "k": 1 - np.eye(2), "drift": 1, "units": [1, 1]},
        "INACCURATE",
    ),
}


def matrices_of(forged):
    return [np.atleast_2d(np.array(forged[name], float)) for name in (*"abqr", "units", *"xk")]


def in_array_code(forged):
    a, b, q, r, units, x, k = (matrix[None] for matrix in matrices_of(forged))
    equation = Equation(a=a, q=q, discrete=forged["discrete"])
    if b.size:
        equation.b, equation.r = b, r
    numbers = (np.array([forged[name]], float) for name in NUMBERS)
    status = np.array([rx.Status[forged["status"]]], "int32")
    found = Refined(x, k if k.size else 0 * x[:, :1], *numbers, status)
    with HOST.computing():
        scaled = scale(HOST, expand(HOST, equation), enabled=False)
        scaled = scaled._replace(scales=scaled.scales._replace(rows=units.mT, states=1 / units.mT))
        options, method = Options(widened=forged["single"]), Refinement(linear=not b.size)
        outcome = conclude(HOST, scaled, found, options, method)
    assert np.isnan(outcome.x).all() == (outcome.status > rx.Status.MARGINAL)
    return outcome.status.item()


@pytest.fixture(scope="module")
def in_kernel(tmp_path_factory):
    if not (compiler := kernel_build.system_compiler()):
        pytest.skip("the harness needs GCC or Clang")
    path = tmp_path_factory.mktemp("gate") / "harness.so"
    flags = "-std=c++17 -w -ffp-contract=off -shared -fPIC -DRX_VECTOR_BYTES=0 -DRX_ACROSS=0"
    include = kernel_build.generate_headers(path.parent)
    harness = PROJECT / "tests/support/gate_harness.cpp"
    command = [*compiler, *flags.split(), "-DRX_EXTENDED=0", *include, harness]
    subprocess.run([*command, "-o", path], check=True)

    def judge(forged):
        matrices = matrices_of(forged)
        last = [rx.Status[forged["status"]], *map(forged.get, NUMBERS)]
        numbers = np.concatenate([*map(np.ravel, matrices), last])
        flags = DISCRETE * forged["discrete"] | SINGLE * forged["single"]
        return ctypes.CDLL(path).judged_status(*matrices[1].shape, flags, numbers.ctypes)

    return judge


@pytest.mark.parametrize("name", FORGERIES)
def test_the_gate_of_the_array_code(name):
    changes, status = FORGERIES[name]
    assert rx.Status(in_array_code(RIGHT | changes)).name == status


@pytest.mark.parametrize("name", FORGERIES)
def test_the_gate_of_the_kernel(name, in_kernel):
    changes, status = FORGERIES[name]
    assert rx.Status(in_kernel(RIGHT | changes)).name == status
