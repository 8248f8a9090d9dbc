"""CUDA modules on a CPU, whose threads run one by one.

By default g++ compiles the CUDA source. With `pytest --ptx`, NVRTC compiles it and an interpreter
runs the PTX. That also shows what NVRTC does to the code, and checks every access to memory.
"""

import re
import weakref
from functools import cache
from typing import NamedTuple

import numpy as np

from riccatix._kernel import cuda_source, nvrtc
from riccatix._signatures import IN_KERNEL
from support import ptx
from support.libraries import CompileException, addresses_of, compiled

#: Each CUDA module: its operation, and whether it has extended precision.
MODULES = [(name, False) for name in IN_KERNEL]
MODULES += [(name, True) for name in IN_KERNEL if IN_KERNEL[name].precision == "extended"]

COMPILER = ("g++", "-std=c++17", "-Og", "-ffp-contract=off", "-xc++", "-")

(XLA_MACRO,) = re.findall("#define RX_EACH_BUFFER.*\n", cuda_source.source("recheck", False, True))

CUDA_WORDS = """
#include <math.h>
#define __CUDACC__
#define __global__
#define __device__
#define __shared__ static thread_local
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
#define __builtin_assume(condition)
#define __syncthreads()
static thread_local struct { unsigned x; } blockIdx, blockDim, gridDim, threadIdx;
[[maybe_unused]] static void atomicOr(int* target, int bits) { *target |= bits; }
"""

# As in CUDA's own interface, each argument is given by its address.
LAUNCHER = """
#include <utility>
template <class... Types, size_t... i>
static void call(void (*entry)(Types...), void** arguments, std::index_sequence<i...>) {
  entry(*static_cast<Types*>(arguments[i])...);
}
template <class... Types>
static bool run(void (*entry)(Types...), unsigned blocks, unsigned threads, void** arguments,
                size_t count, size_t bytes) {
  if (count != sizeof...(Types) || bytes != (sizeof(Types) + ...)) return false;
  gridDim.x = blocks;
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
      call(entry, arguments, std::index_sequence_for<Types...>());
  return true;
}
#define RX_LAUNCHER(name, entry) \\
  extern "C" int name(unsigned grid, unsigned block, void** arguments, int count, int bytes) { \\
    return run(entry, grid, block, arguments, count, bytes); \\
  }
RX_LAUNCHER(launch_for_cupy, riccatix_run)
RX_LAUNCHER(launch_for_xla, riccatix_run_for_xla)
"""


class Launch(NamedTuple):
    stream: int
    members: int
    workspace_bytes: int
    #: Of each thread's share of the workspace: its size, and how far it was touched, in doubles.
    reserved: int
    touched: int


launches = []
#: The arrays of the CuPy double whose address has been read. A launch may touch only those.
exposed = weakref.WeakValueDictionary()
has_nvrtc = True
#: Set by the option --ptx.
runs_ptx = False


def require_nvrtc():
    if not has_nvrtc:
        raise RuntimeError("CuPy failed to load libnvrtc")


class CompiledByGcc:
    """It has the interface of the PTX interpreter's `Module`.

    A module for XLA differs from CuPy's in one macro, which selects the other entry point. So one
    library holds both, which halves the time of compiling.
    """

    def __init__(self, source):
        entries = source[source.rindex("#ifndef RX_EACH_BUFFER") :]
        for_xla = XLA_MACRO + entries.replace("riccatix_run", "riccatix_run_for_xla")
        library = compiled(
            COMPILER, CUDA_WORDS + source.replace(XLA_MACRO, "") + for_xla + LAUNCHER
        )
        self._launch = library.launch_for_xla if XLA_MACRO in source else library.launch_for_cupy

    def launch(self, grid, block, arguments, memory):
        held = [np.array(argument) for argument in arguments]
        size = sum(value.nbytes for value in held)
        is_accepted = self._launch(grid, block, addresses_of(held), len(held), size)
        assert is_accepted, "wrong arguments"


@cache
def loaded(code):
    """A module that can be launched, from PTX under --ptx and otherwise from CUDA source."""
    return ptx.Module(code) if runs_ptx else CompiledByGcc(code)


class RawModule:
    """The double of `cupy.RawModule`."""

    def __init__(self, state, *, code, options):
        if "--device-as-default-execution-space" in options:
            raise CompileException("CuPy adds that option itself, and NVRTC 12 refuses it twice")
        self.state, self.code, self.options = state, code, options

    def _load(self):
        if not runs_ptx:
            return loaded(self.code)
        try:
            # CuPy adds this option to every module.
            return loaded(nvrtc.ptx_of(self.code, (*self.options, "-ftz=true")))
        except nvrtc.CompileError as error:
            raise CompileException(error) from None

    def get_function(self, name):
        require_nvrtc()
        assert name == cuda_source.ENTRY
        module, parts = self._load(), 1 + ("#define RX_EXTENDED 1" in self.code)

        def argument(value):
            if not hasattr(value, "values"):
                return value
            assert value.device.id == self.state.device, "a pointer from another device"
            return np.uint64(value.data.ptr)

        def launch(grid, block, arguments):
            job, *rest = arguments
            workspace, members = rest[2].values, int(rest[1] - rest[0])
            reserved = parts * int(job["workspace"][0])
            # Device memory is not cleared. These bytes are NaN.
            watched = workspace[: max(1 << 22, 2 * 32 * 8 * reserved)]
            watched[:] = 0xFF
            values = [*map(argument, arguments)]
            addresses = {*job["operands"][0]["data"], *job["results"][0]}
            memory = [m.values for m in exposed.values() if m.values.ctypes.data in addresses]
            memory += [value.values for value in rest if hasattr(value, "values")]
            module.launch(*grid, *block, values, memory)
            touched = 0
            if members <= 32:
                # One warp works, so every test of a small batch holds the reserve to its bound.
                touched = -(-np.flatnonzero(watched != 0xFF).max(initial=0) // (32 * 8))
                assert touched <= reserved, "a thread left its workspace"
            launches.append(Launch(self.state.stream, members, workspace.size, reserved, touched))

        return launch
