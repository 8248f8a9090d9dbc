"""The operation that solves a Riccati equation. A Lyapunov equation is one without inputs."""

from collections.abc import Iterator, Sequence

from .._backends import HOST, Backend
from .._backends.dtypes import is_complex
from .._constants import (
    HAS_MANY_INPUTS,
    INACCURATE,
    MAX_EXTENDED_RICCATI,
    NOT_FINITE,
    ONLY_SCHUR,
)
from .._equation import Equation, Outcome
from .._numerics.solve import (
    better,
    is_unsettled,
    lacks_digits,
    needs_more,
    solve_by_doubling,
    solve_in_double,
    without_gain,
)
from .._operation import Call, Kernel, Task, map_present, shapes_of, without_gaps
from .._qz.bartels_stewart import solve_by_bartels_stewart
from .._qz.last_resorts import solve_by_qz
from .._typing import Array, Arrays, Shapes
from ._equation import MATRICES, OfEquation, equation_of, point_of
from ._examples import example, example_weight

# With at least this many inputs, and more than twice as many as states, the kernel first tries the
# smaller equation in G = B R^-1 B'.
FEWEST_OF_MANY_INPUTS = 12


class Solve(OfEquation):
    """If an X follows the matrices among the operands, the kernel starts from it, as E'XE."""

    derivative = "derivative"
    # The tolerance is so tight that a kernel whose refinement is broken fails it.
    kernel = Kernel({"n n": 26, "n m": 20, "m m": 11}, tolerance=2.3e-16)

    def flags(self, task: Task, shapes: Shapes, dtype: str) -> int | None:
        flags, given = super().flags(task, shapes, dtype), equation_of(task, shapes)
        if flags is None:
            return None
        if self.uses_only_scipy(task):
            return flags | ONLY_SCHUR if given.is_linear and not task.options.stable else None
        orders, parts = self.orders(task, shapes), 2 if is_complex(dtype) else 1
        n, m = parts * orders["n"], parts * orders["m"]
        suits = given.s is None and len(shapes) == MATRICES
        return flags | HAS_MANY_INPUTS * (suits and m >= FEWEST_OF_MANY_INPUTS and m > 2 * n)

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Outcome:
        if self.uses_only_scipy(task):
            return self._by_schur(lib, task, arrays)
        return solve_by_doubling(lib, equation_of(task, arrays), task.options)

    def uses_only_scipy(self, task: Task) -> bool:
        return task.options.method == "qz"

    def has_fallback(self, task: Task, exported: bool = False) -> bool:
        return task.options.method != "doubling"

    def unsettled(self, lib: Backend, task: Task, results: Sequence[Array]) -> Array:
        return is_unsettled(lib, Outcome(*results), task.options)

    def unsettled_by_kernel(self, lib: Backend, task: Task, results: Sequence[Array]) -> Array:
        """Like `unsettled`, but an OK stands, and so does an X that has all its digits.

        Such an X is INACCURATE only because of its rounded gain, which QZ cannot improve.
        """
        found = Outcome(*results)
        unsettled = needs_more(lib, found, task.options)
        parts = 1 + ("complex" in lib.dtype_name(found.x))
        if parts * found.x.shape[-1] > MAX_EXTENDED_RICCATI:
            return unsettled
        is_final = (found.status == INACCURATE) & ~lacks_digits(lib, found.error, task.options)
        return unsettled & ~is_final

    def fallback(self, lib: Backend, task: Task, arrays: Arrays, old: Sequence[Array]) -> Outcome:
        return better(lib, Outcome(*old), self._by_schur(lib, task, arrays))

    def _by_schur(self, lib: Backend, task: Task, arrays: Arrays) -> Outcome:
        """Solves a flat batch by the SciPy fallback, with one transfer to the host and one back."""

        def solve(*matrices: Array) -> Outcome:
            equation = equation_of(task, matrices)
            solver = solve_by_bartels_stewart if equation.is_linear else solve_by_qz
            found = solve_in_double(HOST, solver, equation, task.options)
            found = found._replace(used_qz=found.status != NOT_FINITE)
            return without_gain(found) if equation.is_linear else found

        outputs = self.results(task, shapes_of(arrays))
        return Outcome(*lib.on_host(solve, arrays, without_gaps(outputs)))

    def of_order_zero(self, call: Call) -> Call:
        point = point_of(call.lib, Outcome(*call.results), call.all_ok)
        arrays = (*call.arrays, *map_present(call.lib.constant, point))
        return super().of_order_zero(call._replace(arrays=arrays))

    def backward(self, call: Call, cotangents: Arrays, needed: Sequence[bool]) -> Arrays:
        # Without B, the gain has no rows.
        if equation_of(call.task, call.arrays).b is None:
            cotangents = cotangents[0], None
        if not without_gaps(cotangents):
            return [None] * len(needed)
        return super().backward(call, cotangents, needed)

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        n, m = 4, 2
        q, r = example_weight(0, n, n), example_weight(1, m, m)
        b, e, s = example(2, 1, n, m), example(3, 1, n, n), example(4, 0, n, m)
        for discrete, pole in ((False, -0.5), (True, 0.5)):
            equation = Equation(discrete, example(5, pole, n, n), b, q, r, e, s)
            yield Task("solve", discrete), equation.matrices
