"""The drop-ins for SciPy and python-control, against those libraries."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg
from support import PROJECT
from support.families import member, plain

from riccatix.compat import control, scipy


@pytest.fixture
def theirs():
    return pytest.importorskip("control")


def assert_same_design(found, wanted):
    for mine, other in zip(found, wanted, strict=True):
        assert mine.shape == other.shape
        if mine.ndim == 1:
            mine, other = np.poly(mine), np.poly(other)
        # python-control rounds some poles to single precision.
        np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("module", "selected"),
    [
        ("scipy.linalg.tests.test_solvers", "are or Lyapunov"),
        ("control.tests.mateqn_test", "care or dare or lyap or raise"),
    ],
)
@pytest.mark.usefixtures("theirs")
def test_their_own_tests_pass_with_our_functions(module, selected, tmp_path):
    plugins = "-p", "support.swap_solvers", "-p", "no:cacheprovider"
    command = [sys.executable, "-m", "pytest", *plugins]
    run = subprocess.run(
        [*command, "--pyargs", module, "-k", selected],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(PROJECT / "tests"), "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"riccatix was called (\d+) times", run.stdout)[1]) > 20


@pytest.mark.parametrize("name", ["solve_continuous_are", "solve_discrete_are"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_scipy_s_values_and_dtypes_in_a_batch(name, dtype, rng):
    data = plain(rng, 3, 2, (4,), e=True, s=True, dtype=dtype)
    found = getattr(scipy, name)(**data, balanced=False)
    wanted = getattr(linalg, name)(**member(data, 3))
    assert found.dtype == wanted.dtype
    np.testing.assert_allclose(found[3], wanted, rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["solve_continuous_lyapunov", "solve_discrete_lyapunov", "solve_discrete_are"]
)
@pytest.mark.parametrize("dtype", ["float16", "float32", "complex64", "longdouble", "clongdouble"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning:scipy")
def test_scipy_s_dtypes_for_every_precision(name, dtype):
    a, q = np.array([[-0.5, 0.25], [0, -0.25]], dtype), np.array([[2, 1], [1, 3]], dtype)
    data = (a, q, q, q) if name.endswith("are") else (a, q)
    wanted = getattr(linalg, name)(*data)
    # The second call repeats what the first found out about the arguments.
    for _ in range(2):
        found = getattr(scipy, name)(*data)
        assert found.dtype == wanted.dtype
        np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize("name", ["lyap", "dlyap"])
def test_lyapunov_equations_keep_the_imaginary_part_of_q(theirs, name, rng):
    a, q, e = (plain(rng, 3, 1, dtype=dtype)["a"] for dtype in (complex, complex, float))
    for arguments in ((1 + 2j, 3 + 4j), (a, q + q.T), (a, q + q.conj().T)):
        wanted = getattr(theirs, name)(*arguments, method="scipy")
        np.testing.assert_allclose(getattr(control, name)(*arguments), wanted, rtol=1e-10)
    with_e = getattr(control, name)(e @ a, e @ (q + q.T) @ e.T, E=e)
    np.testing.assert_allclose(with_e, getattr(control, name)(a, q + q.T), rtol=1e-9)
    with pytest.raises(TypeError, match="Q must be a symmetric"):
        getattr(control, name)(a, q)


@pytest.mark.parametrize("name", ["care", "dare"])
@pytest.mark.parametrize("stabilizing", [True, False])
def test_care_and_dare(theirs, name, stabilizing, rng):
    a, b, q, r, e, s = plain(rng, 3, 2, e=True, s=True).values()
    wanted = getattr(theirs, name)(a, b, q, r, s, e, stabilizing)
    assert_same_design(getattr(control, name)(a, b, q, r, s, e, stabilizing), wanted)


@pytest.mark.parametrize("name", ["lqr", "dlqr"])
def test_regulators(theirs, name, rng):
    a, b, q, r, s = plain(rng, 3, 2, s=True).values()
    mine, other = getattr(control, name), getattr(theirs, name)
    sampled = theirs.ss(a, b, np.eye(3), 0, 0.1)
    for arguments in ((a, b, q, r), (a, b, q, r, s), (sampled, q, r, s)):
        assert_same_design(mine(*arguments), other(*arguments))
    arguments, c = (a, b, np.eye(4), r), rng.standard_normal((1, 3))
    assert_same_design(mine(*arguments, integral_action=c), other(*arguments, integral_action=c))
    batch = mine(np.stack([a / 2, a]), *arguments[1:], integral_action=c)
    assert_same_design([part[1] for part in batch], mine(*arguments, integral_action=c))


@pytest.mark.parametrize("name", ["lqe", "dlqe"])
def test_estimators(theirs, name, rng):
    # python-control wants G QN G' exactly symmetric, so the products must not round.
    a, g, _, qn = (np.round(64 * matrix) / 64 for matrix in plain(rng, 3, 2).values())
    c, rn = rng.standard_normal((1, 3)), [[0.3]]
    mine, other = getattr(control, name), getattr(theirs, name)
    system = theirs.ss(a, g, c, 0, name == "dlqe")
    for arguments in ((a, g, c, qn, rn), (system, qn, rn)):
        assert_same_design(mine(*arguments), other(*arguments))


@pytest.mark.parametrize("name", ["lqe", "dlqe"])
def test_correlated_noise_gives_the_gain_of_least_covariance(name, rng):
    a, g, _, qn = plain(rng, 3, 2).values()
    c, rn, nn = rng.standard_normal((1, 3)), np.array([[0.5]]), np.array([[0.3], [-0.2]])

    def covariance(gain):
        mix = np.hstack([g, -gain])
        noise = mix @ np.block([[qn, nn], [nn.T, rn]]) @ mix.T
        if name == "dlqe":
            return linalg.solve_discrete_lyapunov(a - gain @ c, noise)
        return linalg.solve_continuous_lyapunov(a - gain @ c, -noise)

    gain, p, _ = getattr(control, name)(a, g, c, qn, rn, nn)
    np.testing.assert_allclose(covariance(gain), p, rtol=1e-8)
    for step in 1e-4 * np.vstack([np.eye(3), -np.eye(3)]):
        assert np.trace(covariance(gain + step[:, None])) > np.trace(p)


def test_any_object_with_state_space_fields_is_a_system():
    system = SimpleNamespace(A=[[0.0]], B=[[1.0]], C=[[1.0]], dt=0)
    assert control.lqr(system, 4, 1)[0] == pytest.approx(2)
    with pytest.raises(TypeError, match="must be in discrete time"):
        control.dlqr(system, 4, 1)
    with pytest.raises(TypeError, match="not enough input arguments"):
        control.lqr(system, 4)
    with pytest.raises(ValueError, match="Q has shape"):
        control.lqr(system, 4, 1, integral_action=[[1]])
