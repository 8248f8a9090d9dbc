"""The route of arrays that are computed at once: kernel or array code, then QZ where needed."""

from __future__ import annotations

import math
from collections.abc import Callable

from .. import _kernel
from .._backends import HOST, Backend
from .._equation import Equation, Options, Outcome, Shape, outcome_layout
from .._kernel import SOME_ASYMMETRIC, SOME_NOT_OK, cpu
from .._numerics.attempt import better, needs_qz, solve_by_doubling
from .._numerics.matrix import expand
from .chunks import allocate, available_cores, flattened, for_each_chunk, gather, progress_bar
from .qz import solve_by_qz

#: The summary of a route that does not keep one.
UNKNOWN = SOME_ASYMMETRIC | SOME_NOT_OK


def solve(
    lib: Backend, dtype: str, batch: Shape, equation: Equation, options: Options
) -> tuple[Outcome, int]:
    outcome = Outcome(*allocate(lib, outcome_layout(equation), batch, dtype))
    summary = None
    if _kernel.suits(dtype, options) and len(batch) <= _kernel.MAX_RANK:
        summary = _by_kernel(lib, batch, equation, options, outcome)
    if summary is None:
        _by_arrays(lib, batch, equation, options, outcome)
        summary = UNKNOWN
    if summary & SOME_NOT_OK and options.method == "auto":
        rescue(lib, batch, equation, options, outcome)
    if not options.refine:
        outcome.error[...] = math.nan
    return outcome, summary


def _by_kernel(
    lib: Backend, batch: Shape, equation: Equation, options: Options, outcome: Outcome
) -> int | None:
    """The kernel's summary bits, or None if it does not take this problem."""
    if lib.name == "CuPy":
        return _by_cuda(lib, batch, equation, options, outcome)
    if lib is not HOST or not cpu.fits(equation):
        return None
    outcome.used_qz.fill(False)
    flags, operands = _kernel.flags(equation, options), _kernel.operands(equation)
    workers = options.workers or available_cores()
    with progress_bar(options.progress, math.prod(batch), "riccatix") as advance:
        return cpu.run(flags, workers, operands, outcome[:5], advance)


def _by_cuda(
    lib: Backend, batch: Shape, equation: Equation, options: Options, outcome: Outcome
) -> int | None:
    from .._kernel import cuda

    kernel = cuda.kernel_for(lib, lib.dtype_name(equation.a), equation)
    if kernel is None:
        return None
    outcome.used_qz.fill(False)
    with progress_bar(options.progress, math.prod(batch), "riccatix") as advance:
        cuda.launch(kernel, batch, equation, options, outcome, advance)
    return UNKNOWN


def _by_arrays(
    lib: Backend, batch: Shape, equation: Equation, options: Options, outcome: Outcome
) -> None:
    flat = flattened(lib, outcome, batch)

    def work(chunk: slice) -> None:
        members = equation.with_matrices(gather(lib, equation.matrices, batch, chunk))
        if options.method == "qz":
            found = solve_by_qz(lib, members, options)
        else:
            found = solve_by_doubling(lib, expand(lib, members), options)
        for result, part in zip(flat, found, strict=True):
            result[chunk, ...] = part

    _run(lib, work, math.prod(batch), equation, options, "riccatix")


def rescue(
    lib: Backend, batch: Shape, equation: Equation, options: Options, outcome: Outcome
) -> None:
    """Give QZ the members that doubling did not settle, and keep the better result in place."""
    xp = lib.xp
    flat = flattened(lib, outcome, batch)
    with lib.computing():
        (unsettled,) = xp.nonzero(needs_qz(lib, Outcome(*flat), options))

    def work(chunk: slice) -> None:
        indices = unsettled[chunk]
        members = equation.with_matrices(gather(lib, equation.matrices, batch, indices))
        old = Outcome(*(xp.take(result, indices, axis=0) for result in flat))
        new = better(lib, old, solve_by_qz(lib, members, options))
        for result, part in zip(flat, new, strict=True):
            lib.put_members(result, indices, part)

    if unsettled.shape[0]:
        _run(lib, work, unsettled.shape[0], equation, options, "riccatix, QZ")


def _run(
    lib: Backend,
    work: Callable[[slice], None],
    count: int,
    equation: Equation,
    options: Options,
    title: str,
) -> None:
    with progress_bar(options.progress, count, title) as advance:
        for_each_chunk(lib, work, count, equation.matrices, options.workers, advance)
