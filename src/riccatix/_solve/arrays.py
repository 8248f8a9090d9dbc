"""The array code and QZ on an eager batch, chunk by chunk, into results that exist already."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._backends import Backend
from .._equation import Equation, Options, Outcome, Shape
from .._numerics.attempt import better, needs_qz, solve_by_doubling
from .._numerics.matrix import expand
from .chunks import flattened, for_each_chunk, gather, progress_bar
from .qz import solve_by_qz


def solve(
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

    _run(lib, work, math.prod(batch), equation, options, by_qz=options.method == "qz")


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
        _run(lib, work, unsettled.shape[0], equation, options, by_qz=True)


def _run(
    lib: Backend,
    work: Callable[[slice], None],
    count: int,
    equation: Equation,
    options: Options,
    by_qz: bool,
) -> None:
    with progress_bar(options.progress, count, "riccatix, QZ" if by_qz else "riccatix") as advance:
        for_each_chunk(lib, work, count, equation.matrices, options.workers, advance, slow=by_qz)
