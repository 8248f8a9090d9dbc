"""The check of a CUDA module at its first use: each job against the array code on the host."""

from collections.abc import Callable, Sequence

import numpy as np

from .._backends import HOST, Backend
from .._constants import NOT_CONVERGED
from .._equation import MATRIX_NAMES, Equation, Matrices, Options, Outcome
from .._numerics.tasks import by_array_code
from .._task import (
    ADJOINT,
    POLES,
    RECHECK,
    RESIDUAL,
    SOLVE,
    TANGENT,
    Cotangents,
    Operands,
    Point,
    Task,
)
from .._typing import Array
from .jobs import Job, job_of

# More than a warp, and not a whole number of them.
MEMBERS = 35
STATES, INPUTS = 4, 2
# X and K must agree to digits that need refinement. The rest are found in working precision.
TOLERANCES = {SOLVE: 2.3e-16, RESIDUAL: 1e-12, POLES: 1e-10, TANGENT: 1e-10, ADJOINT: 1e-10}


class WrongResult(ArithmeticError):
    pass


def check(
    lib: Backend, launch: Callable[[Job, Operands, Sequence[Array]], None], extended: bool
) -> None:
    """Raises `WrongResult` unless the module agrees."""
    generator, n, m = np.random.default_rng(0), STATES, INPUTS

    def near(diagonal: float, rows: int, columns: int) -> Array:
        noise = generator.uniform(-0.3, 0.3, (MEMBERS, rows, columns)) / max(rows, columns) ** 0.5
        return diagonal * np.eye(rows, columns) + noise

    def compare(task: Task, operands: Operands) -> Sequence[Array]:
        job = job_of(task, "float64", operands)
        results = lib.allocate(job.result_types, zeroed=True)
        # The extended module replaces only what is worse than its own result.
        if extended:
            results[2 if task.kind == SOLVE else -1].fill(NOT_CONVERGED)
        launch(job, operands.map(lib.from_host), results)
        with HOST.computing():
            expected = by_array_code(HOST, task, operands)
        count = 3 if task.kind == SOLVE else len(expected) - task.has_error_last
        for mine, theirs in zip(map(lib.to_host, results[:count]), expected, strict=False):
            if task.kind == POLES:
                mine, theirs = np.sort(abs(mine)), np.sort(abs(theirs))
            distance = np.linalg.norm(1.0 * mine - theirs) / (np.linalg.norm(theirs) or 1)
            if not distance <= TOLERANCES.get(task.kind, 0):
                raise WrongResult(f"it differs from the array code by {distance:.1e}")
        return expected

    q, r = near(1, n, n), near(1, m, m)
    for discrete, pole in ((False, -0.5), (True, 0.5)):
        a, b, e, s = near(pole, n, n), near(1, n, m), near(1, n, n), near(0, n, m)
        equation = Equation(a=a, b=b, q=q @ q.mT, r=r @ r.mT, e=e, s=s, discrete=discrete)
        task = Task(SOLVE, discrete, Options())
        found = Outcome(*compare(task, Operands(equation)))
        point = Point(found.x, found.gain, found.error[:, None, None])
        compare(task._replace(kind=POLES), Operands(equation, point))
        tangents = Matrices(a=near(0, n, n), b=near(0, n, m))
        compare(task._replace(kind=TANGENT), Operands(equation, point, (tangents,)))
        adjoint = task._replace(
            kind=ADJOINT, needs_gradient=tuple(name != "g" for name in MATRIX_NAMES)
        )
        compare(adjoint, Operands(equation, point, (Cotangents(found.x, found.gain),)))
        if not extended:
            compare(task._replace(kind=RECHECK), Operands(equation, point))
            compare(task._replace(kind=RESIDUAL), Operands(equation, Point(q)))
