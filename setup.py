"""Builds the C++ kernel. If that fails, the package installs without it."""

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNEL = Path("src/riccatix/_kernel/cpp")

# The error-free steps need every rounding exactly where the source puts it.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=off", "-fno-fast-math", "-fno-math-errno"]
FLAGS += ["-fvisibility=hidden", "-pthread", "-Wall", "-Wextra"]
# The checks of `nox -s sanitizers`, or -Werror.
FLAGS += os.environ.get("RICCATIX_CXXFLAGS", "").split()

# How many vectors run across equations, and whether a number is the sum of two doubles.
LAYOUTS = {"across": (1, 0), "rows": (0, 0), "extended": (1, 1), "paired": (2, 0)}
# The width of a vector in bytes, the flags that allow it, and the layouts that use it.
INSTRUCTION_SETS = {"baseline": (16, [], ["across", "rows", "extended"])}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = 32, ["-mavx2", "-mfma"], LAYOUTS
    INSTRUCTION_SETS["avx512"] = 64, ["-mavx512f", "-mavx512dq", "-mfma"], ["across", "rows"]


class BuildKernel(build_ext):
    """Compiles variant.cpp once for each instruction set and layout."""

    def build_extension(self, extension):
        def compile_variant(variant):
            name, layout = variant
            (width, flags, _), (across, extended) = INSTRUCTION_SETS[name], LAYOUTS[layout]
            macros = {"VECTOR_BYTES": width, "ACROSS": across, "EXTENDED": extended}
            macros["DRAIN"] = f"drain_{name}_{layout}"
            return self.compiler.compile(
                [str(KERNEL / "bindings/variant.cpp")],
                output_dir=str(Path(self.build_temp, macros["DRAIN"])),
                macros=[(f"RX_{key}", str(value)) for key, value in macros.items()],
                extra_postargs=FLAGS + flags,
            )[0]

        variants = [(name, layout) for name, row in INSTRUCTION_SETS.items() for layout in row[2]]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            extension.extra_objects = list(pool.map(compile_variant, variants))
        super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "riccatix._kernel._native",
            sources=[
                str(KERNEL / f"bindings/{name}.cpp") for name in ("python", "cpu", "threads", "xla")
            ],
            depends=[str(path) for path in sorted(KERNEL.rglob("*.?pp"))],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            extra_compile_args=FLAGS,
            extra_link_args=[flag for flag in FLAGS if flag.startswith(("-pthread", "-fsanitize"))],
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
