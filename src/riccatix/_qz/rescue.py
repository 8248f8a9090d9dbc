"""What the host does for the members that a task left unsettled."""

from collections.abc import Sequence

import numpy as np

from .._backends import HOST, Backend
from .._backends.dtypes import is_single
from .._constants import NOT_FINITE
from .._equation import Equation, Options, Outcome, Output
from .._numerics.arithmetic import plain_arithmetic, twofold_arithmetic
from .._numerics.checked_derivative import derivative_goal, differentiate
from .._numerics.matrix import choose
from .._numerics.solve import better, in_double, without_gain
from .._task import POLES, SOLVE, Operands, Task
from .._typing import Array
from .bartels_stewart import solve_by_schur, solve_or_nan
from .last_resorts import solve_by_qz
from .pencil_poles import MAX_ORDER, pencil_poles


def rescued(
    lib: Backend, task: Task, operands: Operands, old: Sequence[Array], outputs: Sequence[Output]
) -> Sequence[Array]:
    """For a flat batch: of each member's old results and the host's, the better."""
    if task.kind == SOLVE:
        return better(lib, Outcome(*old), solve_on_host(lib, operands.equation, task.options))
    if task.of_poles and operands.equation.states > MAX_ORDER:
        return old
    method = _poles if task.kind == POLES else _derivative
    new = lib.on_host(
        lambda *arrays: method(task, Operands.from_arrays(task, arrays)), operands.arrays, outputs
    )
    chosen: Sequence[Array] = choose(lib, new[-1] < old[-1], tuple(new), tuple(old))
    return chosen


def solve_on_host(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """A flat batch by a Schur method, in double precision and with one transfer each way."""
    solver = solve_by_schur if equation.is_linear else solve_by_qz

    def solve(*matrices: Array) -> Outcome:
        found = in_double(HOST, solver, equation.with_matrices(matrices), options)
        found = found._replace(used_qz=found.status != NOT_FINITE)
        return without_gain(found) if equation.is_linear else found

    layout = Outcome.layout(equation.states, equation.inputs)
    return Outcome(*lib.on_host(solve, equation.matrices, layout))


def _poles(task: Task, operands: Operands) -> Sequence[Array]:
    poles, error = pencil_poles(operands.equation, task.options.stabilizing)
    if is_single(operands.equation.a.dtype.name):
        return poles.astype(np.complex64), error.astype(np.float32)
    return poles, error


def _derivative(task: Task, operands: Operands) -> Sequence[Array]:
    found = differentiate(HOST, task, operands, twofold_arithmetic(HOST, task.options))
    settled = found[-1] <= derivative_goal(operands.equation.a.dtype.name)
    if settled.all() or task.of_poles or not operands.equation.is_linear:
        return found
    # A Lyapunov equation's A need not be stable.
    by_schur = plain_arithmetic(HOST, task.options)._replace(
        solve=solve_or_nan, solves_exactly=True
    )
    other = tuple(differentiate(HOST, task, operands, by_schur))
    chosen: Sequence[Array] = choose(HOST, found[-1] <= other[-1], tuple(found), other)
    return chosen
