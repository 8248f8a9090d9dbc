"""The operations that differentiate X and K. `_numerics/derivative.py` derives their formulas.

The `Point` among their operands counts as constant. The poles' derivatives, in pole_derivative.py,
share this array code.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from .._backends import HOST, Backend
from .._constants import ADJOINT
from .._declarations import Signature, declared
from .._equation import Cotangents, Equation, Matrices, Options, Output, Point, Seed
from .._kernel import cpu, switched_on
from .._numerics.arithmetic import Arithmetic, plain_arithmetic, twofold_arithmetic
from .._numerics.checked_derivative import derivative_goal, differentiate
from .._operation import Kernel, Task
from .._qz.bartels_stewart import solve_or_nan
from .._qz.pencil_poles import MAX_REFINED_POLES
from .._routes import launch
from .._typing import Array, Arrays, Shapes
from ._equation import (
    MATRICES,
    equation_flags,
    equation_of,
    from_host,
    point_in,
    solved_examples,
    with_less_error,
)
from ._rules import DerivativeOperation


class Derivative(DerivativeOperation):
    of = "solve"
    kernel = Kernel({"n n": 52, "n m": 16, "m m": 10}, effort=2)
    widens = True

    def __init__(self, signature: Signature) -> None:
        super().__init__(signature)
        self.data = declared(Matrices)

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        found, size = super().results(task, shapes), self.sizes(task, shapes)
        if task.is_adjoint or (size["m"] and not task.of_poles):
            return found
        return Output((size["n"], 2)) if task.of_poles else found[0], None, found[-1]

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        flags = equation_flags(task)
        if flags is None or not self.has_job(task, shapes, dtype):
            return None
        return flags | ADJOINT * task.is_adjoint

    def has_job(self, task: Task, shapes: Shapes, dtype: str) -> bool:
        """Whether this operation's job in the kernel computes this derivative."""
        return len(self.seeds(task, shapes).in_order) == 1 and not task.of_poles

    def task_of_order(self, task: Task, order: int) -> Task:
        if task.of_poles:
            return task
        return task._replace(name="second_derivative" if order == 2 else "derivative")

    def point(self, arrays: Arrays) -> Point:
        return point_in(arrays)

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
        return _better(
            lib, task, old, from_host(lib, partial(self._with_more_digits, task), arrays, old)
        )

    def _with_more_digits(self, task: Task, arrays: Arrays) -> Any:
        """The fallback: twice the precision, and the Schur method for an unstable Lyapunov A."""
        if task.of_poles:
            return self._by_pencil(task, arrays)
        found = self._differentiate(HOST, task, arrays, twofold_arithmetic(HOST, task.options))
        may_be_unstable = equation_of(task, arrays).is_linear
        if not (may_be_unstable and self.unsettled(HOST, task, found).any()):
            return found
        plain = plain_arithmetic(HOST, task.options)
        by_schur = plain._replace(solve=solve_or_nan, solves_exactly=True)
        other = self._differentiate(HOST, task, arrays, by_schur)
        return _better(HOST, task, found, other)

    def _by_pencil(self, task: Task, arrays: Arrays) -> Any:
        """Differentiates the poles by the pencil's eigenvectors, then by Newton's method."""
        found = self.array_code(HOST, task, arrays)
        is_small = equation_of(task, arrays).states <= MAX_REFINED_POLES
        if not (is_small and self.unsettled(HOST, task, found).any()):
            return found
        wide = twofold_arithmetic(HOST, task.options)
        return _better(HOST, task, found, self._differentiate(HOST, task, arrays, wide))

    def _differentiate(self, lib: Backend, task: Task, arrays: Arrays, how: Arithmetic) -> Any:
        cotangents, tangents = self.seeds(task, arrays)
        seeds: tuple[Seed, ...] = tuple(Matrices(*tangent) for tangent in tangents)
        if cotangents:
            seeds = (Cotangents(*cotangents), *seeds)
        return differentiate(lib, task, equation_of(task, arrays), self.point(arrays), seeds, how)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, arrays in solved_examples("derivative"):
            yield task, (*arrays, *Matrices(a=arrays[2], b=arrays[1]))
            needed = tuple(m is not None for m in arrays[:MATRICES])
            yield task._replace(needs_gradient=needed), (*arrays, *point_in(arrays)[:2])


class SecondDerivative(Derivative):
    """The second derivative. The kernel has its reverse mode, for Hessian-vector products."""

    kernel = Kernel({"n n": 76, "n m": 36, "m m": 14}, effort=4)

    def has_job(self, task: Task, shapes: Shapes, dtype: str) -> bool:
        return task.is_adjoint and equation_of(task, shapes).g is None

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, arrays in super().examples():
            if task.is_adjoint:
                direction = Matrices(*(m if m is None else m * m for m in arrays[:MATRICES]))
                yield task._replace(name="second_derivative"), (*arrays, *direction)


def _better(lib: Backend, task: Task, old: Sequence[Array], new: Sequence[Array]) -> Any:
    """The results with the smaller error, for each member.

    Each pole's change is checked by itself, so a NaN among them is filled from the other results.
    """
    found = with_less_error(lib, old, new)
    if not task.of_poles or task.is_adjoint:
        return found
    xp, (seeds, error) = lib.xp, found
    spare = xp.where(xp.isnan(old[0]), new[0], old[0])
    return xp.where(xp.isnan(seeds), spare, seeds), error


def _solve_on_kernel(options: Options, lyapunov: Equation) -> Any:
    """Returns the X of a Lyapunov equation, from the compiled kernel."""
    return launch(HOST, Task("solve", lyapunov.discrete, options), lyapunov.matrices)[0]
