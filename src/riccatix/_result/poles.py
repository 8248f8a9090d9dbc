"""Finds the poles of a solution, whose arrays the caller may have overwritten since the solve."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backends import Backend, backend_of
from .._backends.dtypes import is_complex
from .._constants import OK, POLE_TOLERANCE
from .._equation import Equation, Options, Outcome
from .._operation import Task, map_present
from .._ops._equation import point_of
from .._routes import launch
from .._status import warn
from .._typing import Array
from .indices import at_indices


def poles_of(equation: Equation, options: Options, outcome: Outcome) -> Array:
    lib = backend_of(outcome.x)
    if not equation.has_weights:
        # A solution in pickle format 1 has no weights. A Q of NaN makes each method that needs them
        # fail, which leaves the eigenvalues of A - BK.
        with lib.computing():
            equation = replace(equation, q=equation.a[..., :1, :1] * math.nan)
    task = Task("poles", equation.discrete, Options(options.stabilizing, workers=options.workers))
    found: Sequence[Array] = launch(lib, task, (*equation.matrices, *point_of(lib, outcome)))
    poles, error = found
    if lib.is_concrete(error) and (errors := lib.to_host(error)).max(initial=0) > POLE_TOLERANCE:
        _warn_of_doubt(np.where(lib.to_host(outcome.status) == OK, errors, 0))
    if equation.is_linear and is_complex(lib.dtype_name(outcome.x)):
        # A Lyapunov equation is kept with the adjoints of the caller's A and E.
        with lib.computing():
            return lib.xp.conj(poles)
    return poles


def _warn_of_doubt(errors: Array) -> None:
    """Warns about inaccurate poles. The caller passes 0 for members that are not OK."""
    if (is_doubtful := errors > POLE_TOLERANCE).any():
        where = at_indices(is_doubtful)
        warn(
            f"the poles{where} may be off by about {errors.max():.0e} of the largest, although x "
            "is right. They are very sensitive to rounding, as when one is repeated many times "
            "or the closed loop is far from normal."
        )


def as_solved(equation: Equation, options: Options, outcome: Outcome, is_borrowed: bool) -> Outcome:
    """Returns the outcome if it still solves the equation, and else solves the equation again."""
    lib = backend_of(outcome.x)
    can_tell = equation.has_weights and lib.is_writable(outcome.x) and 0 not in outcome.x.shape
    if not can_tell or _still_solves(lib, equation, options, outcome):
        return outcome
    new = solve_again(lib, equation, options)
    if is_borrowed and not (_is_same(new.x, outcome.x) and _is_same(new.gain, outcome.gain)):
        raise ValueError(
            "the equation or its solution was overwritten after the solve, and the equation "
            "was too large to be copied. Solve again, or read `poles` before you write."
        )
    return new


def _is_same(new: Array, old: Array | None) -> bool:
    return old is None or 0 in old.shape or np.array_equal(new, old, equal_nan=True)


def solve_again(lib: Backend, equation: Equation, options: Options) -> Outcome:
    task = Task("solve", equation.discrete, options._replace(progress=False))
    return Outcome(*launch(lib, task, equation.matrices))


def _still_solves(lib: Backend, equation: Equation, options: Options, outcome: Outcome) -> bool:
    arrays = map_present(lib.constant, (*equation.matrices, *point_of(lib, outcome)))
    task = Task("recheck", equation.discrete, options._replace(progress=False))
    return bool(lib.to_host(launch(lib, task, arrays)[0]).all())
