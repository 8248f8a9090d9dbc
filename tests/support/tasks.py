"""The derivative tasks on NumPy arrays, as JAX and PyTorch run them, with nothing to compile."""

import numpy as np

from riccatix._backends import HOST
from riccatix._equation import MATRIX_NAMES, Equation, Matrices, Options, Outcome
from riccatix._operation import Task, without_gaps
from riccatix._ops._equation import point_of
from riccatix._routes import launch


class Derivatives:
    """At a solution, whose error may be raised by `more_error`. Each change adds an order."""

    def __init__(self, kind, data, solution, more_error=0, of_poles=False, **options):
        outcome = Outcome(*(getattr(solution, name) for name in Outcome._fields))
        self.point = point_of(HOST, outcome._replace(error=outcome.error + more_error))
        self.poles = (self._parts(solution.poles),) if of_poles else ()
        self.equation = Equation(**data, discrete=kind == "dare")
        self.task = Task(
            "pole_derivative" if of_poles else "derivative",
            kind == "dare",
            Options(**options),
            (),
            of_poles,
        )

    def forward(self, *changes):
        found = self._run(self.task, *(Matrices(**change) for change in changes))
        return [found[0] @ [1, 1j]] if self.task.of_poles else found

    def reverse(self, in_x, in_gain=None, *changes):
        wanted = tuple(matrix is not None for matrix in self.equation.matrices)
        task = self.task._replace(needs_gradient=wanted)
        cotangents = self._parts(in_x) if task.of_poles else in_x, in_gain
        found = self._run(task, cotangents, *(Matrices(**change) for change in changes))
        return dict(zip(np.compress(wanted, MATRIX_NAMES).tolist(), found, strict=True))

    def _parts(self, poles):
        return np.stack([poles.real, poles.imag], axis=-1).astype(self.point.x.dtype)

    def _run(self, task, *changes):
        arrays = sum(changes, self.equation.matrices + self.point + self.poles)
        task = task.operation.task_of_order(task, len(changes))
        return without_gaps(launch(HOST, task, arrays)[:-1])
