"""What the regulator and the filter share, and what their derivatives share.

In their array code, each operand and each result is a series of matrices, with time as axis -3.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from .._backends import Backend
from .._constants import ADJOINT, ALONG_ROWS, TANGENTS
from .._declarations import TIME, Argument, declared
from .._equation import Output
from .._numerics.matrix import widened
from .._numerics.recursion_checks import Run
from .._numerics.recursion_passes import differentiate_recursion, evaluate_recursion
from .._operation import Kernel, Operation, Task, shapes_of
from .._typing import Array, Arrays, Shapes, present
from ._examples import example
from ._rules import DerivativeOperation

TIME_AXES = (TIME, "times", "kept")
# A member whose tape has more entries than this runs alone, because a SIMD group would need eight
# such tapes.
MAX_ACROSS_TAPE = 1 << 20


class Recursion(Operation):
    #: The records of its operands, and of its results but for the diagnostics.
    operand_record: type
    result_record: type
    #: `sweep(lib, settings, operands, checks)` runs the recursion. `undo` also takes cotangents,
    #: and its results are the gradients.
    sweep: Callable[..., Run]
    undo: Callable[..., Run]
    #: The status of a step whose W is not positive definite.
    refusal: int
    #: Whether `undo` takes None for an absent cotangent, and not zeros.
    skips_absent = False
    widens = True

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        return self.own_flags(task) | _layout_flag(self, task, shapes)

    def own_flags(self, task: Task) -> int:
        """The settings as flags, which its derivatives have too."""
        return 0

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        a, size = present(arrays[0]), self.sizes(task, shapes_of(arrays))
        data = _completed(lib, self.operand_record, arrays, a, size)
        sweep = partial(self.sweep, lib, task.settings)
        found = evaluate_recursion(lib, sweep, data, lib.dtype_name(a), self.refusal)
        return _as_results(lib, found, self.results(task, shapes_of(arrays)), a)


class RecursionDerivative(DerivativeOperation):
    primal: Recursion
    widens = True

    def kernel_for(self, task: Task) -> Kernel | None:
        return self.kernel if task.is_adjoint else self.primal.kernel

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        if task.is_adjoint:
            return self.sizes(task, shapes)[TIME]
        return self.primal.kept_steps(task, shapes)

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        """The kernel takes one seed of each kind: a cotangent, a tangent, or both."""
        tangents = len(self.seeds(task, shapes).tangents)
        if tangents > 1:
            return None
        mode = ADJOINT * task.is_adjoint | TANGENTS * tangents
        return mode | self.primal.own_flags(task) | _layout_flag(self, task, shapes)

    def narrowed(self, task: Task, is_used: Sequence[bool | None]) -> Task:
        return task if task.is_adjoint else self.primal.narrowed(task, [*is_used, None, None])

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        a, primal, seeds = present(arrays[0]), self.primal, self.seeds(task, arrays)
        size, outputs = self.sizes(task, shapes_of(arrays)), self.results(task, shapes_of(arrays))
        outer = seeds.cotangents
        if outer and primal.skips_absent:
            outer = _as_series(lib, primal.result_record, outer)
        elif outer:
            outer = _completed(lib, primal.result_record, outer, a, size)
        found = differentiate_recursion(
            lib,
            partial(primal.undo if outer else primal.sweep, lib, task.settings),
            _completed(lib, primal.operand_record, arrays[: len(self.inputs)], a, size),
            tangents=[_as_series(lib, primal.operand_record, m) for m in seeds.tangents],
            cotangents=outer or None,
            is_wanted=[output is not None for output in outputs],
            dtype=lib.dtype_name(a),
        )
        return _as_results(lib, found, outputs, a)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        for task, data in self.primal.examples():
            task = task._replace(name=present(self.primal.derivative))
            outer = [m and example(9, 0, *m.shape) for m in self.results(task, shapes_of(data))]
            yield task._replace(needs_gradient=(True,) * len(data)), (*data, *outer)


def _layout_flag(operation: Operation, task: Task, shapes: Shapes) -> int:
    entries = operation.kept_steps(task, shapes) * sum(operation.orders(task, shapes).values()) ** 2
    return ALONG_ROWS if entries > MAX_ACROSS_TAPE else 0


def _as_series(lib: Backend, record: Any, arrays: Arrays) -> Arrays:
    """Reshapes each array to (..., time, rows, columns), in double precision."""

    def as_series(axes: Sequence[str], array: Array) -> Array:
        leading = array.ndim - len(axes)
        batch, core = array.shape[:leading], array.shape[leading:]
        if not axes or axes[0] not in TIME_AXES:
            core = (1, *core)
        return lib.xp.reshape(array, (*batch, *(*core, 1, 1)[:3]))

    pairs = zip(declared(record), widened(lib, tuple(arrays)), strict=True)
    return record._make(m if m is None else as_series(argument.axes, m) for argument, m in pairs)


def _completed(
    lib: Backend, record: type, arrays: Arrays, a: Array, size: dict[str, int]
) -> Arrays:
    """Like `_as_series`, but whatever is absent is zero, except for R and the start."""

    def absent(argument: Argument) -> Array | None:
        if argument.name == "start":
            return None
        core = [1 if axis in TIME_AXES else size[axis] for axis in argument.axes]
        zeros = lib.zeros((*a.shape[:-3], *core), a.dtype)
        return zeros + lib.eye(core[-1], a.dtype) if argument.name == "r" else zeros

    pairs = zip(declared(record), arrays, strict=True)
    return _as_series(lib, record, [absent(field) if m is None else m for field, m in pairs])


def _as_results(lib: Backend, found: Arrays, outputs: Sequence[Output | None], a: Array) -> Arrays:
    """Converts series back to the shapes of the `outputs`, and to the dtype of A."""

    def shaped(series: Array, output: Output) -> Array:
        if output.kind != "data":
            return series
        whole = lib.xp.reshape(series, (*a.shape[:-3], *output.shape))
        return lib.convert(whole, lib.dtype_name(a))

    return [
        output and shaped(present(m), output) for m, output in zip(found, outputs, strict=False)
    ]
