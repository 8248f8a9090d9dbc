"""Two operations on a solution: finding its poles, and checking that it is still a solution."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from .._backends import HOST, Backend
from .._backends.dtypes import is_complex, is_single
from .._constants import POLE_TOLERANCE
from .._numerics.gate import still_solves
from .._numerics.pole_derivative import as_parts, from_parts
from .._numerics.poles import find_poles
from .._operation import Call, Kernel, Task, map_present
from .._qz.pencil_poles import pencil_poles
from .._typing import Array, Arrays, Shapes, present
from ._equation import (
    MATRICES,
    OfEquation,
    equation_of,
    from_host,
    point_in,
    solved_examples,
    with_less_error,
)


class Poles(OfEquation):
    """The closed-loop poles, and an estimate of their error."""

    derivative = "pole_derivative"
    kernel = Kernel({"n n": 26, "n m": 22, "m m": 8})
    widens = True

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        # The kernel turns a complex matrix into a real one, whose eigenvalues are the poles and
        # their conjugates. It cannot tell which is which.
        return None if is_complex(dtype) else super().flags(task, shapes, dtype)

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return find_poles(
            lib, equation_of(task, arrays), point_in(arrays), task.options.stabilizing
        )

    def has_fallback(self, task: Task, exported: bool = False) -> bool:
        # Exported code cannot call back to Python, and `poles` has no `method` argument with which
        # the user could turn the fallback off.
        return task.options.method != "doubling" and not exported

    def unsettled(self, lib: Backend, task: Task, results: Sequence[Array]) -> Array:
        return results[-1] > POLE_TOLERANCE

    def fallback(self, lib: Backend, task: Task, arrays: Arrays, old: Sequence[Array]) -> Any:
        return with_less_error(lib, old, from_host(lib, partial(_by_pencil, task), arrays, old))

    def of_order_zero(self, call: Call) -> Call:
        lib, task = call.lib, super().of_order_zero(call).task._replace(of_poles=True)
        point = map_present(lib.constant, point_in(call.arrays))
        parts = _as_parts(call, lib.constant(call.results[0]))
        return Call(lib, task, (*call.arrays[:MATRICES], *point, parts))

    def forward(self, call: Call, changes: Arrays) -> Any:
        found = super().forward(call, changes)[:1]
        return [call.lib.at_full_precision(from_parts, present(parts)) for parts in found]

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        return super().backward(call, (_as_parts(call, present(cotangents[0])), None), needed)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        return solved_examples("poles")


class Recheck(OfEquation):
    """Whether X and K still solve the equation. The caller may have written to them."""

    kernel = Kernel({"n n": 12, "n m": 6, "m m": 3}, effort=1 / 8)

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        return [still_solves(lib, equation_of(task, arrays), point_in(arrays))]

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        return solved_examples("recheck")


def _by_pencil(task: Task, arrays: Sequence[Array]) -> Sequence[Array]:
    poles, error = pencil_poles(equation_of(task, arrays), task.options.stabilizing)
    if is_single(HOST.dtype_name(arrays[0])):
        return poles.astype("complex64"), error.astype("float32")
    return poles, error


def _as_parts(call: Call, poles: Array) -> Array:
    with call.lib.computing():
        return as_parts(call.lib, poles, call.lib.dtype_name(call.arrays[0]))
