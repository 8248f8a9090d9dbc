"""The poles of a solution."""

import math
from dataclasses import replace

from .._backends import backend_of
from .._backends.dtypes import is_complex
from .._equation import Equation, Options, Outcome
from .._task import POLES, Operands, Task
from .._typing import Array
from . import run
from .points import point_of


def find_poles(equation: Equation, options: Options, outcome: Outcome) -> Array:
    lib = backend_of(outcome.x)
    if not equation.has_weights:
        # Nothing that needs them can then improve on A - BK.
        with lib.computing():
            equation = replace(equation, q=equation.a[..., :1, :1] * math.nan)
    task = Task(POLES, equation.discrete, Options(options.stabilizing))
    (poles, _), _ = run(lib, task, Operands(equation, point_of(lib, outcome)))
    if equation.is_linear and is_complex(lib.dtype_name(outcome.x)):
        # A Lyapunov equation is kept with the adjoints of the caller's A and E.
        with lib.computing():
            return lib.xp.conj(poles)
    return poles
