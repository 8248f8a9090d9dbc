"""The CUDA kernel as a custom call inside a JAX computation. XLA launches the PTX itself."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._constants import NOT_CONVERGED, SOME_EXTENDED
from .._operation import with_gaps, without_gaps
from .._signatures import OPERATIONS, XLA_BUFFERS
from .._status import warn
from .._typing import Array, Arrays
from . import cuda, cuda_source, nvrtc, switched_on
from .cuda_check import check
from .jobs import Job

#: XLA's launcher of PTX. It is internal to XLA, so each module is checked before it is trusted.
TARGET = "__gpu$xla.gpu.ptx"
_NO_NVRTC = (
    'NVRTC was not found. Install it with `pip install nvidia-cuda-nvrtc`, or for "jax[cuda12]" '
    "with `pip install nvidia-cuda-nvrtc-cu12`"
)
_REMEDY = "Update the NVIDIA driver, JAX and riccatix, and report it if the failure stays"

_lock = threading.Lock()
#: The PTX of each module that has been compiled, by its operation and whether it is extended.
_ptx: dict[tuple[str, bool], str] = {}
#: The operations whose modules have passed their check, each with the kind of GPU.
_checked: set[tuple[str, str]] = set()
#: Why the kernel has been given up in this process, with the remedy.
_failure: str | None = None


def why_unavailable() -> str | None:
    """Why JAX cannot use the kernel on a GPU and what to do about it, or None if it can."""
    if not switched_on():
        return "RICCATIX_KERNEL=0"
    return _failure or (None if nvrtc.version() else _NO_NVRTC)


def has_extended_module(operation: str) -> bool:
    return OPERATIONS[operation].precision == "extended"


def is_ready(operation: str) -> bool:
    """Whether the operation's modules can be launched. A failure gives a warning.

    The first call compiles them, and checks them on each kind of GPU that is in use. After a lack
    of memory the next call tries again, and after any other failure none does.
    """
    global _failure
    with _lock:
        if _failure:
            return False
        if not nvrtc.version():
            _failure = _NO_NVRTC
        elif error := _prepare_modules(operation):
            cause = f"its module for {operation} failed ({type(error).__name__}: {error})"
            if cuda.is_passing(error):
                warn(
                    f"much slower array code does this program's work on the GPU, since {cause}. "
                    "The next program that JAX compiles tries the CUDA kernel again."
                )
                return False
            _failure = f"{cause}. {_REMEDY}"
        if _failure:
            warn(
                "JAX cannot use the CUDA kernel, so much slower array code does the work on "
                f"the GPU, since {_failure}. RICCATIX_KERNEL=0 turns this warning off."
            )
        return _failure is None


def _prepare_modules(operation: str) -> Exception | None:
    """Compiles and checks an operation's modules, unless that is done. Returns what went wrong."""
    gpus = {gpu.device_kind: gpu for gpu in gpus_in_use()}
    unchecked = [gpu for kind, gpu in gpus.items() if (operation, kind) not in _checked]
    if (operation, False) in _ptx and not unchecked:
        return None
    modules, compiled = [False, True] if has_extended_module(operation) else [False], {}

    def prepare(extended: bool) -> None:
        source = cuda_source.source(operation, extended, for_xla=True)
        compiled[operation, extended] = ptx = nvrtc.ptx_of(source, cuda_source.OPTIONS)
        for gpu in unchecked:
            check(partial(_run_example, ptx, extended, gpu), operation)

    if errors := _in_new_threads([partial(prepare, extended) for extended in modules]):
        return errors[0]
    _ptx.update(compiled)
    _checked.update((operation, kind) for kind in gpus)
    return None


def _in_new_threads(works: Sequence[Callable[[], None]]) -> list[Exception]:
    """Returns what they raised. A new thread lacks the caller's mesh, traces and settings of JAX.

    A `ThreadPoolExecutor` would refuse all work once the main thread has ended.
    """
    errors = []

    def attempt(work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:  # NVRTC, XLA and the driver each have their own
            errors.append(error)

    threads = [threading.Thread(target=attempt, args=[work]) for work in works]
    try:
        for thread in threads:
            thread.start()
    except RuntimeError as error:
        return [MemoryError(error)]
    for thread in threads:
        thread.join()
    return errors


def gpus_in_use() -> Sequence[Any]:
    """The GPUs on which this process has arrays, or else its default one.

    A lowering is not told its device. The first allocation on any other GPU would take three
    quarters of that card.
    """
    if not (gpus := _local_gpus()):
        return []
    held = {device for array in jax.live_arrays(gpus[0].platform) for device in array.devices()}
    default = jax.config.jax_default_device
    return [gpu for gpu in gpus if gpu in held] or [default if default in gpus else gpus[0]]


def memory() -> cuda.Memory:
    """What JAX may use of the smallest of those GPUs. XLA does not say what will be free."""
    limits = [(gpu.memory_stats() or {}).get("bytes_limit", 0) for gpu in gpus_in_use()]
    return cuda.Memory(total=min(limits)) if limits and all(limits) else cuda.Memory()


def _local_gpus() -> Sequence[Any]:
    """Empty where a program is only lowered for a GPU, and cannot be run."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def _run_example(ptx: str, extended: bool, device: Any, job: Job, arrays: Arrays) -> Any:
    earlier = [np.full(shape, NOT_CONVERGED, dtype) for shape, dtype in job.result_types]
    earlier.append(np.full(job.batch, SOME_EXTENDED, "int32"))
    with (
        jax.default_device(device),
        jax.enable_x64(),
        jax.disable_jit(False),
        jax.debug_nans(False),
    ):
        given = jax.device_put((arrays, earlier if extended else []), device)
        return jax.device_get(jax.jit(partial(_launch, ptx, job, cuda.Memory()))(*given)[:-1])


def launch(
    job: Job, memory: cuda.Memory, arrays: Arrays, earlier: Sequence[Array] = ()
) -> list[Array]:
    """One launch for the whole batch. Returns the results, and last each member's summary bits.

    Given what an `earlier` launch returned, the extended module improves that in place.
    """
    return _launch(_ptx[job.task.name, bool(earlier)], job, memory, arrays, earlier)


def _launch(
    ptx: str, job: Job, memory: cuda.Memory, arrays: Arrays, earlier: Sequence[Array]
) -> list[Array]:
    """The arguments are in the order of the entry point in cuda.cu, where outputs come last."""
    operands, workspace_bytes = without_gaps(arrays), cuda.scratch_bytes(job, memory)
    description = _describe(job, arrays, workspace_bytes)
    types = [*job.result_types, (job.batch, "int32"), ((workspace_bytes,), "uint8")]
    # One module serves every number of arrays, so its spare arguments repeat the description.
    spare = XLA_BUFFERS - len(operands) - len(earlier) - len(job.result_types)
    threads = cuda.thread_count(job, workspace_bytes, extended=bool(earlier))
    call = jax.ffi.ffi_call(
        TARGET,
        [jax.ShapeDtypeStruct(*shape_and_dtype) for shape_and_dtype in types],
        input_output_aliases={1 + len(operands) + i: i for i in range(len(earlier))},
        custom_call_api_version=2,
        legacy_backend_config=_configuration(ptx, -(-threads // cuda.THREADS_PER_BLOCK)),
    )
    return list(call(description, *operands, *earlier, *[description] * spare))[:-1]


def _describe(job: Job, arrays: Arrays, workspace_bytes: int) -> Array:
    """The `LaunchDescription` of cuda.cu, in 32-bit words because JAX may have 64 bits off."""
    present = [m is not None for m in arrays]
    operands = [
        cuda_source.Layout(position, m.shape, _contiguous_strides(m))
        for position, m in enumerate(without_gaps(arrays), start=1)
    ]
    results = range(1 + XLA_BUFFERS - len(job.result_types), 1 + XLA_BUFFERS)
    packed = cuda_source.pack_job(job, with_gaps(present, operands), results)
    sizes = np.array([job.size, workspace_bytes], "int64")
    return jnp.asarray(np.frombuffer(packed.tobytes() + sizes.tobytes(), "uint32"))


def _contiguous_strides(array: Array) -> tuple[int, ...]:
    itemsize = np.dtype(array.dtype).itemsize
    return tuple(itemsize * math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim))


def _configuration(ptx: str, blocks: int) -> str:
    """The custom call's settings, as the text of an MLIR dictionary."""
    from jaxlib.mlir import ir

    texts = {"name": cuda_source.ENTRY, "kernel_type": "ptx", "kernel_data": ptx}
    numbers = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "shared_mem_bytes": 0}
    numbers |= {"block_x": cuda.THREADS_PER_BLOCK, "block_y": 1, "block_z": 1}
    with ir.Context():
        integer = ir.IntegerType.get_signless(32)
        entries = {name: ir.StringAttr.get(text) for name, text in texts.items()}
        entries |= {name: ir.IntegerAttr.get(integer, number) for name, number in numbers.items()}
        return str(ir.DictAttr.get(entries))
