"""Finds how much of the CPU's memory this process may use."""

import math
import os
import sys
from contextlib import suppress


def memory_limit() -> float:
    """The least of the machine's memory, the container's limit and the process's, in bytes."""
    if sys.platform == "win32":
        return _memory_on_windows()
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError), open(f"/sys/fs/cgroup/{container_limit}") as file:
            limits.append(int(file.read()))
    with suppress(ImportError):
        import resource

        caps = (resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap > 0]
    return min(limits)


if sys.platform == "win32":

    def _memory_on_windows() -> float:
        import ctypes

        # MEMORYSTATUSEX has 64 bytes. It begins with that size, and its second word of 64 bits is
        # the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status) else math.inf
