"""Finds a compiler and builds the kernel. It needs only the standard library.

As a script it makes a developer's build, which has one instruction set and reuses its objects.
"""

import argparse
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType

PROJECT = Path(__file__).resolve().parent
BINDINGS = PROJECT / "src/riccatix/_kernel/cpp/bindings"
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

# How many vectors run across equations, whether a number is the sum of two doubles, and whether it
# is a dual number.
LAYOUTS = {
    "across": (1, 0, 0),
    "rows": (0, 0, 0),
    "dual": (0, 0, 1),
    "paired": (2, 0, 0),
    "extended": (1, 1, 0),
    "extended_rows": (0, 1, 0),
    "dual_extended": (0, 1, 1),
}
AVX512 = ["-mavx512f", "-mavx512dq", "-mfma"]
# The width of a vector in bytes, the flags that allow it, and the layouts that use it.
INSTRUCTION_SETS = {
    "baseline": (16, [], ["across", "rows", "dual", "extended", "dual_extended"]),
    "avx2": (32, ["-mavx2", "-mfma"], list(LAYOUTS)),
    "avx512": (64, AVX512, ["across", "rows", "extended_rows"]),
    "mixed": (32, [*AVX512, "-DRX_WIDE_PRODUCT"], ["rows"]),
}
# What each instruction set that the kernel can choose needs of those above, from narrow to wide.
CHOICES = {"baseline": ["baseline"], "avx2": ["avx2"], "avx512": ["avx2", "avx512", "mixed"]}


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


def build(
    compiler: list[str],
    module: Path,
    headers: list[str],
    libraries: list[str],
    only: str | None = None,
    cache: Path | None = None,
) -> None:
    """`headers` are the folders of Python's headers, and `libraries` those of its python3.lib.

    A developer's build has `only` one of the `CHOICES`, and keeps its objects in a `cache` folder.
    """
    macros = _macros_of(compiler)
    flags = _from_environment("CPPFLAGS", "CXXFLAGS") + FLAGS
    # The checks of `nox -s sanitizers`, or -Werror.
    flags += _from_environment("RICCATIX_CXXFLAGS")
    portable = [*CHOICES] if "__x86_64__" in macros else ["baseline"]
    choices = [only] if only else portable
    for_bindings = [ABI, *(f"-isystem{folder}" for folder in headers)]
    for_bindings += choice_macros(choices, is_portable=choices == portable)
    units = [[*for_bindings, str(source)] for source in SOURCES]
    for name, (_, _, layouts) in INSTRUCTION_SETS.items():
        if any(name in CHOICES[choice] for choice in choices):
            units += [variant(name, layout) for layout in layouts]

    linking = ["-shared", *(flag for flag in flags if flag.startswith(("-pthread", "-fsanitize")))]
    if "_WIN32" in macros:
        linking += [*(f"-L{folder}" for folder in libraries), f"-l{WINDOWS_LIBRARY}"]
    elif "__APPLE__" in macros:
        linking += ["-undefined", "dynamic_lookup"]

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = cache or Path(scratch)
        flags += generate_headers(folder)
        commands = [[*compiler, *flags, *unit] for unit in units]
        objects = [*pool.map(partial(_object_of, folder=folder, reuses=bool(cache)), commands)]
        # Some linkers leave more files beside their result.
        linked = Path(scratch, module.name)
        _run([*compiler, *objects, *_from_environment("LDFLAGS"), *linking, "-o", str(linked)])
        # A running process may have the old module in its memory, so that is not written over.
        module.unlink(missing_ok=True)
        module.write_bytes(linked.read_bytes())


def _object_of(command: list[str], folder: Path, reuses: bool) -> str:
    """Compiles one unit, unless it `reuses` an object of the same command and preprocessed text."""
    path = folder / f"{_checksum(repr(command))}.o"
    stamp = path.with_suffix(".checksum")
    checksum = _checksum(_run([*command, "-E", "-P"])) if reuses else ""
    if not (reuses and stamp.is_file() and stamp.read_text() == checksum):
        stamp.unlink(missing_ok=True)
        _run([*command, "-c", "-o", str(path)])
        stamp.write_text(checksum)
    return str(path)


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def choice_macros(choices: list[str], is_portable: bool) -> list[str]:
    """Tells the bindings which of the `CHOICES` are compiled."""
    positions = [[*CHOICES].index(choice) for choice in choices]
    macros = {"NARROWEST_SET": min(positions), "WIDEST_SET": max(positions)}
    macros["IS_PORTABLE"] = int(is_portable)
    return [f"-DRX_{name}={value}" for name, value in macros.items()]


def generate_headers(folder: Path) -> list[str]:
    """Writes the headers that come from Python, and returns the flags that find them."""
    # The package's own __init__.py needs NumPy, so an empty package stands in for it.
    package = sys.modules.setdefault("riccatix_sources", ModuleType("riccatix_sources"))
    package.__path__ = [str(PROJECT / "src/riccatix")]
    headers = import_module("riccatix_sources._kernel.headers")
    digest = f'#define RX_DIGEST "{headers.digest()}"\n'
    for name, text in (headers.generated() | {"digest.hpp": digest}).items():
        (folder / name).write_text(text, encoding="utf-8")
    return [f"-I{folder}", f"-I{BINDINGS.parent}", f"-I{BINDINGS.parent / 'jobs'}"]


def variant(instruction_set: str, layout: str) -> list[str]:
    """The compiler's arguments for one variant of the kernel."""
    (width, flags, _), (across, extended, dual) = INSTRUCTION_SETS[instruction_set], LAYOUTS[layout]
    macros = {"VECTOR_BYTES": width, "ACROSS": across, "EXTENDED": extended, "DUAL": dual}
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


def main() -> None:
    parser = argparse.ArgumentParser(description="Makes a developer's build of the kernel.")
    parser.add_argument("--simd", choices=CHOICES, help="by default avx2, if this processor has it")
    parser.add_argument("--into", type=Path, default=BINDINGS.parents[1], help="a _kernel folder")
    parser.add_argument("--cache", type=Path, default=PROJECT / "build/kernel")
    options = parser.parse_args()
    if not (compiler := system_compiler()):
        sys.exit("A developer's build needs GCC or Clang.")
    is_x86 = "__x86_64__" in _macros_of(compiler)
    native = _macros_of([*compiler, "-march=native"]) if is_x86 else []
    only = options.simd or ("avx2" if {"__AVX2__", "__FMA__"} <= {*native} else "baseline")
    suffix = ".abi3.so" if HAS_STABLE_ABI else sysconfig.get_config_var("EXT_SUFFIX")
    headers = [sysconfig.get_path("include")]
    options.cache.mkdir(parents=True, exist_ok=True)
    try:
        build(compiler, options.into / f"_native{suffix}", headers, [], only, options.cache)
    except BuildError as error:
        sys.exit(str(error))
    (options.into / "build_error.txt").unlink(missing_ok=True)


if __name__ == "__main__":
    main()
