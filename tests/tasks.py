"""The derivative tasks on NumPy arrays, as JAX and PyTorch run them, with nothing to compile."""

from riccatix import _routes
from riccatix._backends import HOST
from riccatix._equation import MATRIX_NAMES, Equation, Matrices, Options, Outcome
from riccatix._routes import transposing
from riccatix._routes.points import point_of
from riccatix._task import SOLVE, Cotangents, Operands, Task


class Derivatives:
    """At a solution, whose error may be raised by `more_error`."""

    def __init__(self, kind, data, solution, more_error=0, **options):
        outcome = Outcome(*(getattr(solution, name) for name in Outcome._fields))
        point = point_of(HOST, outcome._replace(error=outcome.error + more_error))
        self.at = Operands(Equation(**data, discrete=kind == "dare"), point)
        self.task = Task(SOLVE, kind == "dare", Options(**options))

    def forward(self, changes):
        return transposing.tangent(_run, self.task, self.at, Matrices(**changes))

    def reverse(self, in_x, in_gain=None):
        wanted = [matrix is not None for matrix in self.at.equation.matrices]
        found = transposing.adjoint(_run, self.task, self.at, Cotangents(in_x, in_gain), wanted)
        return {name: m for name, m in zip(MATRIX_NAMES, found, strict=True) if m is not None}


def _run(task, operands):
    return _routes.run(HOST, task, operands)[0]
