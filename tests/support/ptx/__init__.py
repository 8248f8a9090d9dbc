"""Runs NVRTC's PTX on a CPU, by translating it to C. It needs gcc.

Every access to memory is checked for its bounds and its alignment, and fresh memory holds NaN. An
instruction that is not known is an error. It models neither time nor the order of memory accesses.
"""

import ctypes

import numpy as np

from support.libraries import addresses_of, compiled
from support.ptx.program import as_c

# The optimizer would take minutes on a module's one long function.
COMPILER = ("gcc", "-O0", "-w", "-fwrapv", "-ffp-contract=off", "-xc", "-", "-lm")


class BadAccess(AssertionError):
    pass


class Module:
    def __init__(self, ptx):
        self._library = compiled(COMPILER, as_c(ptx))

    def launch(self, grid, block, arguments, memory):
        """The `arguments` are NumPy values, and `memory` holds the arrays that may be touched."""
        held = [np.array(argument) for argument in arguments]
        bounds = np.array([np.lib.array_utils.byte_bounds(m) for m in memory if m.size], "uint64")
        ranges = ctypes.c_void_p(bounds.ctypes.data)
        if count := self._library.launch(grid, block, addresses_of(held), ranges, len(bounds)):
            statement = ctypes.c_char_p.in_dll(self._library, "first_fault").value.decode()
            raise BadAccess(f"{count} accesses out of bounds or unaligned, first in {statement}")
