"""cupy.RawModule for a CPU: g++ compiles the CUDA source, and its threads run one by one."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

CUDA_WORDS = """
#include <math.h>
#define __CUDACC__
#define __global__
#define __device__
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""

LAUNCHER = """
extern "C" long job_size() { return sizeof(riccatix::Job); }
extern "C" void launch(int entry, unsigned blocks, unsigned threads,
                       riccatix::Job* job, long start, long stop) {
  void (*const entries[])(riccatix::Job, riccatix::Index, riccatix::Index) = {ENTRIES};
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) entries[entry](*job, start, stop);
}
"""

_compiled = {}


def prepare(code, names):
    """Compiles several entry points at once, which is quicker than one by one."""
    if not (names := [name for name in names if (code, name) not in _compiled]):
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.so")
        command = ["g++", "-std=c++17", "-ffp-contract=off", "-shared", "-fPIC", "-xc++", "-"]
        text = CUDA_WORDS + code + LAUNCHER.replace("ENTRIES", ", ".join(names))
        subprocess.run([*command, "-o", path], input=text, text=True, check=True)
        library = ctypes.CDLL(path)
    _compiled.update({(code, name): (library, entry) for entry, name in enumerate(names)})


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        prepare(code, name_expressions)
        self.entries = {name: _compiled[code, name] for name in name_expressions}

    def get_function(self, name):
        library, entry = self.entries[name]

        def launch(grid, block, arguments):
            job, *bounds = arguments
            assert (job.size, job.nbytes) == (1, library.job_size())
            pointer = ctypes.c_void_p(job.ctypes.data)
            library.launch(entry, *grid, *block, pointer, *map(ctypes.c_long, bounds))

        return launch
