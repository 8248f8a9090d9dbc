"""Hands the X that QZ found back to the kernel, for Newton's method and the gate."""

from dataclasses import replace

from .._backends import HOST
from .._backends.dtypes import in_single
from .._equation import Equation, Options, Outcome
from .._kernel import cpu, switched_on
from .._kernel.jobs import job_of
from .._numerics.matrix import widened
from .._numerics.scaling import Scaled
from .._operation import Task, map_present
from .._typing import Array


def verify_on_kernel(
    equation: Equation, scaled: Scaled, reduced_x: Array, options: Options
) -> Outcome | None:
    """Refines and checks a first X, or returns None if the kernel cannot take the equation.

    The batch is flat and expanded. `reduced_x` is E'XE in the scaled units.
    """
    states, dtype = scaled.scales.states, HOST.dtype_name(equation.a)
    given = equation if equation.g is None else replace(equation, r=None)
    arrays = [*given.matrices, reduced_x / states / states.mT]
    if options.widened:
        dtype = in_single(dtype)
        arrays = map_present(lambda matrix: matrix.astype(dtype), arrays)
    # One thread is enough, because the caller already runs the batch's chunks in parallel.
    task = Task("solve", equation.discrete, options._replace(method="doubling", workers=1))
    job = job_of(task, dtype, arrays)
    if not (cpu.takes(job) and switched_on()):
        return None
    results = HOST.allocate(job.result_types)
    cpu.run(job, arrays, results)
    found = Outcome(*results)
    if not options.widened:
        return found
    x, k, residual, error = widened(HOST, (found.x, found.gain, found.residual, found.error))
    return found._replace(x=x, gain=k, residual=residual, error=error)
