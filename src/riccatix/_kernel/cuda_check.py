"""The check of a CUDA module at its first use: each job against the array code on the host."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._backends import HOST, Backend
from .._equation import ADJOINT, POLES, RESIDUAL, SOLVE, TANGENT, Array, Options, Task
from .._numerics.tasks import by_array_code
from .._status import NOT_CONVERGED
from .jobs import Job, job_of

# More than a warp, and not a whole number of them.
MEMBERS = 35
STATES, INPUTS = 4, 2
# X and K must agree to digits that need refinement. The rest are found in working precision.
TOLERANCES = {SOLVE: 2.3e-16, RESIDUAL: 1e-12, POLES: 1e-10, TANGENT: 1e-10, ADJOINT: 1e-10}


class WrongResult(ArithmeticError):
    pass


def check(
    lib: Backend, launch: Callable[[Job, Sequence[Array], Sequence[Array]], None], extended: bool
) -> None:
    """Raises `WrongResult` unless the module agrees."""
    generator, n, m = np.random.default_rng(0), STATES, INPUTS

    def near(diagonal: float, rows: int, columns: int) -> Array:
        noise = generator.uniform(-0.3, 0.3, (MEMBERS, rows, columns)) / max(rows, columns) ** 0.5
        return diagonal * np.eye(rows, columns) + noise

    def compare(task: Task, *operands: Array) -> Sequence[Array]:
        job = job_of(task, "float64", operands)
        results = lib.allocate(job.result_types, zeroed=True)
        # The extended module replaces only what is worse than its own result.
        results[2 if task.kind == SOLVE else -1].fill(NOT_CONVERGED)
        launch(job, [m if m is None else lib.from_host(m) for m in operands], results)
        with HOST.computing():
            wanted = by_array_code(task, HOST, *operands)
        count = {SOLVE: 3, RESIDUAL: len(wanted)}.get(task.kind, -1)
        for mine, theirs in zip(map(lib.to_host, results[:count]), wanted, strict=False):
            if task.kind == POLES:
                mine, theirs = np.sort(abs(mine)), np.sort(abs(theirs))
            distance = np.linalg.norm(mine - theirs) / (np.linalg.norm(theirs) or 1)
            if not distance <= TOLERANCES[task.kind]:
                raise WrongResult(f"it differs from the array code by {distance:.1e}")
        return wanted

    q, r = near(1, n, n), near(1, m, m)
    for discrete, pole in ((False, -0.5), (True, 0.5)):
        data = (
            near(pole, n, n),
            near(1, n, m),
            q @ q.mT,
            r @ r.mT,
            near(1, n, n),
            near(0, n, m),
            None,
        )
        task = Task(SOLVE, discrete, Options())
        x, gain, _, _, error, _ = compare(task, *data)
        point = x, gain, error[:, None, None]
        compare(task._replace(kind=POLES), *data, *point)
        compare(task._replace(kind=TANGENT), *data, *point, near(0, n, n), near(0, n, m))
        compare(task._replace(kind=ADJOINT, wanted=(True,) * 6 + (False,)), *data, *point, x, gain)
        if not extended:
            compare(task._replace(kind=RESIDUAL), *data, q)
