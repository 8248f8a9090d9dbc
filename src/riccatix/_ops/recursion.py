"""The operations of the Riccati recursion: the regulator, the filter, and their derivatives.

A task's `extras` are the number of steps, and whether to return the X of every step. If not, the
filter returns only the last covariance, and the regulator returns no cost to go.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backends import Backend
from .._backends.trees import tree_map
from .._constants import ADJOINT, ALONG_ROWS, HISTORY, NO_SOLUTION, SINGULAR
from .._equation import Output
from .._numerics.filter import Estimates, run_filter, undo_filter
from .._numerics.matrix import adjoint, widened
from .._numerics.recursion import Cost, Stage
from .._numerics.recursion_checks import Checks, Run
from .._numerics.recursion_passes import differentiate_recursion, evaluate_recursion
from .._numerics.regulator import Problem, RegulatorResults, regulate, undo_regulator
from .._operation import (
    Argument,
    Call,
    Kernel,
    Operation,
    Task,
    arguments,
    operation_named,
    shapes_of,
)
from .._typing import Array, Arrays, Shapes
from ._equation import EXAMPLE_MEMBERS, example
from ._rules import DerivativeOperation, Differentiable

# The names of the time axes. Their lengths are T, T + 1, and the number of states that the filter
# returns.
TIME_AXES = ("t", "t1", "kept")
# The tape is what a member keeps of each step for the backward sweep. A member whose tape has more
# entries than this runs alone, because a SIMD group would need eight such tapes.
MAX_ACROSS_TAPE = 1 << 20
EXAMPLE_STEPS = 4
_VERDICT = arguments("status():int failed_step():int")


class Recursion(Operation):
    """What the four operations share.

    In array code, each operand and each result is a series of matrices, with time as axis -3.
    """

    #: The operands and the results of the recursion. Its derivative refers to the same two lists.
    data: tuple[Argument, ...]
    fields: tuple[Argument, ...]
    #: The name of the operation that computes those results.
    values_name: str
    widens = True

    def sweep(self, lib: Backend, task: Task, data: Sequence[Any], checks: Checks) -> Run:
        """Runs the recursion under these `checks`."""
        raise NotImplementedError

    def undo(
        self, lib: Backend, task: Task, data: Sequence[Any], checks: Checks, outer: Any
    ) -> Run:
        """Runs reverse mode for the cotangents `outer`. Its results are the gradients."""
        raise NotImplementedError

    def steps(self, task: Task, shapes: Shapes) -> int:
        steps: int = task.extras[0]
        return steps

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        steps = self.steps(task, shapes)
        lengths = steps, steps + 1, steps if task.extras[1] else 1
        return super().sizes(task, shapes[:2]) | dict(zip(TIME_AXES, lengths, strict=True))

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        """Returns None for all derivatives but the first in reverse mode, the kernel's only one."""
        if len(shapes) != len(self.data) + len(self.fields) * task.is_adjoint:
            return None
        n, m = self.orders(task, shapes)
        is_large = self.kept_steps(task, shapes) * (n + m) ** 2 > MAX_ACROSS_TAPE
        return ADJOINT * task.is_adjoint | HISTORY * task.extras[1] | ALONG_ROWS * is_large

    def _as_series(
        self, lib: Backend, described: Sequence[Argument], arrays: Sequence[Any]
    ) -> tuple[Any, ...]:
        """Reshapes each array to (..., time, rows, columns), in double precision."""

        def as_series(core: Sequence[str], array: Array) -> Array:
            has_time = bool(core) and core[0] in TIME_AXES
            own, batch = (
                array.shape[array.ndim - len(core) :],
                array.shape[: array.ndim - len(core)],
            )
            return lib.xp.reshape(array, (*batch, *((1,) * (not has_time) + (*own, 1, 1))[:3]))

        pairs = zip(described, widened(lib, tuple(arrays)), strict=True)
        return tuple(m if m is None else as_series(argument.core, m) for argument, m in pairs)

    def _complete(
        self,
        lib: Backend,
        task: Task,
        described: Sequence[Argument],
        given: Arrays,
        arrays: Sequence[Any],
    ) -> tuple[Any, ...]:
        """Like `_as_series`, but an absent R becomes the identity, and other absent ones zero."""
        size, a = self.sizes(task, shapes_of(arrays)), arrays[0]

        def absent(name: str, core: Sequence[str]) -> Array | None:
            if name in ("start", "states", "inputs") and arrays[len(self.data) - 1] is None:
                return None
            zeros = lib.zeros(
                (*a.shape[:-3], *(1 if axis in TIME_AXES else size[axis] for axis in core)), a.dtype
            )
            return zeros + lib.eye(size["m"], a.dtype) if name == "r" else zeros

        pairs = zip(described, given, strict=True)
        return self._as_series(
            lib, described, [absent(*spec[:2]) if m is None else m for spec, m in pairs]
        )

    def _as_results(
        self, lib: Backend, task: Task, arrays: Sequence[Any], found: Sequence[Any]
    ) -> Arrays:
        """Converts series back to the shapes and the dtype of the operation's results."""
        a, outputs = arrays[0], self.results(task, shapes_of(arrays))

        def shaped(series: Array, output: Output) -> Array:
            if output.kind != "data":
                return series
            return lib.convert(
                lib.xp.reshape(series, (*a.shape[:-3], *output.shape)), lib.dtype_name(a)
            )

        return [output and shaped(m, output) for m, output in zip(found, outputs, strict=False)]


class RecursionValues(Differentiable, Recursion):
    """The base class of the regulator and the filter."""

    #: The status of a step whose W is not positive definite.
    refusal: int
    diagnostics = len(_VERDICT)
    kernel = Kernel((9, 11, 8), effort=0.06, tolerance=1e-12, vectors=72, tape=(0, 1, 0))

    def array_code(self, lib: Backend, task: Task, arrays: Sequence[Any]) -> Arrays:
        data = self._complete(lib, task, self.data, arrays, arrays)
        found = evaluate_recursion(
            lib,
            lambda *given: self.sweep(lib, task, *given),
            data,
            lib.dtype_name(arrays[0]),
            self.refusal,
        )
        return self._as_results(lib, task, arrays, found)

    def of_order_zero(self, call: Call) -> Call:
        return Call(call.lib, call.task._replace(name=f"{call.task.name}_derivative"), call.arrays)


class RecursionDerivative(DerivativeOperation, Recursion):
    """The base class of their derivatives."""

    kernel = Kernel((17, 19, 11), effort=0.16, tolerance=1e-11, vectors=136, tape=(1, 1, 1))

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        return self.steps(task, shapes)

    def array_code(self, lib: Backend, task: Task, arrays: Sequence[Any]) -> Arrays:
        data = self._complete(lib, task, self.data, arrays[: len(self.data)], arrays)
        groups, outer = self.seeds(task, arrays), None
        tangents = [self._as_series(lib, self.data, group) for group in groups[task.is_adjoint :]]
        if task.is_adjoint:
            outer = self._complete(lib, task, self.fields, groups[0], arrays)

        def sweep(given: Any, checks: Checks) -> Run:
            if outer is None:
                return self.sweep(lib, task, given[0], checks)
            return self.undo(lib, task, given[0], checks, given[1])

        found = differentiate_recursion(
            lib,
            sweep,
            data,
            tangents=tangents,
            cotangents=outer,
            is_wanted=[output is not None for output in self.results(task, shapes_of(arrays))],
            dtype=lib.dtype_name(arrays[0]),
        )
        return self._as_results(lib, task, arrays, found)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        name = self.values_name
        for task, data in operation_named(name).examples():
            outputs = operation_named(name).results(task, shapes_of(data))[: len(self.fields)]
            outer = [m and _example(9, 0, *m.shape) for m in outputs]
            needed = tuple(m is not None for m in data)
            yield task._replace(name=f"{name}_derivative", needs_gradient=needed), (*data, *outer)


class OfRegulator(Recursion):
    inputs = data = arguments(
        "a(t,n,n) b(t,n,m) q(t,n,n) r(t,m,m) r_linear(t,m) final(n,n) q_linear(t,n) "
        "final_linear(n) s(t,n,m) drift(t,n) start(n)"
    )
    fields = arguments("x(t1,n,n) x_linear(t1,n) gain(t,m,n) offset(t,m) states(t1,n) inputs(t,m)")
    values_name = "regulator"

    def sweep(self, lib: Backend, task: Task, data: Sequence[Any], checks: Checks) -> Run:
        return regulate(lib, _problem(*data), task.extras[0], checks)

    def undo(
        self, lib: Backend, task: Task, data: Sequence[Any], checks: Checks, outer: Any
    ) -> Run:
        run = undo_regulator(lib, _problem(*data), task.extras[0], checks, RegulatorResults(*outer))
        return run._replace(results=_operands(run.results))

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        """Omits the trajectory if there is no start, and the cost to go if it is not wanted."""
        found = [*super().results(task, shapes)]
        if shapes[len(self.data) - 1] is None:
            found[4:6] = None, None
        if not task.extras[1]:
            found[:2] = None, None
        return found


class Regulator(RecursionValues, OfRegulator):
    outputs = (*OfRegulator.fields, *_VERDICT)
    refusal = NO_SOLUTION

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        return 0 if shapes[-1] is None else self.steps(task, shapes)

    def narrowed(self, task: Task, is_used: Sequence[Any]) -> Task:
        """Drops the cost to go if the program never reads it.

        Storing it is a quarter of the time.
        """
        return task if any(is_used[:2]) else task._replace(extras=(task.extras[0], False))

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        n, m, t = 3, 2, EXAMPLE_STEPS
        a, b, s = _example(0, 1, t, n, n), _example(1, 1, 1, n, m), _example(2, 0, t, n, m)
        q, r, final = _weight(3, t, n), _weight(4, 1, m), _weight(5, 1, n)[:, 0]
        linear = _example(6, 0, t, m), _example(7, 0, 1, n), _example(8, 0, n), _example(9, 0, t, n)
        data = a, b, q, r, linear[0], final, linear[1], linear[2], s, linear[3], _example(10, 0, n)
        yield Task("regulator", extras=(t, True)), data


class RegulatorDerivative(RecursionDerivative, OfRegulator):
    outputs = OfRegulator.fields


class OfFilter(Recursion):
    inputs = data = arguments(
        "a(t,n,n) c(t,m,n) q(t,n,n) r(t,m,m) y(t,m) cov(n,n) drift(t,n) mean(n)"
    )
    fields = arguments("loglik() mean(kept,n) cov(kept,n,n)")
    values_name = "filter"

    def sweep(self, lib: Backend, task: Task, data: Sequence[Any], checks: Checks) -> Run:
        return run_filter(lib, _dual_problem(lib, data), task.extras[0], checks, task.extras[1])

    def undo(
        self, lib: Backend, task: Task, data: Sequence[Any], checks: Checks, outer: Any
    ) -> Run:
        run = undo_filter(
            lib, _dual_problem(lib, data), task.extras[0], checks, task.extras[1], Estimates(*outer)
        )
        return run._replace(results=_transposed(lib, *_operands(run.results)))


class Filter(RecursionValues, OfFilter):
    outputs = (*OfFilter.fields, *_VERDICT)
    refusal = SINGULAR

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        data: Any = next(iter(operation_named("regulator").examples()))[1]
        a, b, q, r, y, cov, drift, mean = data[:8]
        y[:, 1, 0] = np.nan
        for history in (False, True):
            yield (
                Task("filter", extras=(EXAMPLE_STEPS, history)),
                (a, b.mT, q, r, y, cov, drift, mean),
            )


class FilterDerivative(RecursionDerivative, OfFilter):
    outputs = OfFilter.fields


def _problem(*data: Any) -> Problem:
    a, b, q, r, r_linear, final, q_linear, final_linear, s, drift, start = data
    return Problem(
        Stage(a, b, q, r, r_linear, q_linear, s, drift), Cost(final, final_linear), start
    )


def _operands(problem: Problem) -> tuple[Any, ...]:
    (a, b, q, r, r_linear, q_linear, s, drift), (final, final_linear), start = problem
    return a, b, q, r, r_linear, final, q_linear, final_linear, s, drift, start


def _transposed(
    lib: Backend, a: Any, c: Any, q: Any, r: Any, y: Any, *rest: Any
) -> tuple[Any, ...]:
    """Converts the filter's operands to those of its dual regulator, or back."""
    return adjoint(lib, a), adjoint(lib, c), q, r, -y, *rest


def _dual_problem(lib: Backend, data: Sequence[Any]) -> Problem:
    """The regulator problem whose recursion is this filter's."""
    operands = _transposed(lib, *data)
    s = tree_map(lambda part: lib.xp.zeros_like(part[..., :1, :, :]), operands[1])
    return _problem(*operands, s, tree_map(lib.xp.zeros_like, operands[-1]), None)


def _example(seed: int, diagonal: float, *core: int) -> Any:
    """A random batch with these core axes, near `diagonal` times the identity."""
    noise = example(seed, 0, 1, math.prod(core)).reshape(EXAMPLE_MEMBERS, *core)
    return noise + diagonal * np.eye(*core[-2:]) if diagonal else noise


def _weight(seed: int, steps: int, order: int) -> Any:
    root = _example(seed, 1, steps, order, order)
    return root @ root.mT
