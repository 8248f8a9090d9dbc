"""Checks and times riccatix on a GPU, within ten minutes, with whatever is installed.

It needs no network, and riccatix need not be installed. It prints as it goes, and fails on any
wrong result. Each piece of work is a process, so that a crash or a hang costs only that piece.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

PROJECT = Path(__file__).resolve().parents[1]
LIBRARIES = ("jax", "cupy", "torch")
#: Seconds. They add up to less than ten minutes.
LIMITS = {"modules": 170, "timings": 190, "tests": 150, "sanitizer": 60}
#: JAX has the most to do in the timings: it also compiles its rivals.
SHARES = {"jax": 3, "cupy": 1, "torch": 1}
#: The files whose tests run on each library. Most of them need python-flint.
TESTS = ("ops/test_operations.py",)
TESTS_WITH_FLINT = (
    "backends/test_backends.py",
    "numerics/test_discretize.py",
    "numerics/test_lyapunov.py",
    "numerics/test_recursions.py",
    "numerics/test_smoother.py",
    "ops/test_hinf_derivatives.py",
    "ops/test_recursion_derivatives.py",
)
# Each process holds half a gigabyte of the GPU, however little it does.
MAX_PROCESSES = 16
# How much of a failed piece's output is shown.
SHOWN_LINES = 25


class Piece(NamedTuple):
    title: str
    command: list[str]
    good_codes: tuple[int, ...] = (0,)


def run(piece, deadline, is_shown=False):
    """Returns whether it passed. Unless its output `is_shown`, only a failure prints it."""
    start = time.monotonic()
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        streams = {} if is_shown else {"stdout": log, "stderr": subprocess.STDOUT}
        try:
            if start >= deadline:
                raise subprocess.TimeoutExpired(piece.command, 0)
            code = subprocess.run(piece.command, timeout=deadline - start, **streams).returncode
            verdict = "passed" if code in piece.good_codes else "FAILED"
        except subprocess.TimeoutExpired:
            verdict = "OUT OF TIME"
        log.seek(0)
        lines = log.read().splitlines()[-SHOWN_LINES:] if verdict != "passed" else []
    headline = f"{piece.title}: {verdict} ({time.monotonic() - start:.0f} s)"
    print("\n    ".join([headline, *lines]), flush=True)
    return verdict == "passed"


def process_count():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores, MAX_PROCESSES)


def run_in_parallel(pieces, deadline):
    with ThreadPoolExecutor(process_count()) as pool:
        passed = [*pool.map(lambda piece: run(piece, deadline), pieces)]
    return all(passed)


def check_command(options, *arguments):
    script = Path(__file__).with_name("gpu_checks.py")
    return [sys.executable, str(script), *arguments, *["--simulated"] * options.simulated]


def module_pieces(options, libraries):
    """PyTorch runs CuPy's modules. Those of the recursions take longest, so they start first."""
    from riccatix._signatures import IN_KERNEL

    return [
        Piece(f"{library}, {name}", check_command(options, "modules", library, name))
        for name in sorted(
            options.operations or IN_KERNEL, key=lambda name: "derivative" not in name
        )
        for library in libraries
        if library != "torch"
    ]


def modules(options, deadline):
    """Compile and check every module."""
    from riccatix._kernel import cpu

    pieces = module_pieces(options, options.libraries)
    if cpu.native is None:
        folder = Path(cpu.__file__).parent
        build = [sys.executable, str(PROJECT / "kernel_build.py"), f"--into={folder}"]
        pieces.insert(0, Piece("building the CPU kernel", build))
    if "torch" in options.libraries and "cupy" not in options.libraries:
        print("Without CuPy, PyTorch has no kernel. It is checked in array code.")
    return run_in_parallel(pieces, deadline)


def timings(options, deadline):
    """Compare the results and the times with the CPU kernel's and plain JAX's."""
    passed, waiting = True, list(options.libraries)
    while waiting:
        share = SHARES[waiting[0]] / sum(map(SHARES.get, waiting))
        library, now = waiting.pop(0), time.monotonic()
        piece = Piece(library, check_command(options, "timings", library))
        passed &= run(piece, now + share * (deadline - now), is_shown=True)
    return passed


def tests(options, deadline):
    """Run the backend tests of every operation."""
    files = TESTS + TESTS_WITH_FLINT * (bool(find_spec("flint")) and not options.operations)
    if not find_spec("flint"):
        print("Without python-flint, only each operation's examples are tested.")
    ids = {"cupy": "cupy_simulated" if options.simulated else "cupy"}
    backends = [ids.get(name, name) for name in options.libraries]
    backends += ["jax_jit"] * ("jax" in backends)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-p", "no:cacheprovider"]
    # The settings name a plugin that need not be there.
    command += ["-W", "ignore::pytest.PytestConfigWarning", f"--backends={','.join(backends)}"]
    command += ["--gpu"] * (not options.simulated) + ["-k", " or ".join(options.operations)]
    command += [str(PROJECT / "tests" / name) for name in files]
    count = process_count()
    # With --operations a part may have no test, for which pytest has the exit code 5.
    codes = (0, 5) if options.operations else (0,)
    pieces = [
        Piece(f"part {part}", [*command, f"--part={part}/{count}"], codes)
        for part in range(1, count + 1)
    ]
    return run_in_parallel(pieces, deadline)


def sanitizer(options, deadline):
    """Check every module's accesses to memory, by compute-sanitizer."""
    if not (tool := shutil.which("compute-sanitizer")):
        print("compute-sanitizer is not on the PATH.")
        return True
    library = "cupy" if "cupy" in options.libraries else options.libraries[0]
    pieces = [
        Piece(piece.title, [tool, "--error-exitcode=1", *piece.command, "--no-pool"])
        for piece in module_pieces(options, [library])
    ]
    return run_in_parallel(pieces, deadline)


STAGES = {stage.__name__: stage for stage in (modules, timings, tests, sanitizer)}


def prepare_environment():
    """For this process and for those that it starts."""
    if not find_spec("riccatix"):
        sys.path.insert(0, source := str(PROJECT / "src"))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [source, os.getenv("PYTHONPATH")]))
    os.environ |= {"PYTHONUNBUFFERED": "1", "OPENBLAS_NUM_THREADS": "1"}
    # JAX would take most of the memory for the first process.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    # Later stages find the modules in the driver's cache, which must hold them all.
    os.environ.setdefault("CUDA_CACHE_MAXSIZE", str(4 << 30))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=[*STAGES])
    parser.add_argument(
        "--libraries", nargs="+", choices=LIBRARIES, help="by default all there are"
    )
    parser.add_argument("--operations", nargs="+", default=[], help="check and test only these")
    parser.add_argument("--patience", type=float, default=1, help="a factor for the time limits")
    parser.add_argument("--simulated", action="store_true", help="tiny sizes, on the simulators")
    options = parser.parse_args()
    options.libraries = options.libraries or [*filter(find_spec, LIBRARIES)]
    if not find_spec("array_api_compat") and options.libraries != ["jax"]:
        print("CuPy and PyTorch are left out: they need array-api-compat. See docs/gpu.md.")
        options.libraries = [name for name in options.libraries if name == "jax"]
    if not options.libraries:
        sys.exit("None of JAX, CuPy and PyTorch can be used. Nothing was tested.")
    prepare_environment()

    if options.simulated:
        print("All of this is simulated. The times are not those of a GPU.")
    elif not shutil.which("nvidia-smi"):
        sys.exit("No GPU was found: nvidia-smi is missing. Nothing was tested.")
    else:
        query = "nvidia-smi --query-gpu=name,driver_version,memory.total --format=csv,noheader"
        print("GPU:", subprocess.getoutput(query))
    failed, deadline = [], time.monotonic()
    for name in options.stages:
        # A stage inherits the time that the earlier ones have left.
        deadline += options.patience * LIMITS[name]
        print(f"\n## {STAGES[name].__doc__}", flush=True)
        failed += [] if STAGES[name](options, deadline) else [name]
    print(f"\nThese stages FAILED: {', '.join(failed)}." if failed else "\nEvery stage passed.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
