"""cupy.RawModule for a CPU: g++ compiles the CUDA source, and its threads run one by one."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

CUDA_WORDS = """
#include <math.h>
#define __CUDACC__
#define __global__
#define __device__
#define __grid_constant__
#define __forceinline__ inline
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""

LAUNCHER = """
extern "C" long job_size() { return sizeof(riccatix::Job); }
extern "C" void launch(unsigned blocks, unsigned threads, riccatix::Job* job, long start, long stop) {
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) ENTRY(*job, start, stop);
}
"""


@cache
def _library(code, name):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.so")
        command = ["g++", "-std=c++17", "-ffp-contract=off", "-shared", "-fPIC", "-xc++", "-"]
        text = CUDA_WORDS + code + LAUNCHER.replace("ENTRY", name)
        subprocess.run([*command, "-o", path], input=text, text=True, check=True)
        return ctypes.CDLL(path)


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self.code, self.names = code, name_expressions

    def get_function(self, name):
        assert name in self.names
        library = _library(self.code, name)

        def launch(grid, block, arguments):
            job, start, stop = arguments
            assert job.size == 1
            assert job.nbytes == library.job_size()
            pointer = ctypes.c_void_p(job.ctypes.data)
            library.launch(*grid, *block, pointer, ctypes.c_long(start), ctypes.c_long(stop))

        return launch
