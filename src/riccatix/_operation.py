"""The base class of all operations, and the `Task` that names one.

The subclasses are in `_ops/`.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

from ._declarations import Signature
from ._equation import Options, Output
from ._signatures import OPERATIONS, Estimates, Model
from ._typing import Array, Arrays, Item, Shapes, present

#: How many matrices of its order a solve holds at its peak, and how many a residual does.
SOLVE_MATRICES = 30
RESIDUAL_MATRICES = 12
# In the formats 1 and 2 of a task's text, an operation has a number.
_NUMBERED: dict[object, str] = dict(
    enumerate(("solve", "residual", "poles", "derivative", "derivative", "recheck"))
)
# Up to format 4, the filter has at most this many settings, and its reverse mode has cotangents of
# this many results.
_OLD_FILTER_SETTINGS = 2
_OLD_ESTIMATES = 3


class Task(NamedTuple):
    """An operation and its settings, as plain values that a compiled program can hold."""

    name: str
    discrete: bool = False
    options: Options = Options()
    #: For a derivative in reverse mode, which operands need a gradient. Empty in forward mode.
    needs_gradient: tuple[bool, ...] = ()
    #: True if a derivative is that of the poles, and not of X and K.
    of_poles: bool = False
    #: The record that the operation's signature names, such as a `FilterSettings`.
    settings: Any = ()

    @property
    def operation(self) -> Operation:
        return operation_named(self.name)

    @property
    def is_adjoint(self) -> bool:
        """True for a derivative in reverse mode."""
        return bool(self.needs_gradient)


class Call(NamedTuple):
    """A task with its operands and results, which is what a derivative rule needs."""

    lib: Any
    task: Task
    arrays: Sequence[Any]
    results: Sequence[Any] = ()
    #: Whether every member is known to be OK.
    all_ok: bool = False


class Kernel(NamedTuple):
    """What an operation needs when it runs in the C++ kernel."""

    #: How many matrices of each shape, such as "n m", one member needs at a time. The counts are a
    #: fifth above the largest that the tests have seen.
    workspace: Mapping[str, int]
    #: The time of a member, relative to that of a solve.
    effort: float = 1
    #: How closely the kernel and the array code agree on the examples.
    tolerance: float = 1e-10
    #: How many vectors one member needs besides. Each is as long as all the orders together.
    vectors: int = 24
    #: How many such matrices and vectors a recursion keeps for each of its `kept_steps`.
    tape: Mapping[str, int] = {}
    tape_vectors: int = 4


class Operation:
    """Something that the library computes, described once for every array library.

    Operands and results are in the order of `inputs` and `outputs`. An absent one is None.
    """

    kernel: Kernel | None = None
    #: The name of the `DerivativeOperation` that computes its derivatives.
    derivative: str | None = None
    #: How many matrices of A's order must fit in memory.
    peak_matrices = SOLVE_MATRICES
    #: Whether the array code needs double precision even where JAX is set to single.
    widens = False
    #: The operation is linear in the operands from this position on, so JAX can transpose it.
    linear_from: int | None = None

    def __init__(self, signature: Signature) -> None:
        self.signature, self.inputs, self.outputs = signature, signature.operands, signature.results
        self.operand_names = [operand.name for operand in self.inputs]
        self.result_names = [result.name for result in self.outputs]
        self.nonnegative = [operand.name for operand in self.inputs if operand.nonnegative]
        self.diagnostics = sum(output.is_diagnostic for output in self.outputs)

    def named_operands(self, items: Sequence[Item]) -> dict[str, Item]:
        return dict(zip(self.operand_names, items, strict=False))

    def named_results(self, items: Sequence[Item]) -> dict[str, Item]:
        return dict(zip(self.result_names, items, strict=True))

    def cores(self, task: Task) -> Iterable[int]:
        """How many core axes each operand has."""
        return (len(operand.axes) for operand in self.inputs)

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        """The size of each core axis, from the first operand that has it, or 0 if none does."""
        found = dict.fromkeys(self.signature.orders, 0)
        for operand, shape in reversed([*zip(self.inputs, shapes, strict=False)]):
            found.update(zip(operand.axes[::-1], (shape or ())[::-1], strict=False))
        return found

    def orders(self, task: Task, shapes: Shapes) -> dict[str, int]:
        """The sizes of the matrices that the kernel works on."""
        size = self.sizes(task, shapes)
        return {axis: size[axis] for axis in self.signature.orders}

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        """The shape and kind of each result, or None for one that this task lacks."""
        size = self.sizes(task, shapes)
        has = {name: shape is not None for name, shape in self.named_operands(shapes).items()}
        has |= task.settings._asdict() if task.settings else {}
        return [
            Output(tuple(size[axis] for axis in result.axes), result.kind)
            if all(has[name] for name in result.needs)
            else None
            for result in self.outputs
        ]

    def completed(self, lib: Any, arrays: Arrays) -> Arrays:
        """The operands for a caller's checked arguments."""
        return arrays

    def kernel_for(self, task: Task) -> Kernel | None:
        """What this task needs in the kernel, if that depends on the task."""
        return self.kernel

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        """For how many time steps the kernel keeps matrices, to use them in a later sweep."""
        return 0

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        """The settings as the kernel's flags, or None if the kernel cannot do this task."""
        return 0

    def array_code(self, lib: Any, task: Task, arrays: Arrays) -> Arrays:
        """Computes the results by array operations. All operands have the same batch shape."""
        raise NotImplementedError

    def examples(self) -> Iterable[tuple[Task, Arrays]]:
        """Small tasks with their NumPy operands, for the GPU's self-check and for the tests."""
        raise NotImplementedError

    def narrowed(self, task: Task, is_used: Sequence[bool | None]) -> Task:
        """A cheaper task that may leave out results that a compiled program does not use."""
        return task

    def uses_only_scipy(self, task: Task) -> bool:
        """Whether the array code hands every member to SciPy."""
        return False

    def has_fallback(self, task: Task, exported: bool = False) -> bool:
        """Whether `unsettled` members are handed to `fallback`, which runs on NumPy and SciPy."""
        return False

    def unsettled(self, lib: Any, task: Task, results: Sequence[Array]) -> Array:
        """For each member, whether the fallback might improve its results."""
        raise NotImplementedError

    def unsettled_by_kernel(self, lib: Any, task: Task, results: Sequence[Array]) -> Array:
        """The same for the kernel's results, which have had extended precision already."""
        return self.unsettled(lib, task, results)

    def fallback(self, lib: Any, task: Task, arrays: Arrays, old: Sequence[Array]) -> Arrays:
        """Solves a flat batch again, and returns for each member the better of that and `old`."""
        raise NotImplementedError

    def of_order_zero(self, call: Call) -> Call:
        """Returns the derivative's call for the same data, with no seeds yet."""
        return Call(call.lib, call.task._replace(name=present(self.derivative)), call.arrays)

    def forward(self, call: Call, changes: Arrays) -> Arrays:
        """Forward mode: the tangents of the results, given those of the operands."""
        if self.derivative is None:
            return ()
        call = self.of_order_zero(call)
        return call.task.operation.forward(call, changes)

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        """Reverse mode: the gradient in each operand that needs one, given those in the results."""
        call = self.of_order_zero(call)
        return call.task.operation.backward(call, cotangents, needed)[: len(needed)]


@cache
def operation_named(name: str) -> Operation:
    """An operation is imported when it is first used, which keeps `import riccatix` quick."""
    signature = OPERATIONS[name]
    kind: type[Operation] = resolve_name(f"{__package__}._ops.{signature.implementation}")
    return kind(signature)


def with_gaps(places: Iterable[bool], given: Iterable[Item]) -> list[Any]:
    """Spreads the items over the places that are true, and puts None in the others."""
    items = iter(given)
    return [next(items) if is_present else None for is_present in places]


def without_gaps(items: Iterable[Item | None]) -> list[Item]:
    return [item for item in items if item is not None]


def map_present(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return [item if item is None else function(item) for item in items]


def shapes_of(arrays: Arrays) -> Shapes:
    return [m if m is None else m.shape for m in arrays]


def describe_task(task: Task, places: Sequence[bool]) -> str:
    """A task, and which operands it has, as JSON text that a compiled program can hold."""
    return json.dumps([task, places])


def from_description(description: str, given: Iterable[Array]) -> tuple[Task, Arrays]:
    """The inverse of `describe_task`: the task, and the operands with None for absent ones."""
    fields, places = json.loads(description)
    task = Task(*fields)
    name, settings = _NUMBERED.get(task.name, task.name), tuple(task.settings)
    if name.startswith("filter") and not isinstance(settings[0], bool):
        # Format 3 has the number of steps before the filter's settings.
        settings = settings[1:]
    if name == "filter_derivative" and task.is_adjoint and len(settings) <= _OLD_FILTER_SETTINGS:
        end, added = len(Model._fields) + _OLD_ESTIMATES, len(Estimates._fields) - _OLD_ESTIMATES
        places[end:end] = [False] * added
    if settings:
        settings = OPERATIONS[name].settings(*settings)
    options, needs_gradient = Options(*task.options), tuple(task.needs_gradient)
    task = Task(name, task.discrete, options, needs_gradient, task.of_poles, settings)
    return task, with_gaps(places, given)
