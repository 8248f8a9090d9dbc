"""The kernel on a GPU, for CuPy arrays. It is trusted only after it has passed a check."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from .._backends import Backend
from .._equation import Advance, Equation, Options, Outcome, Shape, outcome_layout
from .._numerics.attempt import solve_by_doubling
from .._numerics.matrix import adjoint, epsilon, expand
from .._status import OK, warn
from . import UNKNOWN, cuda_source, flags, operands

THREADS_PER_BLOCK = 64
# Short launches keep a display's watchdog quiet.
MEMBERS_PER_LAUNCH = 1 << 20

_lock = threading.Lock()
_checked: dict[tuple[int, str], Any] = {}
_distrusted_devices: set[int] = set()


def kernel_for(lib: Backend, dtype: str, equation: Equation) -> Any:
    """The compiled and checked entry point, or None if the array code must do the work."""
    n, m = equation.states, equation.actuation.shape[-1]
    if max(n, m) > cuda_source.MAX_ORDER[dtype]:
        return None
    device, name = lib.device.id, cuda_source.entry_name(dtype, n, m)
    with _lock:
        if device in _distrusted_devices:
            return None
        if (device, name) not in _checked:
            try:
                kernel = _compile(name)
                _check(lib, kernel, dtype, n, m)
            except Exception as error:  # the compiler, the driver and the check each have their own
                _distrusted_devices.add(device)
                warn(
                    f"the CUDA kernel is not used on device {device}, so the slower array code "
                    f"does all the work there. {type(error).__name__}: {error}"
                )
                return None
            _checked[device, name] = kernel
        return _checked[device, name]


def launch(
    kernel: Any,
    batch: Shape,
    equation: Equation,
    options: Options,
    outcome: Outcome,
    advance: Advance = None,
) -> int:
    """Queue the work, and return summary bits. Only a progress bar makes it wait for the device."""
    job = cuda_source.pack_job(flags(equation, options), batch, operands(equation), outcome[:5])
    count = math.prod(batch)
    for start in range(0, count, MEMBERS_PER_LAUNCH):
        stop = min(start + MEMBERS_PER_LAUNCH, count)
        blocks = -((start - stop) // THREADS_PER_BLOCK)
        kernel((blocks,), (THREADS_PER_BLOCK,), (job, np.int64(start), np.int64(stop)))
        if advance:
            outcome.status.device.synchronize()
            advance(stop - start)
    return UNKNOWN


def _compile(name: str) -> Any:
    import cupy

    code, options = cuda_source.source(), cuda_source.OPTIONS
    return cupy.RawModule(code=code, options=options, name_expressions=[name]).get_function(name)


def _check(lib: Backend, kernel: Any, dtype: str, n: int, m: int) -> None:
    """Raises unless the kernel agrees with the array code, to digits that need refinement."""
    generator, count = np.random.default_rng(0), THREADS_PER_BLOCK + 3

    def near(diagonal: float, rows: int, columns: int) -> Any:
        noise = generator.uniform(-0.3, 0.3, (count, rows, columns)) / max(rows, columns) ** 0.5
        return lib.convert(diagonal * np.eye(rows, columns) + noise, dtype)

    q, r = near(1, n, n), near(1, m, m)
    weights = q @ adjoint(lib, q), r @ adjoint(lib, r)
    for discrete, pole in ((False, -0.5), (True, 0.5)):
        matrices = near(pole, n, n), near(1, n, m), *weights, near(1, n, n), near(0, n, m)
        equation = Equation(discrete, *matrices)
        found = Outcome(*lib.allocate(outcome_layout(equation), (count,), dtype, zeroed=True))
        launch(kernel, (count,), equation, Options(), found)
        wanted = solve_by_doubling(lib, expand(lib, equation), Options())
        for mine, theirs in zip(found[:2], wanted[:2], strict=True):
            mine, theirs = lib.to_host(mine), lib.to_host(theirs)
            distance = np.linalg.norm(mine - theirs) / np.linalg.norm(theirs)
            if not distance <= epsilon(lib, q):
                raise ArithmeticError(f"it differs from the array code by {distance:.1e}")
        if (lib.to_host(found.status) != OK).any():
            raise ArithmeticError("it failed on equations that the array code solves")
