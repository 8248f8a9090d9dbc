"""The CUDA kernel's limits, and its launcher for CuPy arrays and PyTorch tensors.

A module is trusted only after it has passed a check. JAX has its own launcher, xla_cuda.py.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend
from .._constants import NOT_CONVERGED, SOME_EXTENDED, TANGENTS
from .._operation import map_present
from .._status import warn
from .._typing import Advance, Array, Arrays, present
from . import cpu, cuda_source, switched_on
from .cuda_check import check
from .jobs import Job

#: The most states or inputs that the kernel takes. A complex equation counts twice. A GPU thread
#: waits for each of its loads, and by a model of that latency the array code is as fast at this
#: order, and 2 to 6 times as fast at 60. The kernel would work up to 60, above which a matrix's
#: size no longer fits its byte.
MAX_ORDER = 32
WARP = 32
THREADS_PER_BLOCK = 64
# About as many threads as a large GPU keeps resident, given the kernel's use of registers.
MAX_THREADS = 1 << 15
# The workspace takes at most this share of the device's memory, and the second of what is free. The
# rest is left to the caller.
MEMORY_SHARE = 0.125
FREE_MEMORY_SHARE = 0.25
# The kernel's addresses count doubles in 32 bits.
MAX_WORKSPACE_BYTES = 1 << 34
# How much work each thread gets in one launch, in nanoseconds of a CPU. By the same model that
# takes a GPU a tenth of a second. So Ctrl-C works, and hard members stay within a display's 2 s
# watchdog.
WORK_PER_LAUNCH = 250_000
# The cap for tiny members, whose time depends on throughput and not on latency.
MEMBERS_PER_THREAD = 32
EXTENDED_SLOWDOWN = 25

# By the model, one GPU thread takes at least this many times a member's cost for a recursion, and
# one core of a CPU at most that many.
THREAD_SLOWDOWN = 80
CORE_SLOWDOWN = 3
# The nanoseconds that going to the host and back takes: for a call, and for each byte.
ROUND_TRIP = 300_000
BYTE_TRANSFER = 0.2
# A recursion goes to the CPU if the GPU would take this many times as long. The margin is wide,
# because the model has not been measured.
CPU_MARGIN = 10


class Memory(NamedTuple):
    """A device's memory, as the caller's library sees it."""

    #: Bytes. The default is that of a small card.
    total: float = 1 << 33
    free: float = math.inf
    #: Allocates this many bytes from that library's pool.
    allocate: Callable[[int], Array] | None = None


_lock = threading.RLock()
_checked: dict[tuple[int, str, bool], Any] = {}
#: Why the kernel is not used, by device.
distrusted: dict[int, str] = {}


def why_unavailable() -> str | None:
    """Why CuPy and PyTorch cannot use the kernel, or None if they can."""
    if not switched_on():
        return "RICCATIX_KERNEL=0"
    try:
        import cupy

        return None if cupy.cuda.runtime.getDeviceCount() else "CuPy finds no GPU"
    except ImportError:
        return "CuPy is not installed"
    except RuntimeError as error:
        return f"CuPy finds no GPU: {error}"


def takes(job: Job, memory: Memory) -> bool:
    uses_scipy = job.task.operation.uses_only_scipy(job.task)
    if job.head is None or uses_scipy or job.head.order > MAX_ORDER or job.head.flags & TANGENTS:
        return False
    # A long recursion's tape may not fit.
    return 2 * _bytes_per_warp(job) <= _workspace_cap(memory)


def is_far_quicker_on_the_cpu(job: Job) -> bool:
    """True for a long recursion with so few members that the GPU would stand almost idle."""
    if not (job.head and job.steps > 1 and job.head.order <= MAX_ORDER and cpu.takes(job)):
        return False
    rounds = math.ceil(job.size / cpu.usable_cores(job.task.options.workers))
    on_cpu = rounds * CORE_SLOWDOWN * job.head.cost + ROUND_TRIP + BYTE_TRANSFER * job.nbytes
    return switched_on() and THREAD_SLOWDOWN * job.head.cost >= CPU_MARGIN * on_cpu


def _workspace_cap(memory: Memory) -> float:
    return min(MEMORY_SHARE * memory.total, MAX_WORKSPACE_BYTES)


def scratch_bytes(job: Job, memory: Memory) -> int:
    """The size of the workspace, which holds at least one warp in extended precision.

    The kernel runs as many warps as fit into it.
    """
    per_warp = _bytes_per_warp(job)
    most = int(min(_workspace_cap(memory), FREE_MEMORY_SHARE * memory.free)) // per_warp
    return max(min(-(-min(job.size, MAX_THREADS) // WARP), most), 2) * per_warp


def memory_of(lib: Backend) -> Memory:
    """For CuPy's own arrays."""
    return Memory(total=lib.device.mem_info[1], free=lib.memory_limit())


def is_passing(error: Exception) -> bool:
    """Whether a module may work at the next try, because this one only lacked memory."""
    signs = "RESOURCE_EXHAUSTED", "OUT_OF_MEMORY", "out of memory"
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def thread_count(job: Job, workspace_bytes: int, extended: bool) -> int:
    """The number of threads: one for each member, as far as the workspace has room."""
    fitting = workspace_bytes // (_bytes_per_warp(job) * (1 + extended)) * WARP
    if not fitting:
        raise MemoryError("the workspace is too small for one warp")
    return min(job.size, MAX_THREADS, fitting)


def _bytes_per_warp(job: Job) -> int:
    return WARP * 8 * present(job.head).workspace


def is_ready(lib: Backend, operation: str, extended: bool = False) -> bool:
    """Whether the operation's module works on this device.

    The first call compiles and checks it.
    """
    if lib.device.id in distrusted:
        return False
    try:
        _module(lib, operation, extended)
    except Exception as error:  # the compiler, the driver and the pool each have their own
        _give_up(lib, error, for_good=not is_passing(error))
        return False
    return True


def _give_up(lib: Backend, error: Exception, for_good: bool) -> None:
    cause = f"{type(error).__name__}: {error}"
    if for_good:
        distrusted[lib.device.id] = cause
    extent = "does all the work there" if for_good else "does this call's work"
    warn(
        f"the CUDA kernel is not used on device {lib.device.id}, "
        f"so the slower array code {extent}. {cause}"
    )


def run(
    lib: Backend,
    job: Job,
    arrays: Arrays,
    results: Sequence[Array],
    advance: Advance,
    memory: Memory,
) -> int | None:
    """Fills the results and returns the summary bits, or None if array code must do the work."""
    name = job.task.name
    if not is_ready(lib, name):
        return None
    try:
        size, allocate = scratch_bytes(job, memory), memory.allocate
        workspace = allocate(size) if allocate else lib.empty((size,), lib.dtype("uint8"))
        job.mark_unsolved(results)

        def module(extended: bool) -> Any:
            return _module(lib, name, extended) if is_ready(lib, name, extended) else None

        return _launch(module, lib, job, arrays, results, workspace, advance)
    except Exception as error:
        _give_up(lib, error, for_good=False)
        return None


def _members_per_launch(job: Job, workspace: Array, extended: bool) -> tuple[int, int]:
    """Returns how many threads fit, and how many members they take in one launch."""
    threads = thread_count(job, workspace.size, extended)
    rounds = WORK_PER_LAUNCH // (present(job.head).cost * (EXTENDED_SLOWDOWN if extended else 1))
    return threads, threads * max(1, min(rounds, MEMBERS_PER_THREAD))


def _launch(
    module: Callable[[bool], Any],
    lib: Backend,
    job: Job,
    arrays: Arrays,
    results: Sequence[Array],
    workspace: Array,
    advance: Advance = None,
    only_extended: bool = False,
) -> int | None:
    """Launches the batch in parts, and returns the summary bits, or None if a module is missing.

    It waits for the device after each part, to read the summary.
    """
    operands = map_present(lambda m: cuda_source.Layout(m.data.ptr, m.shape, m.strides), arrays)
    addresses = [result.data.ptr if result.size else 0 for result in results]
    packed, room = cuda_source.pack_job(job, operands, addresses), np.int64(workspace.size)
    _, size = _members_per_launch(job, workspace, extended=False)
    summaries = lib.zeros((min(size, job.size),), lib.dtype("int32"))
    summaries, found = summaries + SOME_EXTENDED * only_extended, 0
    for start in range(0, job.size, size):
        stop, bits = min(start + size, job.size), SOME_EXTENDED * only_extended
        for extended in (False, True)[only_extended:]:
            if extended and not bits & SOME_EXTENDED:
                break
            if (entry := module(extended)) is None:
                return None
            threads, step = _members_per_launch(job, workspace, extended)
            grid, block = (-(-threads // THREADS_PER_BLOCK),), (THREADS_PER_BLOCK,)
            summary = lib.zeros((), lib.dtype("int32"))
            for first in range(start, stop, step):
                bounds = np.int64(first), np.int64(min(first + step, stop))
                own = summaries[first - start :]
                entry(grid, block, (packed, *bounds, workspace, room, own, summary))
            bits |= int(summary)
        found |= bits
        if advance:
            advance(stop - start)
    return found


def _module(lib: Backend, operation: str, extended: bool) -> Any:
    """The module's entry point, compiled and checked at its first use."""
    import cupy

    with _lock:
        if (key := (lib.device.id, operation, extended)) not in _checked:
            code = cuda_source.source(operation, extended)
            module = cupy.RawModule(code=code, options=cuda_source.OPTIONS)
            entry = module.get_function(cuda_source.ENTRY)
            check(partial(_run_example, lib, entry, extended), operation)
            _checked[key] = entry
        return _checked[key]


def _run_example(lib: Backend, entry: Any, extended: bool, job: Job, arrays: Arrays) -> list[Array]:
    results = lib.allocate(job.result_types)
    for result in results:
        result.fill(NOT_CONVERGED)
    workspace = lib.empty((scratch_bytes(job, Memory()),), lib.dtype("uint8"))
    given = map_present(lib.from_host, arrays)
    _launch(lambda _: entry, lib, job, given, results, workspace, None, extended)
    return [*map(lib.to_host, results)]
