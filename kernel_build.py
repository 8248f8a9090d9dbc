"""Finds a compiler and builds the kernel. It needs only the standard library."""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from runpy import run_path

BINDINGS = Path(__file__).resolve().parent / "src/riccatix/_kernel/cpp/bindings"
SOURCES = [BINDINGS / f"{name}.cpp" for name in ("python", "cpu", "threads", "xla")]

# Zig would compile for this very processor.
ZIG = [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline"]
ZIG_REQUIREMENT = "ziglang~=0.17.0; platform_machine in 'x86_64 AMD64 aarch64 arm64 ARM64'"

# The error-free steps need every rounding exactly where the source puts it.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=off", "-fno-fast-math", "-fno-math-errno"]
FLAGS += ["-fwrapv", "-fPIC", "-fvisibility=hidden", "-pthread", "-Wall", "-Wextra"]
# The stable ABI lets one build serve every later Python. A free-threaded Python does not have it.
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
ABI = "-DPy_LIMITED_API=0x030B0000" if HAS_STABLE_ABI else "-DPy_GIL_DISABLED=1"
WINDOWS_LIBRARY = "python3" if HAS_STABLE_ABI else f"python3{sys.version_info.minor}t"

# How many vectors run across equations, and whether a number is the sum of two doubles.
LAYOUTS = {"across": (1, 0), "rows": (0, 0), "extended": (1, 1), "paired": (2, 0)}
LAYOUTS["extended_rows"] = (0, 1)
AVX512 = ["-mavx512f", "-mavx512dq", "-mfma"]
# The width of a vector in bytes, the flags that allow it, and the layouts that use it.
INSTRUCTION_SETS = {
    "baseline": (16, [], ["across", "rows", "extended"]),
    "avx2": (32, ["-mavx2", "-mfma"], list(LAYOUTS)),
    "avx512": (64, AVX512, ["across", "rows", "extended_rows"]),
    "mixed": (32, [*AVX512, "-DRX_WIDE_PRODUCT"], ["rows"]),
}


class BuildError(Exception):
    pass


def system_compiler() -> list[str] | None:
    """The command for GCC or Clang. If CXX is set, no other is tried."""
    # MinGW's GCC misaligns AVX vectors on the stack, and Clang there needs Microsoft's libraries.
    if sys.platform == "win32":
        return None
    usual = [sysconfig.get_config_var("CXX") or "c++", "g++", "clang++"]
    for command in [os.environ["CXX"]] if os.environ.get("CXX") else usual:
        compiler = shlex.split(command)
        if sys.platform == "darwin":
            compiler += _from_environment("ARCHFLAGS") or ["-arch", platform.machine()]
        with suppress(BuildError):
            if "__GNUC__" in _macros_of(compiler):
                return compiler
    return None


def build(compiler: list[str], module: Path, headers: list[str], libraries: list[str]) -> None:
    """`headers` are the folders of Python's headers, and `libraries` those of its python3.lib."""
    macros = _macros_of(compiler)
    flags = _from_environment("CPPFLAGS", "CXXFLAGS") + FLAGS
    # The checks of `nox -s sanitizers`, or -Werror.
    flags += _from_environment("RICCATIX_CXXFLAGS")
    for_python = [ABI, *(f"-isystem{folder}" for folder in headers)]
    units = [[*for_python, str(source)] for source in SOURCES]
    for name in INSTRUCTION_SETS if "__x86_64__" in macros else ["baseline"]:
        units += [variant(name, layout) for layout in INSTRUCTION_SETS[name][2]]

    linking = ["-shared", *(flag for flag in flags if flag.startswith(("-pthread", "-fsanitize")))]
    if "_WIN32" in macros:
        linking += [*(f"-L{folder}" for folder in libraries), f"-l{WINDOWS_LIBRARY}"]
    elif "__APPLE__" in macros:
        linking += ["-undefined", "dynamic_lookup"]

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        flags += generate_headers(Path(folder))
        objects = [str(Path(folder, f"{i}.o")) for i in range(len(units))]
        pairs = zip(units, objects, strict=True)
        list(pool.map(_run, ([*compiler, *flags, *unit, "-c", "-o", to] for unit, to in pairs)))
        # Some linkers leave more files beside their result.
        linked = Path(folder, module.name)
        _run([*compiler, *objects, *_from_environment("LDFLAGS"), *linking, "-o", str(linked)])
        module.write_bytes(linked.read_bytes())


def generate_headers(folder: Path) -> list[str]:
    """Writes the headers that come from Python, and returns the flags that find them."""
    headers = run_path(str(BINDINGS.parents[1] / "headers.py"))
    digest = f'#define RX_DIGEST "{headers["digest"]()}"\n'
    for name, text in (headers["generated"]() | {"digest.hpp": digest}).items():
        (folder / name).write_text(text, encoding="utf-8")
    return [f"-I{folder}", f"-I{BINDINGS.parent}", f"-I{BINDINGS.parent / 'jobs'}"]


def variant(instruction_set: str, layout: str) -> list[str]:
    """The compiler's arguments for one variant of the kernel."""
    (width, flags, _), (across, extended) = INSTRUCTION_SETS[instruction_set], LAYOUTS[layout]
    macros = {"VECTOR_BYTES": width, "ACROSS": across, "EXTENDED": extended}
    definitions = [f"-DRX_{name}={value}" for name, value in macros.items()]
    drain = f"-DRX_DRAIN=drain_{instruction_set}_{layout}"
    return [*flags, *definitions, drain, str(BINDINGS / "variant.cpp")]


def _macros_of(compiler: list[str]) -> list[str]:
    """They name its target. A C compiler without C++'s headers fails here."""
    return _run([*compiler, "-std=c++17", "-dM", "-E", str(BINDINGS / "threads.cpp")]).split()


def _from_environment(*names: str) -> list[str]:
    return [flag for name in names for flag in shlex.split(os.environ.get(name, ""))]


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    except OSError as error:
        raise BuildError(str(error)) from error
    if done.returncode:
        raise BuildError(done.stderr.strip() or f"{command[0]} failed")
    return done.stdout
