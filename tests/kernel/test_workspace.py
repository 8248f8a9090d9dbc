"""Each job at the sizes and options that take the most workspace. Run it under the sanitizers."""

import numpy as np
import pytest
from support.families import plain, with_g
from support.tasks import Derivatives

import riccatix as rx


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize(
    ("n", "m"), [(1, 1), (1, 30), (3, 40), (9, 2), (30, 12), (20, 20), (70, 30), (8, None)]
)
def test_every_job_stays_inside_its_workspace(kind, solve, residual_of, n, m, dtype, rng):
    data = plain(rng, n, m or n, (9 if n < 40 else 3,), e=True, s=(m or n) <= n, dtype=dtype)
    # One member has no solution and one is indefinite, which calls for the evidence.
    data["b"][1], data["a"][1] = 0, 2 * data["e"][1]
    data["q"][2] *= -1
    data = data if m else with_g(data)
    solution = solve(**data, method="doubling", throw=False)
    assert solution.ok[0]
    assert residual_of(solution.x, **data).relative[0] < np.finfo(dtype).eps ** 0.5
    assert solution[0].poles.shape == (n,)

    # A large error calls for refinement, for the trial and for extended precision.
    derivatives = Derivatives(kind, data, solution, more_error=1e-7, method="doubling")
    dx, gradients = derivatives.forward(data)[0], derivatives.reverse(solution.x)
    along = sum(np.vdot(gradients[name][0], data[name][0]).real for name in data)
    assert along == pytest.approx(np.vdot(solution.x[0], dx[0]).real, rel=1e-3)
    if solution.gain is not None:
        assert np.isfinite(derivatives.reverse(solution.x, solution.gain)["a"][0]).all()
    if m and n < 40:
        assert np.isfinite(derivatives.reverse(solution.x, solution.gain, data)["a"][0]).all()
    if m and dtype != "complex128":
        of_poles = Derivatives(kind, data, solution, 1e-7, of_poles=True, method="doubling")
        # Scaling all the data alike would move no pole.
        assert np.isfinite(of_poles.forward(data | {"a": 2 * data["a"]})[0][0]).any()
        assert of_poles.reverse(solution.poles)["a"].shape == data["a"].shape


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("n", "m"), [(1, 2), (1, 30), (3, 40), (12, 20), (45, 50)])
def test_a_doubtful_gain_stays_inside_its_workspace(solve, n, m, dtype, rng):
    data = plain(rng, n, m, (5,), e=True, dtype=dtype)
    data["r"] *= np.array([1, 1e-10, 1e-16, 1e-24, 0])[:, None, None]
    solution = solve(**data, method="doubling", throw=False)
    assert solution.ok[0]
    assert not solution.ok[-1]


@pytest.mark.parametrize(
    ("n", "m", "p"), [(1, 1, 1), (1, 30, 30), (2, 40, 1), (2, 1, 40), (20, 20, 20), (30, 1, 1)]
)
def test_the_hinf_norm_stays_inside_its_workspace(n, m, p, discrete, rng):
    b, c, d = (rng.standard_normal((9, *shape)) for shape in ((n, m), (p, n), (p, m)))
    a = rng.standard_normal((9, n, n))
    values = np.linalg.eigvals(a)[..., None, :]
    # One member needs extended precision, and one is not stable.
    margins = np.array([1e-9, -0.1, *[0.1] * 7])[:, None, None]
    if discrete:
        a *= (1 - margins) / abs(values).max(axis=-1, keepdims=True)
    else:
        a -= (values.real.max(axis=-1, keepdims=True) + margins) * np.eye(n)
    found = rx.hinf_norm(a, b, c, d, e=np.eye(n), discrete=discrete, throw=False)
    assert found.ok.tolist() == [True, False, *[True] * 7]
