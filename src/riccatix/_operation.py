"""The base class of all operations, and the `Task` that names one.

The subclasses are in `_ops/`.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from ._constants import OPERATIONS
from ._equation import Options, Output
from ._typing import Array, Arrays, Item, Shapes

# Programs that torch.export stored with release 0.2.0 name an operation by its position here.
_NUMBERED = ("solve", "residual", "poles", "derivative", "derivative", "recheck")


class Task(NamedTuple):
    """An operation and its settings, as plain values that a compiled program can hold."""

    name: str
    discrete: bool = False
    options: Options = Options()
    #: For a derivative in reverse mode, which operands need a gradient. Empty in forward mode.
    needs_gradient: tuple[bool, ...] = ()
    #: True if a derivative is that of the poles, and not of X and K.
    of_poles: bool = False
    #: Settings that only this operation has, such as a recursion's number of steps.
    extras: tuple[Any, ...] = ()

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


class Argument(NamedTuple):
    """An operand or a result: its name, the names of its core axes, and its kind as in `Output`."""

    name: str
    core: tuple[str, ...]
    kind: str


def arguments(signature: str) -> tuple[Argument, ...]:
    """Parses a text like a gufunc's signature, such as "a(t,n,n) dt() status():int"."""
    found = re.findall(r"(\w+)\((.*?)\):?(\w*)", signature)
    return tuple(Argument(a, (*re.findall(r"\w+", b),), kind or "data") for a, b, kind in found)


class Kernel(NamedTuple):
    """What an operation needs when it runs in the C++ kernel."""

    #: How many n x n, n x m and m x m matrices one member needs at a time. The counts are a fifth
    #: above the largest that the tests have seen.
    workspace: tuple[int, int, int]
    #: The time of a member, relative to that of a solve.
    effort: float = 1
    #: How closely the kernel and the array code agree on the examples.
    tolerance: float = 1e-10
    #: How many vectors of n + m entries one member needs, besides its matrices.
    vectors: int = 24
    #: How many matrices, as in `workspace`, a recursion keeps for each of its `kept_steps`.
    tape: tuple[int, int, int] = (0, 0, 0)


class Operation:
    """Something that the library computes, described once for every array library.

    Operands and results are in the order of `inputs` and `outputs`. An absent one is None.
    """

    inputs: tuple[Argument, ...]
    outputs: tuple[Argument, ...]
    #: How many of the last results are statuses or error estimates, which have no derivative.
    diagnostics = 0
    kernel: Kernel | None = None
    #: Whether the array code needs double precision even where JAX is set to single.
    widens = False
    #: The operation is linear in the operands from this position on, so JAX can transpose it.
    linear_from: int | None = None

    def cores(self, task: Task) -> Iterable[int]:
        """How many core axes each operand has."""
        return (len(argument.core) for argument in self.inputs)

    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        """The size of each core axis, from the first operand that has it."""
        found = {"m": 0}
        for argument, shape in reversed([*zip(self.inputs, shapes, strict=False)]):
            found.update(zip(argument.core[::-1], (shape or ())[::-1], strict=False))
        return found

    def results(self, task: Task, shapes: Shapes) -> Sequence[Output | None]:
        """The shape and kind of each result, or None for one that this task lacks."""
        size = self.sizes(task, shapes)
        return [Output(tuple(size[axis] for axis in core), kind) for _, core, kind in self.outputs]

    def orders(self, task: Task, shapes: Shapes) -> tuple[int, int]:
        """The numbers of states and inputs, which are the n and m of `Kernel`."""
        size = self.sizes(task, shapes)
        return size["n"], size["m"]

    def steps(self, task: Task, shapes: Shapes) -> int:
        """The length of a recursion in time."""
        return 1

    def kept_steps(self, task: Task, shapes: Shapes) -> int:
        """For how many time steps the kernel keeps matrices, to use them in a later sweep."""
        return 0

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        """The settings as the kernel's flags, or None if the kernel cannot do this task."""
        return 0

    def array_code(self, lib: Any, task: Task, arrays: Sequence[Any]) -> Arrays:
        """Computes the results by array operations. All operands have the same batch shape."""
        raise NotImplementedError

    def examples(self) -> Iterable[tuple[Task, Arrays]]:
        """Small tasks with their NumPy operands, for the GPU's self-check and for the tests."""
        raise NotImplementedError

    def narrowed(self, task: Task, is_used: Sequence[Any]) -> Task:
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

    def fallback(self, lib: Any, task: Task, arrays: Sequence[Any], old: Sequence[Array]) -> Arrays:
        """Solves a flat batch again, and returns for each member the better of that and `old`."""
        raise NotImplementedError

    def forward(self, call: Call, changes: Arrays) -> Arrays:
        """Forward mode: the tangents of the results, given those of the operands."""
        return ()

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        """Reverse mode: the gradient in each operand that needs one, given those in the results."""
        return [None] * len(needed)


@cache
def operation_named(name: str) -> Operation:
    """An operation is imported when it is first used, which keeps `import riccatix` quick."""
    module = import_module(f"{__package__}._ops.{OPERATIONS[name][0]}")
    found: Operation = getattr(module, "".join(map(str.capitalize, name.split("_"))))()
    return found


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
    (name, discrete, options, *rest), places = json.loads(description)
    name = _NUMBERED[name] if isinstance(name, int) else name
    rest = [tuple(item) if isinstance(item, list) else item for item in rest]
    return Task(name, discrete, Options(*options), *rest), with_gaps(places, given)
