"""The base class and the helpers of the operations on a Riccati or Lyapunov equation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._backends import HOST, Backend
from .._constants import (
    DISCRETE,
    GENERAL,
    INACCURATE,
    MARGINAL,
    REFINE,
    REVERSED,
    SCALE,
    STABLE,
    TRIES_SCHUR,
)
from .._equation import MATRIX_NAMES, Equation, Matrices, Outcome, Output, Point
from .._numerics.matrix import choose
from .._operation import Operation, Task, operation_named
from .._typing import Array, Arrays, Shapes, present

MATRICES = len(MATRIX_NAMES)


class OfEquation(Operation):
    """An operation whose operands are an equation's matrices, and optionally a `Point`."""

    def orders(self, task: Task, shapes: Shapes) -> dict[str, int]:
        """To the kernel, an equation in G has n inputs."""
        found = super().orders(task, shapes)
        return found if equation_of(task, shapes).g is None else found | {"m": found["n"]}

    def completed(self, lib: Backend, arrays: Arrays) -> Arrays:
        """A Riccati equation without inputs gets one column of zeros for B."""
        given = Matrices(*arrays[:MATRICES])
        if given.g is not None or (given.b is not None and given.b.shape[-1]):
            return arrays
        a = present(given.a)
        zeros = lib.zeros((a.shape[-1], 1), a.dtype)
        return [*given._replace(b=zeros, r=None, s=None), *arrays[MATRICES:]]

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        return equation_flags(task)


def equation_flags(task: Task) -> int | None:
    """Returns None for an anti-stabilizing `dare`, which the kernel cannot solve.

    The kernel solves only for stabilizing solutions. It turns an anti-stabilizing `care` into such
    a problem by changing signs.
    """
    options = task.options
    if task.discrete and not options.stabilizing:
        return None
    return (
        DISCRETE * task.discrete
        | REFINE * options.refine
        | SCALE * options.scale
        | REVERSED * (not options.stabilizing)
        | TRIES_SCHUR * (options.method != "doubling")
        | STABLE * options.stable
        | GENERAL * options.general
    )


def equation_of(task: Task, arrays: Sequence[Any]) -> Equation:
    return Equation(task.discrete, *arrays[:MATRICES])


def point_in(arrays: Sequence[Any]) -> Point:
    """The X, gain and error among the operands, which follow the equation's matrices."""
    return Point(*arrays[MATRICES : MATRICES + len(Point._fields)])


def point_of(lib: Backend, outcome: Outcome, all_ok: bool = False) -> Point:
    """The `Point` of a solve's outcome, from which its poles and derivatives are computed.

    `all_ok` promises that every member is OK and has an error estimate.
    """
    xp, status, error = lib.xp, outcome.status, lib.constant(outcome.error)
    if lib is HOST:
        all_ok = not (np.count_nonzero(status) or np.count_nonzero(error != error))
    if not all_ok:
        with lib.computing():
            # With refine=False the estimate is NaN, but the error is known to be below this bound.
            bound = float(xp.finfo(error.dtype).eps) ** 0.5
            error = xp.where((status <= INACCURATE) & xp.isnan(error), bound, error)
            error = xp.where(status == MARGINAL, np.inf, error)
    gain = outcome.gain if outcome.gain is not None and outcome.gain.shape[-2] else None
    return Point(outcome.x, gain, lib.convert(error[..., None, None], lib.dtype_name(outcome.x)))


def from_host(
    lib: Backend, method: Callable[..., Sequence[Array]], arrays: Arrays, like: Sequence[Array]
) -> Sequence[Array]:
    """Runs `method(arrays)` on NumPy copies of a flat batch.

    Its results must have the shapes and dtypes of `like`.
    """
    kinds = ["complex" if "complex" in lib.dtype_name(m) else "real" for m in like]
    outputs = [Output(tuple(m.shape[1:]), kind) for m, kind in zip(like, kinds, strict=True)]
    return lib.on_host(lambda *given: method(given), arrays, outputs)


def with_less_error(lib: Backend, old: Sequence[Array], new: Sequence[Array]) -> Any:
    """For each member, the results with the smaller error. The error is the last result."""
    return choose(lib, new[-1] < old[-1], tuple(new), tuple(old))


def solved_examples(name: str) -> Iterator[tuple[Task, Arrays]]:
    """The solve's examples, each with its `Point`, as tasks of the operation `name`."""
    solve = operation_named("solve")
    for task, arrays in solve.examples():
        with HOST.computing():
            found: Any = solve.array_code(HOST, task, arrays)
        yield task._replace(name=name), (*arrays, *point_of(HOST, found))
