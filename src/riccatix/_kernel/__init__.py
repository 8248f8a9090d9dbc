"""The fused C++ solver for real equations. Everything also works without it."""

from __future__ import annotations

import os

from .._equation import Array, Equation, Options

# The constants of job.hpp.
DISCRETE, REFINE, SCALE, GIVEN_G, LYAPUNOV = 1, 2, 4, 8, 32
MAX_RANK = 32
SOME_ASYMMETRIC, SOME_NOT_OK = 0b1110, 1 << 6
#: The summary of a route that does not keep one.
UNKNOWN = SOME_ASYMMETRIC | SOME_NOT_OK


def switched_on() -> bool:
    return os.environ.get("RICCATIX_KERNEL") != "0"


def suits(dtype: str, options: Options) -> bool:
    """Whether this is the kernel's kind of problem, its size and method aside."""
    return dtype[0] == "f" and options.stabilizing and switched_on()


def flags(equation: Equation, options: Options) -> int:
    given_g = equation.g is not None
    return (
        DISCRETE * equation.discrete
        | REFINE * options.refine
        | SCALE * options.scale
        | GIVEN_G * given_g
    )


def lyapunov_flags(equation: Equation) -> int:
    return LYAPUNOV | SCALE | DISCRETE * equation.discrete


def operands(equation: Equation) -> tuple[Array, ...]:
    """The matrices in the kernel's order."""
    return equation.a, equation.actuation, equation.q, equation.r, equation.e, equation.s
