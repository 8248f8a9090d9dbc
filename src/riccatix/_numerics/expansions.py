"""For the results that have no implicit derivative: plain formulas with the same derivatives.

JAX and PyTorch differentiate these, and take the values from the task itself.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._backends import Backend
from .._backends.dtypes import is_single
from .._backends.trees import tree_map
from .._equation import Equation
from .._task import POLES, RESIDUAL, SOLVE, TANGENT, Operands, Run, Task
from .._typing import Array
from .checked_derivative import expand_changes, hermitian_cotangents, needed_gradients
from .derivative import adjoint_of, tangent, with_placeholders
from .matrix import expand, masked, per_member
from .poles import pole_expansion
from .residual import gain, residual_at

# A second derivative is NaN where these formulas miss the checked first one by more than this.
MAX_DISAGREEMENT = 1e-5
MAX_SINGLE_DISAGREEMENT = 1e-2


def expansion(
    task: Task, run: Run, lib: Backend, operands: Operands, results: Sequence[Array]
) -> Sequence[Array]:
    """For operands of one batch shape. `results` are the task's own, without the error."""
    given, point = operands.equation, operands.point
    if task.kind == RESIDUAL:
        return residual_at(lib, given, point.x)
    if task.kind == POLES:
        return [pole_expansion(lib, given, point, lib.constant(results[0]))]

    def solve(lyapunov: Equation) -> Array:
        method = "doubling" if task.options.method == "doubling" else "auto"
        options = task.options._replace(method=method, refine=True)
        return run(Task(SOLVE, task.discrete, options), Operands(lyapunov))[0]

    solved = lib.xp.isfinite(point.member_error())
    equation = expand(lib, with_placeholders(lib, given, solved, task.options.stabilizing))
    x = masked(lib, solved, point.x)
    k = gain(lib, equation, x) if point.gain is None else masked(lib, solved, point.gain)
    changes = tree_map(partial(masked, lib, solved), operands.changes)
    found: list[Any]
    if task.kind == TANGENT:
        found = [*tangent(lib, equation, x, k, expand_changes(lib, given, changes), solve)]
    else:
        gradients = adjoint_of(lib, equation, x, k, hermitian_cotangents(lib, changes), solve)
        found = needed_gradients(lib, task, given, gradients)
    found = found[: len(results)]

    pairs = zip(found, results, strict=True)
    missed = sum(lib.squared_norm(lib.constant(mine - theirs)) for mine, theirs in pairs)
    size = sum(lib.squared_norm(lib.constant(result)) for result in results)
    tolerance = MAX_SINGLE_DISAGREEMENT if is_single(lib.dtype_name(x)) else MAX_DISAGREEMENT
    trusted = ~solved | (missed <= tolerance**2 * size)
    factor = per_member(lib.xp.where(trusted, lib.xp.ones_like(size), lib.xp.nan))
    return [matrix * factor for matrix in found]
