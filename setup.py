"""Builds the C++ kernel. If that fails, the package installs without it."""

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNEL = Path("src/riccatix/_kernel")

# The error-free steps need every rounding exactly where the source puts it.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=off", "-fno-fast-math", "-fno-math-errno"]
FLAGS += ["-fvisibility=hidden", "-pthread"]

# The width of a SIMD vector in bytes, and the flags that allow it.
VARIANTS = {"baseline": (16, [])}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS = {
        "avx2": (32, ["-mavx2", "-mfma"]),
        "avx512": (64, ["-mavx512f", "-mavx512dq", "-mfma"]),
        **VARIANTS,
    }


class BuildKernel(build_ext):
    """Compiles variant.cpp once for each instruction set."""

    def build_extension(self, extension):
        def compile_variant(name):
            width, flags = VARIANTS[name]
            return self.compiler.compile(
                [str(KERNEL / "variant.cpp")],
                output_dir=str(Path(self.build_temp, name)),
                macros=[("RX_VECTOR_BYTES", str(width)), ("RX_DRAIN", f"drain_{name}")],
                extra_postargs=FLAGS + flags,
            )[0]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            extension.extra_objects = list(pool.map(compile_variant, VARIANTS))
        super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "riccatix._kernel._native",
            sources=[str(KERNEL / name) for name in ("binding.cpp", "threads.cpp", "xla.cpp")],
            depends=[str(path) for path in sorted(KERNEL.glob("*.?pp"))],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            extra_compile_args=FLAGS,
            extra_link_args=["-pthread"],
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
