"""The derivatives of X and K, or of the poles. The `Point` that they start from is constant."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from .._backends import HOST, Backend
from .._constants import ADJOINT
from .._equation import Cotangents, Equation, Matrices, Options, Output
from .._kernel import cpu, switched_on
from .._numerics.arithmetic import Arithmetic, plain_arithmetic, twofold_arithmetic
from .._numerics.checked_derivative import derivative_goal, differentiate
from .._numerics.matrix import choose
from .._operation import Kernel, Task, arguments
from .._qz.bartels_stewart import solve_or_nan
from .._qz.pencil_poles import MAX_ORDER
from .._routes import launch
from .._typing import Array, Arrays, Shapes
from . import _rules
from ._equation import MATRICES, OfEquation, better_on_host, equation_of, point_in, solved_examples


class Derivative(_rules.Derivative, OfEquation):
    data = OfEquation.inputs[:MATRICES]
    outputs = arguments("x(n,n) gain(m,n) error():real")
    diagnostics = 1
    kernel = Kernel((52, 16, 10), effort=2)
    widens = True

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        found, size = super().results(task, shapes), self.sizes(task, shapes)
        if task.is_adjoint or (size["m"] and not task.of_poles):
            return found
        return Output((size["n"], 2)) if task.of_poles else found[0], None, found[-1]

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        flags = super().flags(task, shapes, dtype)
        return None if flags is None or task.of_poles else flags | ADJOINT * task.is_adjoint

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Any:
        arithmetic = plain_arithmetic(lib, task.options)
        if lib is HOST and cpu.native and switched_on():
            may_be_unstable = equation_of(task, arrays).is_linear
            method = task.options.method if may_be_unstable else "doubling"
            options = Options(task.options.stabilizing, method, workers=1)
            arithmetic = arithmetic._replace(solve=partial(_solve_on_kernel, options))
        return self._differentiate(lib, task, arrays, arithmetic)

    def has_fallback(self, task: Task, exported: bool = False) -> bool:
        return task.options.method != "doubling" and not (exported and task.of_poles)

    def unsettled(self, lib: Backend, task: Task, results: Sequence[Array]) -> Array:
        return results[-1] > derivative_goal(lib.dtype_name(results[-1]))

    def fallback(self, lib: Backend, task: Task, arrays: Arrays, old: Sequence[Array]) -> Any:
        if task.of_poles and equation_of(task, arrays).states > MAX_ORDER:
            return old
        return better_on_host(lib, partial(self._with_more_digits, task), arrays, old)

    def _with_more_digits(self, task: Task, arrays: Arrays) -> Any:
        found = self._differentiate(HOST, task, arrays, twofold_arithmetic(HOST, task.options))
        may_be_unstable = equation_of(task, arrays).is_linear and not task.of_poles
        if not (may_be_unstable and self.unsettled(HOST, task, found).any()):
            return found
        plain = plain_arithmetic(HOST, task.options)
        by_schur = plain._replace(solve=solve_or_nan, solves_exactly=True)
        other = self._differentiate(HOST, task, arrays, by_schur)
        return choose(HOST, found[-1] <= other[-1], tuple(found), tuple(other))

    def _differentiate(self, lib: Backend, task: Task, arrays: Arrays, how: Arithmetic) -> Any:
        groups = self.changes(task, arrays)
        changes = tuple(Matrices(*c) if len(c) == MATRICES else Cotangents(*c) for c in groups)
        return differentiate(lib, task, equation_of(task, arrays), point_in(arrays), changes, how)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, arrays in solved_examples("derivative"):
            yield task, (*arrays, *Matrices(a=arrays[2], b=arrays[1]))
            needed = tuple(m is not None for m in arrays[:MATRICES])
            yield task._replace(needs_gradient=needed), (*arrays, *point_in(arrays)[:2])


def _solve_on_kernel(options: Options, lyapunov: Equation) -> Any:
    return launch(HOST, Task("solve", lyapunov.discrete, options), lyapunov.matrices)[0]
