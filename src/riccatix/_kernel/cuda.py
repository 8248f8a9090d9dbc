"""The kernel on a GPU, through CuPy. A module is trusted only after it has passed a check."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends import Backend
from .._status import warn
from .._task import SOLVE, Operands
from .._typing import Advance, Array
from . import cuda_source, switched_on
from .cuda_check import WrongResult, check
from .jobs import OUT_OF_MEMORY, SOME_EXTENDED, Job

#: The most states or inputs of the real equation. A complex one counts twice.
#: On a GPU a matrix's extents are single bytes, and the largest is 2 (n + m).
MAX_ORDER = 60
WARP = 32
THREADS_PER_BLOCK = 64
# About as many as a large GPU keeps resident at the kernel's use of registers.
MAX_THREADS = 1 << 15
MAX_WORKSPACE_BYTES = 1 << 30
# Short launches keep a display's watchdog quiet.
MEMBERS_PER_THREAD = 32

#: Gives at least so many bytes of device memory, from the caller's pool.
Scratch = Callable[[int], Array]

_lock = threading.RLock()
_checked: dict[tuple[int, bool], Any] = {}
#: Why the kernel is not used, by device.
distrusted: dict[int, str] = {}


def why_unavailable() -> str | None:
    """Why no GPU array can take the kernel, if none can."""
    if not switched_on():
        return "RICCATIX_KERNEL=0"
    try:
        import cupy

        return None if cupy.cuda.runtime.getDeviceCount() else "CuPy finds no GPU"
    except ImportError:
        return "CuPy is not installed"
    except RuntimeError as error:
        return f"CuPy finds no GPU: {error}"


def takes(job: Job) -> bool:
    by_schur = job.task.kind == SOLVE and job.task.options.method == "qz"
    return job.code is not None and not by_schur and max(job.states, job.inputs) <= MAX_ORDER


def scratch_bytes(job: Job) -> int:
    """Enough for a warp in extended precision. The kernel runs as many warps as fit."""
    n, m = job.states, job.inputs
    per_thread = 8 * (62 * n * n + 32 * n * m + 12 * m * m + 128 * (n + m))
    threads = min(job.size, MAX_THREADS, MAX_WORKSPACE_BYTES // per_thread)
    return max(-(-threads // WARP), 2) * WARP * per_thread


def run(
    lib: Backend,
    job: Job,
    operands: Operands,
    results: Sequence[Array],
    advance: Advance,
    scratch: Scratch | None = None,
) -> int | None:
    """Fill the results and return the summary bits, or None if the array code must do the work."""
    device = lib.device.id
    if device in distrusted:
        return None
    try:
        size = scratch_bytes(job)
        workspace = scratch(size) if scratch else lib.empty((size,), lib.dtype("uint8"))
        return _launch(partial(_module, lib), lib, job, operands, results, workspace, advance)
    except Exception as error:  # the compiler, the driver and the pool each have their own
        cause = f"{type(error).__name__}: {error}"
        lasting = isinstance(error, WrongResult) or type(error).__name__ == "CompileException"
        if lasting:
            distrusted[device] = cause
        extent = "does all the work there" if lasting else "does this call's work"
        warn(
            f"the CUDA kernel is not used on device {device}, "
            f"so the slower array code {extent}. {cause}"
        )
        return None


def _launch(
    module: Callable[[bool], Any],
    lib: Backend,
    job: Job,
    operands: Operands,
    results: Sequence[Array],
    workspace: Array,
    advance: Advance = None,
    only_extended: bool = False,
) -> int:
    """It waits for the device once a launch, to read the summary."""
    packed, threads = cuda_source.pack_job(job, operands, results), min(job.size, MAX_THREADS)
    grid, block = (-(-threads // THREADS_PER_BLOCK),), (THREADS_PER_BLOCK,)
    size, found = min(job.size, threads * MEMBERS_PER_THREAD), 0
    marks = lib.zeros((size,), lib.dtype("uint8")) + only_extended
    for start in range(0, job.size, size):
        stop, bits = min(start + size, job.size), SOME_EXTENDED * only_extended
        for extended in (False, True)[only_extended:]:
            if extended and not bits & SOME_EXTENDED:
                break
            summary = lib.zeros((), lib.dtype("int32"))
            bounds, room = (np.int64(start), np.int64(stop)), np.int64(workspace.size)
            module(extended)(grid, block, (packed, *bounds, workspace, room, marks, summary))
            bits |= int(summary)
        if bits & OUT_OF_MEMORY:
            raise MemoryError("the workspace is too small for one warp")
        found |= bits
        if advance:
            advance(stop - start)
    return found


def _module(lib: Backend, extended: bool) -> Any:
    """The compiled and checked entry point. Few batches ever need the extended one."""
    import cupy

    with _lock:
        if (key := (lib.device.id, extended)) not in _checked:
            module = cupy.RawModule(code=cuda_source.source(extended), options=cuda_source.OPTIONS)
            entry = module.get_function(cuda_source.ENTRY)

            def launch(job: Job, operands: Operands, results: Sequence[Array]) -> None:
                workspace = lib.empty((scratch_bytes(job),), lib.dtype("uint8"))
                _launch(lambda _: entry, lib, job, operands, results, workspace, None, extended)

            check(lib, launch, extended)
            _checked[key] = entry
        return _checked[key]
