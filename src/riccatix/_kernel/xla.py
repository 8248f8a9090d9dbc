"""Launches the CPU kernel as a custom call inside a JAX computation."""

import ctypes
import math
import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._backends.jax.members import Lowering, Values
from .._constants import NOT_CONVERGED, PYTHON_ONLY
from .._operation import Task, describe_task, from_description
from .._signatures import SLOT_COUNT
from .._typing import Array, Arrays
from . import cpu
from .jobs import Job

_TARGET = "riccatix_kernel"
# The versions of XLA's C interface whose structs xla.cpp is known to mirror.
KNOWN_MINOR_VERSIONS = range(3, 7)
_DTYPES = {1: "bool", 4: "int32", 11: "float32", 12: "float64", 15: "complex64", 18: "complex128"}

#: `finish(task, arrays, results, summary)` does on NumPy arrays what the kernel left undone.
#: The summary is None if that is everything.
Finish = Callable[[Task, Arrays, Sequence[Array], int | None], object]


@cache
def register(finish: Finish) -> bool:
    """Registers the kernel with XLA, and returns whether that was possible.

    The version of XLA's C interface is checked first, because a handler for the wrong version would
    break JAX's whole CPU backend.
    """
    header = Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
    text = header.read_text(encoding="utf-8") if header.is_file() else ""
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", text))
    minor = int(version.get("MINOR", -1))
    if version.get("MAJOR") != "0" or minor not in KNOWN_MINOR_VERSIONS:
        return False
    capsule = cpu.native.xla_capsule(minor, partial(_call_back, finish))
    jax.ffi.register_ffi_target(_TARGET, capsule, platform="cpu")
    return True


def lower(job: Job, workers: int, call: Lowering) -> Values:
    """Emits the custom call. Its settings are plain values, so that JAX can cache the program."""
    present = call.binding.present
    settings = [
        workers,
        _as_bits(present[:SLOT_COUNT]),
        _as_bits(job.places),
        job.task.operation.has_fallback(job.task),
        *(job.numbers if cpu.takes(job) else [PYTHON_ONLY]),
    ]
    attributes = {"description": describe_task(job.task, present), "settings": np.int64(settings)}
    return jax.ffi.ffi_lowering(_TARGET)(call.context, *call.operands, **attributes)


def _as_bits(switches: Sequence[bool]) -> int:
    return sum(switch << position for position, switch in enumerate(switches))


def _call_back(finish: Finish, description: str, summary: int, spans: Sequence[Any]) -> None:
    """The kernel calls this to finish a job in Python. `spans` describe XLA's buffers."""
    views = (_view(*span) for span in spans)
    task, arrays = from_description(description, views)
    results = list(views)
    try:
        finish(task, arrays, results, None if summary == PYTHON_ONLY else summary)
    except KeyboardInterrupt:
        # XLA runs the rest of its program even so. Mark the unfinished results as failed.
        for result in results:
            result.fill(np.nan if result.dtype.kind in "fc" else NOT_CONVERGED)
        raise


def _view(address: int, dtype_code: int, shape: tuple[int, ...]) -> Array:
    dtype = np.dtype(_DTYPES[dtype_code])
    if not (size := math.prod(shape) * dtype.itemsize):
        return np.empty(shape, dtype)
    return np.frombuffer(memoryview((ctypes.c_char * size).from_address(address)), dtype).reshape(
        shape
    )
