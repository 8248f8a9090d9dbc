"""cupy.RawModule for a CPU: g++ compiles the CUDA source, and its threads run one by one."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from riccatix._constants import OPERATIONS

#: Each CUDA module: its operation, and whether it has extended precision.
MODULES = [(name, False) for name, (_, widest) in OPERATIONS.items() if widest]
MODULES += [(name, True) for name, (_, widest) in OPERATIONS.items() if widest == "extended"]

CUDA_WORDS = """
#include <math.h>
#define __CUDACC__
#define __global__
#define __device__
#define __shared__ thread_local
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
static thread_local struct { unsigned x; } blockIdx, blockDim, gridDim, threadIdx;
static void atomicOr(int* target, int bits) { *target |= bits; }
"""

LAUNCHER = """
extern "C" long job_size() { return sizeof(riccatix::Job); }
extern "C" void launch(unsigned blocks, unsigned threads, riccatix::Job* job, long start, long stop,
                       char* workspace, long bytes, char* marks, int* summary) {
  gridDim.x = blocks;
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
      riccatix_run(*job, start, stop, workspace, bytes, marks, summary);
}
"""


class Launch(NamedTuple):
    stream: int
    members: int
    workspace_bytes: int
    #: Of each thread's share of the workspace: its size, and how far it was touched, in doubles.
    reserved: int
    touched: int


launches = []
has_nvrtc = True


def require_nvrtc():
    if not has_nvrtc:
        raise RuntimeError("CuPy failed to load libnvrtc")


class CompileException(Exception):
    pass


def _compiled(code):
    """Kept on disk, so that the processes of one test run share it."""
    text = CUDA_WORDS + code + LAUNCHER
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir(), f"riccatix-simulated-{os.getuid()}-{digest}.so")
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-std=c++17",
            "-O1",
            "-ffp-contract=off",
            "-shared",
            "-fPIC",
            "-xc++",
            "-",
        ]
        run = subprocess.run([*command, "-o", own], input=text, text=True, capture_output=True)
        if run.returncode:
            raise CompileException(run.stderr[:1000])
        own.replace(path)
    return ctypes.CDLL(path)


class RawModule:
    def __init__(self, state, *, code, options):
        if "--device-as-default-execution-space" in options:
            raise CompileException("CuPy adds that option itself, and NVRTC 12 refuses it twice")
        self.state, self.code = state, code

    def get_function(self, name):
        require_nvrtc()
        library, parts = _compiled(self.code), 1 + ("#define RX_EXTENDED 1" in self.code)
        getattr(library, name)

        def argument(value):
            if not hasattr(value, "values"):
                return ctypes.c_long(value)
            assert value.device.id == self.state.device, "a pointer from another device"
            return ctypes.c_void_p(value.data.ptr)

        def launch(grid, block, arguments):
            job, *rest = arguments
            assert (job.size, job.nbytes) == (1, library.job_size())
            workspace, members = rest[2].values, int(rest[1] - rest[0])
            reserved = parts * int(job["workspace"][0])
            # Device memory is not cleared. These bytes are NaN.
            watched = workspace[: max(1 << 22, 2 * 32 * 8 * reserved)]
            watched[:] = 0xFF
            library.launch(*grid, *block, ctypes.c_void_p(job.ctypes.data), *map(argument, rest))
            touched = 0
            if members <= 32:
                # One warp works, so every test of a small batch holds the reserve to its bound.
                touched = -(-np.flatnonzero(watched != 0xFF).max(initial=0) // (32 * 8))
                assert touched <= reserved, "a thread left its workspace"
            launches.append(Launch(self.state.stream, members, workspace.size, reserved, touched))

        return launch
