"""Each job at the sizes and options that take the most workspace. Run it under the sanitizers."""

import numpy as np
import pytest
from families import plain, with_g

from riccatix import _routes
from riccatix._backends import HOST
from riccatix._equation import ADJOINT, MATRIX_NAMES, TANGENT, Options, Task
from riccatix._routes.points import point_of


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

    # A large error calls for sharpening, for the trial and for extended precision.
    point = point_of(HOST, solution.x, solution.gain, solution.status, solution.error + 1e-7)
    matrices = [data.get(name) for name in MATRIX_NAMES]
    task = Task(TANGENT, kind == "dare", Options(method="doubling"))
    (dx, *_), _ = _routes.run(HOST, task, dtype, (*matrices, *point, *matrices))
    task = task._replace(kind=ADJOINT, wanted=tuple(matrix is not None for matrix in matrices))
    gradients, _ = _routes.run(HOST, task, dtype, (*matrices, *point, point.x, None))
    along = sum(
        np.vdot(g[0], m[0]).real
        for g, m in zip(gradients, (m for m in matrices if m is not None), strict=False)
    )
    assert along == pytest.approx(np.vdot(point.x[0], dx[0]).real, rel=1e-3)
    if point.gain is not None:
        gradients, _ = _routes.run(HOST, task, dtype, (*matrices, *point, point.x, point.gain))
        assert np.isfinite(gradients[0][0]).all()
