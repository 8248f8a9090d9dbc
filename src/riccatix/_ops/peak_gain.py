"""The operations that find the H-infinity norm, and its first derivative."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backends import HOST, Backend
from .._constants import (
    DISCRETE,
    INACCURATE,
    NO_SOLUTION,
    NOT_CONVERGED,
)
from .._declarations import Signature
from .._equation import Matrices, Options, Outcome
from .._numerics.matrix import choose
from .._numerics.peak_derivative import change_of_norm, gradient_of_norm
from .._numerics.peak_outcome import peak_gain, written_out
from .._operation import Call, Kernel, Operation, Task, map_present, shapes_of, without_gaps
from .._qz.peak_gain import peak_gain_by_schur
from .._routes import launch
from .._signatures import Peak, System
from .._typing import Array, Arrays, Shapes, present
from ._examples import example
from ._rules import DerivativeOperation

# The pole of the one state that stands in for none. It is stable in both kinds of time.
IDLE_POLE = -0.5


class PeakGain(Operation):
    derivative = "peak_gain_derivative"
    kernel = Kernel({"n n": 30, "n m": 10, "n p": 10, "m m": 18, "m p": 8}, effort=4)
    widens = True

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        size = super().sizes(task, shapes)
        return size | {"2": 2, "n+p": size["n"] + size["p"], "n+m": size["n"] + size["m"]}

    def completed(self, lib: Backend, arrays: Arrays) -> Arrays:
        """A system without states, inputs or outputs gets one that is not connected."""
        given = System._make(arrays)
        if 0 not in (*given.b.shape[-2:], *given.c.shape[-2:]):
            return arrays

        def padded(matrix: Array) -> Array:
            *batch, rows, columns = matrix.shape
            shape = *batch, rows or 1, columns or 1
            return matrix if rows and columns else lib.zeros(shape, matrix.dtype)

        found = System(*map_present(padded, given))
        if given.a.shape[-1]:
            return found
        return found._replace(a=found.a + IDLE_POLE, e=None if given.e is None else found.a + 1)

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        return DISCRETE * task.discrete

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return peak_gain(lib, System._make(arrays), task.discrete)

    def has_fallback(self, task: Task, exported: bool = False) -> bool:
        return not exported

    def unsettled(self, lib: Backend, task: Task, results: Sequence[Array]) -> Array:
        status = Peak(*results).status
        return (status == NOT_CONVERGED) | (status == INACCURATE)

    def fallback(self, lib: Backend, task: Task, arrays: Arrays, old: Sequence[Array]) -> Any:
        def on_host(*matrices: Array) -> Peak:
            system = System(*matrices)
            return peak_gain_by_schur(system, task.discrete, _is_not_stable(task, system))

        outputs = without_gaps(self.results(task, shapes_of(arrays)))
        new, before = Peak(*lib.on_host(on_host, arrays, outputs)), Peak(*old)
        is_refuted = (before.status == INACCURATE) & (new.status == NO_SOLUTION)
        is_better = (before.status == NOT_CONVERGED) | (new.error < before.error) | is_refuted
        return choose(lib, is_better, new, before)

    def of_order_zero(self, call: Call) -> Call:
        peak = Peak(*call.results)
        constants = map(call.lib.constant, (peak.frequency, peak.left, peak.right))
        return super().of_order_zero(call._replace(arrays=(*call.arrays, *constants)))

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        n, m, p = 4, 2, 3
        b, c, d, e = (
            example(1, 1, n, m),
            example(2, 1, p, n),
            example(3, 0, p, m),
            example(4, 1, n, n),
        )
        spin = np.kron(np.diag([0.6, 0.2]), [[0, 1], [-1, 0]])
        for discrete, pole in ((False, -0.4), (True, 0.1)):
            a = e @ (spin + 0.3 * example(5, 0, n, n) + pole * np.eye(n))
            yield Task("peak_gain", discrete), System(a, b, c, d, e)


class PeakGainDerivative(DerivativeOperation):
    """It takes only outer products of the vectors that the norm's own job has found."""

    of = "peak_gain"

    def __init__(self, signature: Signature) -> None:
        super().__init__(signature)
        self.data = self.primal.inputs

    def task_of_order(self, task: Task, order: int) -> Task:
        if order > 1:
            raise NotImplementedError(
                "hinf_norm has only first derivatives. Use a method that needs only gradients, "
                "such as L-BFGS."
            )
        return task

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        given, seeds = self.named_operands(arrays), self.seeds(task, arrays)
        data = System._make(arrays[: len(self.data)])
        peak = Peak(**{name: present(given[name]) for name in ("frequency", "left", "right")})
        if not task.is_adjoint:
            return [change_of_norm(lib, data, peak, task.discrete, System._make(seeds.tangents[0]))]
        gradients = gradient_of_norm(lib, data, peak, task.discrete, present(seeds.cotangents[0]))
        triples = zip(gradients, data, task.needs_gradient, strict=False)
        return [g if needed and m is not None else None for g, m, needed in triples]

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, data in self.primal.examples():
            with HOST.computing():
                call = Call(HOST, task, data, self.primal.array_code(HOST, task, data))
            call = self.primal.of_order_zero(call)
            yield call.task, (*call.arrays, *data)
            needs = (True,) * len(data)
            yield call.task._replace(needs_gradient=needs), (*call.arrays, example(0, 0))


def _is_not_stable(task: Task, given: System) -> Array:
    """Whether `lyap` or `dlyap` refuses A as not stable."""
    system = written_out(HOST, given)
    equation = Matrices(a=system.a, q=np.ones((1, 1)), e=system.e)
    solve = Task("solve", task.discrete, Options(refine=False, workers=1, stable=True))
    return Outcome(*launch(HOST, solve, equation)).status == NO_SOLUTION
