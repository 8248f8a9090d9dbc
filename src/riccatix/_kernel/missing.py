"""Tells the user that the CPU kernel is missing, and why."""

import threading
from pathlib import Path

from .._status import warn
from . import cpu, switched_on
from .jobs import Job

# From about this batch size, the array code is noticeably slow, and so worth a warning.
LARGE_BATCH = 256

# The first thread to acquire this lock gives the warning. It is never released.
_WARNED = threading.Lock()


def reason() -> str:
    """The line of the build's or the import's error that says what went wrong."""
    note = Path(__file__).with_name("build_error.txt")
    if not note.is_file():
        return cpu.import_error
    lines = note.read_text(encoding="utf-8").splitlines()
    return next((line for line in lines if "error" in line), lines[-1])


def warn_once(job: Job) -> None:
    is_missed = cpu.native is None and switched_on() and job.head is not None
    if is_missed and job.size >= LARGE_BATCH and _WARNED.acquire(blocking=False):
        warn(
            "riccatix has no compiled kernel, and is many times slower for it. Mend the cause "
            "below and install riccatix again, with pip's --force-reinstall --no-deps "
            "--no-cache-dir. The build needs Python's headers, and GCC, Clang or the package "
            "ziglang, which pip fetches by itself. To do without the kernel and this warning, "
            f"set RICCATIX_KERNEL=0.\nThe cause: {reason()}"
        )
